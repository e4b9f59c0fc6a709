"""The number of assignments that satisfy a CNF formula."""

import math
from dataclasses import replace
from typing import Any, Unpack

from jaxrare.counting.cnf import Formula
from jaxrare.counting.gibbs import Gibbs
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.controls import whole_number
from jaxrare.runtime.settings import own_settings
from jaxrare.tails.probability import tail_estimate
from jaxrare.tails.thresholds import Event
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options

DEFAULT_WALKS = 4096
# One assignment has depth n log 2, so only an estimate gone far astray passes that by this much.
_SPARE_DEPTH = 50.0


@own_settings
def count(key: Any, formula: Formula, **options: Unpack[Options]) -> Estimate:
    """The number of assignments that satisfy every clause.

    It is ``2**n P[X >= m]``, where ``X`` is how many of the ``m`` clauses a uniform assignment of
    the ``n`` variables satisfies (Walter, "Rare event simulation and splitting for discontinuous
    random variables"). By default 4096 non-strict walks pass one score at a time by Gibbs sweeps.

    Args:
        key: A JAX PRNG key or an integer seed.
        **options: ``walks``, ``relative_error`` and the rest of ``Options`` and ``Controls``.

    Returns:
        An ``Estimate`` whose ``samples`` are up to 2048 solutions, as rows of booleans with
        repeats, and whose ``curve`` is the share of assignments beyond each score. For a count
        beyond float64, read ``log_value`` and ``log_interval``. If no solution is found, the
        status is not ``ok`` and the interval is an upper bound.
    """
    if not isinstance(formula, Formula):
        raise TypeError(
            f"formula must be a jaxrare.Formula; got {type(formula).__name__}. "
            "Use read_dimacs(path) or Formula.from_clauses(clauses)."
        )
    log_all = formula.num_variables * math.log(2)
    given: Any = {name: value for name, value in options.items() if value is not None}
    walks = whole_number("walks", given.get("walks", _default_walks(formula)), least=2)
    defaults = Options(
        walks=walks,
        ties="non_strict",
        sampler=Gibbs(most_sweeps=8),
        patience=_default_patience(formula, walks),
        max_depth=log_all + _SPARE_DEPTH,
    )
    if "batch" not in given:
        # A whole atom goes in each round, so a batch of one still has work for every lane.
        defaults |= Options(batch=1, lanes=splitting.plan_of(options).share(walks))
    event = Event.of(formula, at_least=formula.num_clauses)
    share = tail_estimate(key, formula, event, defaults | given)
    outcome = _times_power_of_two(share._outcome, formula.num_variables)
    return deliver(replace(share, question="count", _outcome=outcome, _log_ceiling=log_all))


def _default_walks(formula: Formula) -> int:
    """Fewer walks for a formula so large that the usual number would take gigabytes."""
    return min(DEFAULT_WALKS, 256 * max(2**19 // formula.size, 1))


def _default_patience(formula: Formula, walks: int) -> int:
    """A few seconds of draws, or far more than a small formula has assignments."""
    plenty = 256 << min(formula.num_variables, 14)
    return max(min(10**9 // formula.size, plenty), 64 * walks)


def _times_power_of_two(outcome: Outcome, power: int) -> Outcome:
    certain = not is_traced(outcome) and outcome.error == 0 and outcome.log_scale == 0
    if certain and outcome.mantissa == 1 and power < 1024:
        # By way of logs, the 8 assignments of 3 free variables would be 7.999999999999998.
        return replace(outcome, mantissa=2.0**power)
    shift = power * math.log(2)
    return replace(
        outcome, log_scale=outcome.log_scale + shift, log_bound=outcome.log_bound + shift
    )
