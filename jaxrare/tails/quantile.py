"""The level that a score exceeds with a given small probability."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from jaxrare.importance import finish, methods
from jaxrare.importance.exploring import exploring
from jaxrare.importance.methods import Method
from jaxrare.importance.task import Task, basis_rows
from jaxrare.importance.verdict import Comparison
from jaxrare.models.asking import with_callers
from jaxrare.models.derivatives import attach
from jaxrare.models.model import Model
from jaxrare.models.precision import precisely
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Plan, as_key
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import leaving_transforms, own_settings
from jaxrare.tails import boundary, few_calls, search
from jaxrare.tails.integrands import NearQuantile
from jaxrare.tails.quantile_goal import CENTRE, LOG_OFFSETS, Quantile, unknown_quantile
from jaxrare.tails.second_try import or_redrawn
from jaxrare.tails.thresholds import is_scalar
from jaxrare.walks import splitting
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options


@own_settings
@with_callers(lambda: unknown_quantile(Status.TIME_LIMIT))
def quantile(
    key: Any,
    model: ScoredModel,
    *,
    tail: Any,
    lower: bool = False,
    method: Method | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The least ``q`` with ``P[score > q] <= tail``.

    Args:
        key: A JAX PRNG key or an integer seed.
        tail: The probability beyond the quantile.
        lower: Give the greatest ``q`` with ``P[score < q] <= tail`` instead.
        method: As for ``probability``.
        **options: See ``Options`` and ``Controls``.

    >>> import jaxrare as rare
    >>> model = rare.Model(lambda u: u.sum() / 2**0.5, inputs=2)
    >>> round(rare.quantile(0, model, tail=1e-9).value, 1)
    6.0
    """
    if not (is_traced(tail) or (is_scalar(tail) and 0 < tail < 1)):
        raise ValueError(f"tail must be a probability strictly between 0 and 1; got {tail!r}.")
    plan, directly = splitting.plan_of(options), partial(_quantile, key, tail, lower, method)
    by_surrogate = few_calls.is_chosen(method, model, plan, options)

    def ask(model: Any, options: Options) -> tuple[Estimate, Basis]:
        if not by_surrogate:
            return or_redrawn(partial(directly, model), model, options, method)
        asked = float(tail), -1.0 if lower else 1.0, plan, method == "surrogate"
        attempt = few_calls.quantile(key, model, *asked)
        return few_calls.or_else(attempt, partial(directly, model), plan, options)

    return deliver(precisely(ask, model, options, plan, dear=by_surrogate))


def _quantile(
    key: Any, tail: Any, lower: bool, method: Any, model: Any, options: Options
) -> tuple[Estimate, Basis]:
    real = jnp.result_type(float).type
    log_tail = jnp.log(tail) if is_traced(tail) else real(math.log(tail))
    plan, sign = splitting.plan_of(options), -1.0 if lower else 1.0
    splitting.choose_sampler(model, options.get("sampler"))
    method = methods.resolve(method, model, plan, options)
    given: Any = model, log_tail
    differentiable = isinstance(model, Model) and is_traced(given)
    if differentiable:
        model, log_tail, tail = held_constant((model, log_tail, tail))

    # The replicas in an older checkpoint of plain splitting have kept no walks.
    keeps = isinstance(model, Model) and (plan.saved("keeps_walks") or not plan.saved("question"))

    def population(plan: Plan, options: Options, explores: bool) -> Population:
        goal = exploring(Quantile(log_tail), model, plan, explores, keeps)
        return splitting.population(model, goal, plan, options, sign=sign)

    task = Task(
        model,  # type: ignore[arg-type]
        sign,
        NearQuantile(log_tail),
        {"question": "quantile", "tail": tail, "keeps_walks": keeps or None},
        population,
        partial(_compare, log_tail),
        search.for_design_points,
        least_rounds=2,
    )
    key = as_key(key)
    with leaving_transforms((key, model, log_tail), differentiable):
        finished = finish.run(task, method, key, plan, options)
    xp: Any = jnp if is_traced(finished.outcome) else np
    assert finished.walks is not None
    value, grid, error = _merged(finished.walks)
    if finished.draws is not None:
        pairs = zip(_merged(finished.draws), (value, grid, error), strict=True)
        value, grid, error = (xp.where(finished.by_draws, *pair) for pair in pairs)
    details = {"log_offsets": LOG_OFFSETS, "quantiles": sign * grid, "log_tail_error": error}
    outcome = replace(finished.outcome, mantissa=sign * value)
    estimate = Estimate("quantile", outcome, details=details | finished.details())
    if differentiable:
        sample = *finished.sources(task.found), sign, outcome.mantissa
        estimate = attach(estimate, *given, boundary.of_quantile, *sample, in_logs=False)
    rows = basis_rows(finished, task.found) if keeps or finished.draws else (None, None)
    return estimate, Basis("quantile", error, rows[0], rows[1], outcome.mantissa)


def _compare(log_tail: Any, walks: Result | None) -> Comparison:
    """The walks' quantile is the draws' first level, and the tail there is the one asked for."""
    assert walks is not None
    xp: Any = jnp if is_traced(walks.pooled) else np
    outcome, error = walks.pooled, _merged(walks)[2]
    with np.errstate(all="ignore"):
        # A little is kept in hand, since the walks know the slope of the tail only roughly.
        unit = 0.8 * error * abs(outcome.mantissa) / outcome.error
    unit = xp.where(xp.isfinite(unit), unit, xp.inf)
    error = xp.where(outcome.status == Status.OK, error, xp.inf)
    return Comparison(outcome.mantissa, log_tail, error, error_unit=unit, positive=False)


def _merged(result: Result) -> tuple[Any, Any, Any]:
    """The runs' quantile, its neighbours, and the error of the log of the tail there."""
    xp: Any = jnp if is_traced(result.pooled) else np
    details = result.details if isinstance(result.details, dict) else vars(result.details)
    grids, runs = details["quantiles"], len(result.runs.status)
    with np.errstate(invalid="ignore"):
        # The mean of the runs would fall between the atoms of a discrete score, so where at least
        # half of them agree to the last bit, their value stands.
        middle = xp.sort(grids, axis=0)[len(grids) // 2]
        agreed = 2 * (grids == middle).sum(0) >= len(grids) + (len(grids) < 3)
        shift = xp.nan_to_num(result.pooled.mantissa - grids[:, CENTRE].mean(), posinf=0, neginf=0)
        grid = xp.where(agreed, middle, grids.mean(0) + shift)
    value = xp.where(
        agreed[CENTRE] & xp.isfinite(grid[CENTRE]), grid[CENTRE], result.pooled.mantissa
    )
    voters = xp.where(agreed[CENTRE], len(grids), runs)
    return value, grid, xp.sqrt((details["log_tail_error"] ** 2).mean() / voters)
