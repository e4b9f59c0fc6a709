"""The number of assignments that satisfy a CNF formula."""

import math
import time
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Array

from jaxrare.counting.cnf import Formula
from jaxrare.counting.gibbs import Gibbs
from jaxrare.counting.simplify.reduction import RULES, Reduction
from jaxrare.models.thresholds import Event
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced
from jaxrare.questions.probability import by_splitting
from jaxrare.results.answer import deliver
from jaxrare.results.curve import TailCurve
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Limits, as_key, whole_number
from jaxrare.runtime.settings import outside_transforms, own_settings
from jaxrare.walks import splitting
from jaxrare.walks.goals.tail import MOST_SAMPLES, SAMPLES_A_LEVEL
from jaxrare.walks.splitting import Options

DEFAULT_WALKS = 4096
# One assignment has depth n log 2, so only an estimate gone far astray passes that by this much.
_SPARE_DEPTH = 50.0
# A formula that would keep more of its size is left as it is, and so keeps its whole curve.
_WORTHWHILE = 0.95
_MOST_SAMPLE_VALUES = 2**26
# No replica's key is folded from this number.
_EXTENSION_STREAM = 2**31 - 1


@own_settings
def count(key: Any, formula: Formula, **options: Unpack[Options]) -> Estimate:
    """The number of assignments that satisfy every clause.

    It is ``2**n P[X >= m]``, where ``X`` is how many of the ``m`` clauses a uniform assignment of
    the ``n`` variables satisfies (Walter, "Rare event simulation and splitting for discontinuous
    random variables"). By default 4096 non-strict walks pass one score at a time by Gibbs sweeps.

    The formula is simplified first, which keeps its count and may settle it exactly. It is taken
    as given if ``sampler`` or ``ties`` is set, if it is traced, or if that would hardly change it.

    Args:
        key: A JAX PRNG key or an integer seed.
        **options: ``walks``, ``relative_error`` and the rest of ``Options`` and ``Controls``.

    Returns:
        An ``Estimate`` whose ``samples`` are up to 2048 solutions, as rows of booleans with
        repeats, and whose ``curve`` is the share of assignments beyond each score. After
        simplification only the curve's end is known. ``details`` has whether the formula was
        ``"simplified"``, the ``"variables"`` and ``"clauses"`` that the walks worked on, and the
        variables ``"removed"`` by each rule. For a count beyond float64, read ``log_value`` and
        ``log_interval``. If the walks find no solution, the status is not ``ok`` and the interval
        is an upper bound.
    """
    if not isinstance(formula, Formula):
        raise TypeError(
            f"formula must be a jaxrare.Formula; got {type(formula).__name__}. "
            "Use read_dimacs(path) or Formula.from_clauses(clauses)."
        )
    given: Any = {name: value for name, value in options.items() if value is not None}
    key, plan = as_key(key), splitting.limits_of(options)
    whole_number("walks", given.get("walks", 2), least=2)
    reduction = None if given.keys() & {"sampler", "ties"} else _reduction(formula, plan)
    given |= {"checkpoint": plan.checkpoint} if plan.checkpoint else {}
    if "max_seconds" in given:
        given["max_seconds"] = max(plan.deadline - time.monotonic(), 1e-9)
    if reduction is None:
        worked, estimate = formula, _by_walks(key, formula, 1, given)
    else:
        worked, factor = reduction.rest, reduction.factor
        estimate = _by_walks(key, worked, factor, given) if worked.num_clauses else _exact(factor)
        estimate = _in_original_terms(estimate, key, formula, reduction)
    done = {
        "simplified": reduction is not None,
        "variables": worked.num_variables,
        "clauses": worked.num_clauses,
        "removed": dict.fromkeys(RULES, 0) if reduction is None else reduction.removed,
    }
    return deliver(replace(estimate, details=estimate.details | done))


def _reduction(formula: Formula, plan: Limits) -> Reduction | None:
    """The simplified formula, or ``None`` to work on it as given."""
    if is_traced(formula):
        return None
    if plan.saved("formula") == formula.fingerprint()["formula"]:
        return None
    # A run that may be resumed must simplify in the same way each time, whatever the clock says.
    reduction = Reduction.of(formula, plan.deadline if plan.checkpoint is None else math.inf)
    stuck = reduction.removed["forced"] + reduction.removed["equivalent"]
    smaller = reduction.rest.size < _WORTHWHILE * formula.size
    return reduction if stuck or smaller or not reduction.rest.num_clauses else None


def _by_walks(key: Array, formula: Formula, factor: int, given: Any) -> Estimate:
    """``factor`` times the count of a formula."""
    plan = splitting.limits_of(given)
    # Inside a transform the program may be lowered for any platform.
    if not is_traced(formula) and (plan.hardware.is_accelerator or not outside_transforms()):
        formula = formula.with_groups()
    walks = given["walks"] if "walks" in given else _default_walks(formula, plan)
    walks = whole_number("walks", walks, least=2)
    defaults = Options(
        walks=walks,
        ties="non_strict",
        sampler=Gibbs(most_sweeps=8),
        patience=_default_patience(formula, walks),
        max_depth=formula.num_variables * math.log(2) + _SPARE_DEPTH,
    )
    if "batch" not in given:
        # A whole atom goes in each round, so a batch of one still has work for every lane.
        defaults |= Options(batch=1, lanes=plan.share(walks))
    event = Event.of(formula, at_least=formula.num_clauses)
    share = by_splitting(key, formula, event, defaults | given)
    ceiling = factor << formula.num_variables
    outcome = _times(share._outcome, ceiling)
    return replace(share, question="count", _outcome=outcome, _log_ceiling=math.log(ceiling))


def _exact(solutions: int) -> Estimate:
    certain = Outcome(
        np.float64(1), np.float64(0), np.float64(0), np.int32(Status.OK), Counter.of()
    )
    ceiling = math.log(solutions) if solutions else -math.inf
    return Estimate("count", _times(certain, solutions), ceiling)


def _in_original_terms(
    estimate: Estimate, key: Array, formula: Formula, reduction: Reduction
) -> Estimate:
    """The scores of a simplified formula say nothing of the original's, but for the highest."""
    most = int(np.clip(_MOST_SAMPLE_VALUES // max(formula.num_variables, 1), 16, MOST_SAMPLES))
    if estimate.samples is None:
        rows = most if reduction.factor else 0
        left, weights = np.zeros((rows, 0), bool), np.ones(rows)
    else:
        stride = max(-(-len(estimate.samples) // most), 1)
        left, weights = estimate.samples[::stride], estimate.weights[::stride]
    if reduction.extension is None or not len(left):
        samples = np.zeros((0, formula.num_variables), bool)
    else:
        samples = reduction.extension(jax.random.fold_in(key, _EXTENSION_STREAM), left)
    weights = weights / weights.sum().clip(1e-30)
    if is_traced((samples, estimate)):
        return replace(estimate, samples=samples, weights=weights)
    samples, top = np.asarray(samples), float(formula.num_clauses)
    log_share = estimate.log_value - formula.num_variables * math.log(2)
    known = [top - 1] * bool(len(samples))
    point = (top, log_share, log_share, estimate.relative_error)
    return replace(
        estimate,
        samples=samples,
        weights=weights,
        curve=TailCurve(*np.array(point)[:, None][:, : len(known)]),
        details={
            "levels": np.array(known),
            "level_samples": samples[None, :SAMPLES_A_LEVEL][: len(known)],
        },
    )


def _default_walks(formula: Formula, plan: Limits) -> int:
    """Fewer walks for a formula so large that the usual number would take gigabytes."""
    usual = min(DEFAULT_WALKS, 256 * max(2**19 // formula.size, 1))
    return plan.size("walks", usual, lambda: formula.size)


def _default_patience(formula: Formula, walks: int) -> int:
    """A few seconds of draws, or far more than a small formula has assignments."""
    plenty = 256 << min(formula.num_variables, 14)
    return max(min(10**9 // formula.size, plenty), 64 * walks)


def _times(outcome: Outcome, factor: int) -> Outcome:
    certain = not is_traced(outcome) and outcome.error == 0 and outcome.log_scale == 0
    if certain and outcome.mantissa == 1 and factor.bit_length() < 1024:
        # By way of logs, the 8 assignments of 3 free variables would be 7.999999999999998.
        return replace(outcome, mantissa=np.float64(factor))
    shift = math.log(factor)
    return replace(
        outcome, log_scale=outcome.log_scale + shift, log_bound=outcome.log_bound + shift
    )
