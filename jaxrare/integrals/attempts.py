"""The one loop that asks a question again: in float64, without a surrogate, or with more effort."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrare.integrals.plan import Plan, Question
from jaxrare.models import precision
from jaxrare.models.model import Model, PrecisionError, is_external, is_random
from jaxrare.models.noisiness import with_noise
from jaxrare.models.rounding import Basis
from jaxrare.primitives.counter import LARGEST
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.answer import charged
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import NanScoreError, Status
from jaxrare.runtime import outside
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.run import Run
from jaxrare.runtime.settings import leaving_transforms
from jaxrare.walks.splitting import Options

_MOST_ATTEMPTS, _MOST_DRAWS, _GROWTHS = 8, 3, range(2, 65)
# With no relative_error, a rough run is made again with more effort, if all attempts together stay
# within so many times the first one's calls, or within so many calls.
_CALLS_FACTOR, _CALLS = 4, 4.7e6
NEEDS_EFFORT = (
    Status.FEW_ANCESTORS,
    Status.UNEVEN_WEIGHTS,
    Status.METHODS_DISAGREE,
    Status.SEARCH_INCOMPLETE,
    Status.FLAT_SCORE,
    Status.NOT_REACHED,
)


@dataclasses.dataclass(frozen=True)
class Effort:
    """What more effort could do for an answer of two parts.

    Attributes:
        roughness: The relative error of the integrals behind it, and ``of_draws`` their part in it.
        explorer: The one that it rests on most, as ``Plan.grown`` has it.
        calls: The evaluations of that explorer, and ``draws`` those of the draws.
    """

    roughness: float
    of_draws: float
    explorer: int | None
    calls: int
    draws: int


@dataclasses.dataclass(frozen=True)
class Attempt:
    """One attempt's estimate, before any warning about it.

    Attributes:
        review: For a surrogate that gives way: picks the answer, given the other method's.
    """

    estimate: Estimate
    basis: Basis
    effort: Effort | None = None
    review: Callable[["Attempt"], "Attempt"] | None = None


def answer(
    attempt: Callable[[Run, Plan, Any], Attempt],
    question: Question,
    key: Any,
    model: Any,
    limits: Limits,
    options: Options,
) -> Estimate:
    """The estimate of the last attempt, with the evaluations of them all."""

    def single(run: Run, plan: Plan, model: Any) -> list[Attempt]:
        return [rounded(attempt(run, plan, model), model, limits)]

    return answer_rows(single, question, key, model, limits, options)[0]


def rounded(tried: Attempt, model: Any, limits: Limits) -> Attempt:
    """With what rounding does to it in its status."""
    return replace(
        tried, estimate=precision.with_rounding(tried.estimate, tried.basis, model, limits)
    )


def answer_rows(
    attempt: Callable[[Run, Plan, Any], list[Attempt]],
    question: Question,
    key: Any,
    model: Any,
    limits: Limits,
    options: Options,
) -> list[Estimate]:
    """The same for ``rounded`` answers that share each attempt. The neediest plans the next."""
    run, best = Run(key, limits), list[Attempt]()
    run_on = key, model, question.arguments
    with leaving_transforms(held_constant(run_on), is_traced(run_on)):
        plan: Plan | None = Plan.of(question, model, limits, options, run.stored_plan())
    while plan is not None:
        try:
            with precision.held_in(plan.precision, model) as own:
                rows = attempt(run, plan, own)
        except outside.OutOfTime:
            if not best:
                raise
            late = Status.TIME_LIMIT
            best = [replace(row, estimate=_with_status(row.estimate, late)) for row in best]
            following = None
        except (PrecisionError, NanScoreError) as error:
            following = _wider(plan, model, limits, run.spent + run.made, error)
            if following is None:
                raise
        else:
            if is_traced(rows[0].estimate):
                return [row.estimate for row in rows]
            run.made = rows[0].estimate.evaluations
            best = [*map(_better, best, rows)] or rows
            neediest = sorted(rows, key=_need, reverse=True)
            plans = [_following(plan, row, question, model, run, options) for row in neediest]
            following = next(filter(None, plans), None)
        plan = following if run.attempts < _MOST_ATTEMPTS else None
        if stored := run.stored_plan(1):
            plan = Plan(**{name: value for name, value in stored.items() if name != "stages"})
        run.ask_again(plan.spent - run.spent if plan and plan.spent else run.made)
    estimates = [_final(row, run.spent, limits, question.has_rows) for row in best]
    return with_noise(estimates, [row.basis.level for row in best], model, limits)


def _need(row: Attempt) -> tuple[bool, bool, float]:
    """Rounding comes first. A row that nothing has reached may be impossible, and comes last."""
    estimate = row.estimate
    return (
        estimate.status in precision.COARSE,
        estimate.status < Status.EXTINCT,
        estimate.relative_error,
    )


def _final(best: Attempt, spent: int, limits: Limits, is_row: bool) -> Estimate:
    estimate = charged(best.estimate, spent - best.estimate.evaluations)
    wanted = limits.relative_error
    if (best.effort or is_row) and estimate.ok and wanted and estimate.relative_error > wanted:
        is_limited = limits.max_evaluations < LARGEST
        return _with_status(
            estimate, Status.EVALUATION_LIMIT if is_limited else Status.ACCURACY_NOT_REACHED
        )
    return estimate


def _better(earlier: Attempt, later: Attempt) -> Attempt:
    """The later one, unless a limit has cut it short of a finer answer."""
    if earlier.review:
        return earlier.review(later)
    status = later.estimate.status
    if status >= Status.EVALUATION_LIMIT and not _is_finer(later, earlier):
        return replace(earlier, estimate=_with_status(earlier.estimate, status))
    return later


def _is_finer(first: Attempt, second: Attempt) -> bool:
    return bool(first.effort and first.estimate.relative_error < second.estimate.relative_error)


def _following(
    plan: Plan, tried: Attempt, question: Question, model: Any, run: Run, options: Options
) -> Plan | None:
    """The plan of another attempt, if one is called for and can be paid for."""
    estimate, effort, limits = tried.estimate, tried.effort, run.limits
    spent = run.spent + run.made
    if estimate.status in precision.COARSE:
        return _wider(plan, model, limits, spent)
    if plan.cools and estimate.status == Status.STALLED:
        other = Plan.of(replace(question, method="auto", by_levels=True), model, run.left, options)
        return replace(other, precision=plan.precision, spent=spent)
    # A surrogate may give way, and a run on a small budget may be resumed with a large one.
    is_small = plan.method == "importance" and not plan.sweeps and question.name != "evidence"
    if tried.review is not None or is_small:
        other = Plan.of(replace(question, method="importance"), model, limits.after(spent), options)
        if is_small and not other.sweeps:
            return None
        return replace(other, precision=plan.precision, spent=spent)
    if effort is None or not (estimate.ok or estimate.status in NEEDS_EFFORT):
        return None
    ceiling: float = limits.max_evaluations
    # Sizes that the user has set stand, unless a relative_error asks for more.
    is_set = options.get("patience" if effort.explorer is None else "walks") is not None
    # More walks do not make a random score's draws fail more often.
    is_by_luck = is_random(model) and estimate.status in (Status.OK, Status.UNEVEN_WEIGHTS)
    if limits.relative_error is not None:
        excess = estimate.relative_error / limits.relative_error
    elif is_set or is_by_luck or (estimate.ok and is_external(model)):
        return None
    else:
        excess = effort.roughness / plan.tolerated
        calls = 0 if is_external(model) else _CALLS * limits.replicas * limits.hardware.growth(1)
        ceiling = min(ceiling, max(_CALLS_FACTOR * run.made * (run.attempts == 0), calls))
    if estimate.ok and not excess > 1:
        return None

    # The draws' own error should be a small part of the one that is aimed at.
    draws = int(np.clip(np.nan_to_num(effort.of_draws / plan.tolerated * 4) ** 2, 1, _MOST_DRAWS))

    def cost(factor: int) -> float:
        return run.made + (factor - 1) * effort.calls + (draws - 1) * effort.draws

    needed = 2 * excess**2 if estimate.ok else np.inf
    factors = [f for f in _GROWTHS if f < needed + 2]
    # An explorer may spend only about half of what a budget has left.
    factors = [f for f in factors if spent + cost(f) <= ceiling]
    factors = [
        f for f in factors if spent + run.made + 2 * f * effort.calls <= limits.max_evaluations
    ]
    grown = plan.grown(max(factors, default=1), effort.explorer, model.dimension)
    return None if grown == plan else replace(grown, batches=plan.batches * draws, spent=spent)


def _wider(
    plan: Plan, model: Any, limits: Limits, spent: int, error: Exception | None = None
) -> Plan | None:
    """The same plan in float64, if that can be had on what is left, and would end the error."""
    if plan.precision != "float32" or not isinstance(model, Model):
        return None
    if spent > limits.max_evaluations // 2 or (
        error and not precision.is_of_rounding(error, model)
    ):
        return None
    return (
        replace(plan, precision="float64", spent=spent)
        if precision.can_widen(model, limits)
        else None
    )


def _with_status(estimate: Estimate, status: Status) -> Estimate:
    return replace(estimate, _outcome=replace(estimate._outcome, status=np.int32(status)))
