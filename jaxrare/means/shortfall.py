"""The expected shortfall, and the mean of a score given that it passes a threshold."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance import guides, methods
from jaxrare.importance.task import chosen_sample
from jaxrare.means.beyond import Beyond
from jaxrare.means.integral import Integral
from jaxrare.means.stopping import Roulette
from jaxrare.models.derivatives import Linearisation, attach
from jaxrare.models.model import Model
from jaxrare.models.probe import scores_at
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import leaving_transforms
from jaxrare.tails import boundary
from jaxrare.tails.probability import tail_estimate
from jaxrare.tails.thresholds import Event, is_scalar
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options

_USUAL_WALKS = 3 * 2**13
# The calls that look for a way into the tail that the walks missed, and their most of a budget.
_CHECK_CALLS, _CHECK_SHARE, _LEAST_CHECK = 16_000, 1 / 8, 1000
_APART, _COMPARED = 4, ("pivot", "excess", "log_mass", "mass_error")


def mean_beyond(
    key: Array, limits: dict[str, Any], lower: bool, model: Any, options: Options
) -> tuple[Estimate, Basis]:
    """The mean over the part that ``limits`` names: by ``"tail"``, or by one threshold word."""
    plan, integral = (
        splitting.plan_of(options),
        Integral(Roulette(), sampled=isinstance(model, Model)),
    )
    if "tail" in limits:
        argument, sign = _log_tail(limits["tail"]), -1.0 if lower else 1.0
        goal, identity = Beyond(integral, log_tail=argument), limits
    else:
        event = Event.of(model, **limits)
        argument, sign, identity = event.threshold, event.sign, event.named()
        if not is_traced(argument) and np.isinf(argument):
            raise ValueError(f"{event.name} must be finite for a mean; got {limits[event.name]!r}.")
        goal = Beyond(integral, least=event.floor, threshold=argument)
    given, differentiable = model, isinstance(model, Model) and is_traced((model, argument))
    if differentiable:
        model, goal = held_constant((model, goal))
    calls = min(_CHECK_CALLS, int(_CHECK_SHARE * plan.max_evaluations))
    checks = calls >= _LEAST_CHECK and methods.resolve(None, model, plan, Options()) == "auto"
    plan = plan.after(calls * checks)
    with leaving_transforms((key, model, goal), differentiable):
        engine = splitting.population(
            model, goal, plan, options, sign=sign, usual_walks=_USUAL_WALKS
        )
        result = splitting.run(engine, key, plan, engine, question="mean", **identity)
        outcome = result.pooled
        if checks and (is_traced(outcome) or outcome.status == Status.OK):
            outcome = _checked(key, model, sign, goal, result, calls)

    xp: Any = jnp if is_traced(result.pooled) else np
    outcome, found = replace(outcome, mantissa=sign * outcome.mantissa), result.details
    details = {"tail_index": 1 / xp.maximum(found["tail_slope"].mean(), 1e-30)}
    if "tail" in limits:
        details["quantile"] = sign * found["pivot"].mean()
    estimate = Estimate("mean", outcome, details=details)
    if not isinstance(model, Model):
        return estimate, Basis("mean", outcome.error)
    rows = [found["found"][name] for name in ("states", "scores", "weights")]
    if differentiable:
        sample = rows, sign, found["excess"].mean(), goal.threshold
        estimate = attach(estimate, given, argument, _linearise, *sample, in_logs=False)
    return estimate, Basis("mean", outcome.error, rows[0][0], rows[2][0])


def _checked(
    key: Array, model: Model, sign: Any, goal: Beyond, walks: Result, calls: int
) -> Outcome:
    """Warn if independent draws find more probability in the tail than the walks, or more excess.

    A rare catastrophe can hide from the walks behind a jump, but not from the search for modes.
    """
    outcome, found = walks.pooled, {name: walks.details[name].mean() for name in _COMPARED}
    xp: Any = jnp if is_traced(outcome) else np
    pivot = found["pivot"].astype(jnp.result_type(float))
    floor = Event.of(None, above=pivot).floor if goal.least is None else goal.least
    options = Options(max_evaluations=int(0.9 * calls), progress=False)
    event = Event("at_least", sign, pivot, floor)
    tail, (states, weights) = tail_estimate(guides.stage_key(key, 0), model, event, options)
    gains = xp.where(
        weights > 0, weights * (xp.asarray(scores_at(model, sign, states.T)) - pivot), 0
    )
    excess = gains.sum()
    with np.errstate(all="ignore"):
        error = xp.linalg.norm(gains / excess - weights)
        ratio = xp.exp(tail.log_value - found["log_mass"] - _APART * found["mass_error"])
        least_mass, least_excess = (
            ratio * xp.maximum(1 - _APART * xp.hypot(tail.relative_error, more), 0)
            for more in (0, error)
        )
        missed = least_excess * excess > found["excess"] + _APART * outcome.error
        # A shortfall is blind to the mass at its quantile, to first order.
        missed |= (least_mass > 1) & (goal.least is not None)
    return replace(
        outcome,
        status=xp.maximum(outcome.status, missed * np.int32(Status.METHODS_DISAGREE)),
        evaluations=outcome.evaluations.plus(tail._outcome.evaluations).add(len(states)),
    )


def _log_tail(tail: Any) -> Any:
    if is_traced(tail):
        return jnp.log(tail)
    if not (is_scalar(tail) and 0 < tail < 1):
        raise ValueError(f"tail must be a probability strictly between 0 and 1; got {tail!r}.")
    return jnp.result_type(float).type(math.log(tail))


@jax.jit
def _linearise(rows: Any, sign: Any, excess: Array, threshold: Any) -> Linearisation:
    """The mean of ``ds / d theta`` there, less ``excess`` times the change in ``log p``."""
    states, _, weights = chosen_sample(True, [rows])
    scale = jnp.where(excess > 0, excess, 1)
    if threshold is None:
        return Linearisation(states, weights, weights, scale, -sign * excess)
    of_log_p = boundary.of_probability(True, [rows], sign, threshold)
    coefficients = weights - sign * excess * of_log_p.coefficients
    return Linearisation(states, coefficients, weights, scale, -sign * excess * of_log_p.slope)
