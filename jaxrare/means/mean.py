"""The mean of a score, even when its variance is infinite."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.means.best_truncation import Tuned
from jaxrare.means.choices import ClassicalStop, Estimator, Weights
from jaxrare.means.integral import Integral
from jaxrare.means.several_populations import BothTails
from jaxrare.means.shortfall import mean_beyond
from jaxrare.means.stopping import Classical
from jaxrare.means.truncation import Truncation
from jaxrare.models.asking import with_callers
from jaxrare.models.derivatives import Linearisation, attach
from jaxrare.models.model import Model
from jaxrare.models.precision import precisely
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Plan, as_key, positive
from jaxrare.runtime.settings import leaving_transforms, own_settings
from jaxrare.walks import splitting
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options

# The pilot for the tail index halves its volume this often, which reaches 1e-9.
_PILOT_WALKS, _PILOT_ROUNDS = 512, 30


@own_settings
@with_callers(lambda: unanswered("mean", Status.TIME_LIMIT, log_ceiling=None))
def mean(
    key: Any,
    model: ScoredModel,
    *,
    tail: Any = None,
    lower: bool = False,
    above: Any = None,
    at_least: Any = None,
    below: Any = None,
    at_most: Any = None,
    truncation: Truncation | None = None,
    budget: float | None = None,
    tail_index: float | None = None,
    weights: Weights = "ideal",
    stop: ClassicalStop | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """``E[score]``, for scores of either sign, with atoms or with heavy tails.

    By default one population walks up each tail. ``truncation`` and the arguments after it select
    the estimators of Walter's paper and of classical nested sampling, for the upper tail only.

    Args:
        key: A JAX PRNG key or an integer seed.
        tail: Give the expected shortfall: the mean of the highest scores that have this
            probability, with an atom split. With ``lower``, that of the lowest.
        above: Give the mean given this event. So do ``at_least``, ``below`` and ``at_most``.
        truncation: Average small replicas that each stop after a random number of rounds.
        budget: The expected number of draws for those replicas.
        tail_index: With ``truncation``, the ``a`` in ``P[X > x] ~ x ** -a``, by which the
            variance is judged. Unless it is given or tuned, a pilot of 8,000 draws estimates it.
        weights: ``"classical"`` selects nested sampling's biased weights ``exp(-i / N)``.
        stop: A classical, biased rule: ``("increment", share)``, ``("information", multiple)``
            or ``("count", rounds)``.
        **options: See ``Options`` and ``Controls``.

    Returns:
        An ``Estimate`` with ``details["tail_index"]``, and for a shortfall its ``"quantile"``.

    >>> import jaxrare as rare
    >>> from scipy import stats
    >>> round(rare.mean(0, rare.Model(lambda x: x, stats.pareto(1.5))).value)
    3
    """
    words = {"tail": tail, "above": above, "at_least": at_least, "below": below, "at_most": at_most}
    limits = {name: value for name, value in words.items() if value is not None}
    method = Estimator(weights, stop, truncation, budget)
    if len(limits) > 1:
        raise ValueError(f"Give at most one of {'=, '.join(words)}=; got {' and '.join(limits)}.")
    if lower and tail is None:
        raise ValueError("lower=True needs tail=. For a threshold, use below= or at_most=.")
    if limits and (
        weights != "ideal" or any(x is not None for x in (stop, truncation, tail_index))
    ):
        raise ValueError(
            f"{next(iter(limits))}= cannot be combined with truncation=, tail_index=, weights= or "
            "stop=, which are for the mean of the whole score."
        )
    if getattr(model, "nan", "raise") != "raise":
        raise ValueError(f"nan={model.nan!r} has no meaning for a mean. Replace NaN in the score.")
    ask = partial(_mean, as_key(key), method, tail_index)
    if limits:
        ask = partial(mean_beyond, as_key(key), limits, lower)
    return deliver(precisely(ask, model, options, splitting.plan_of(options)))


def _mean(
    key: Array, method: Estimator, tail_index: float | None, model: Any, options: Options
) -> tuple[Estimate, Basis]:
    plan, truncation = splitting.plan_of(options), method.truncation
    given: Any = model
    differentiable = isinstance(model, Model) and is_traced(model) and truncation is None
    if differentiable:
        model = held_constant(model)
    goal, chosen = method.goal(sampled=differentiable), method.options(options, plan)
    with leaving_transforms((key, model), differentiable):
        population = splitting.population(model, goal, plan, chosen, usual_walks=2**14)
    engine: Any = (
        BothTails(population) if (method.weights, method.stop) == ("ideal", None) else population
    )
    pilot_cost: Any = 0
    if truncation is not None:
        if tail_index is None and isinstance(truncation, Tuned):
            slope = truncation.profile.slope
        elif tail_index is None:
            slope, pilot_cost = _tail_slope(jax.random.fold_in(key, 2**31 - 1), population, plan)
            plan = plan if is_traced(pilot_cost) else plan.after(int(pilot_cost))
        else:
            slope = 1 / positive("tail_index", tail_index)
        engine, plan = method.replicate(population, plan)
    with leaving_transforms((key, model), differentiable):
        result = splitting.run(engine, key, plan, population, question="mean", **method.identity())
    outcome = result.pooled
    xp: Any = jnp if is_traced(outcome) else np
    if truncation is None:
        slope = result.details["tail_slope"].mean()
    else:
        status = xp.maximum(outcome.status, _judge_tail(slope, truncation, population, xp))
        outcome = replace(outcome, status=status, evaluations=outcome.evaluations.add(pilot_cost))
    details = {"tail_index": 1 / xp.maximum(slope, 1e-30)}
    estimate = Estimate("mean", outcome, details=details)
    if differentiable:
        kept = result.details["reservoir"]
        sample = kept.walks.states, kept.walks.scores, kept.log_weights
        estimate = attach(estimate, given, 0.0, _linearise, *sample, in_logs=False)
    return estimate, Basis("mean", outcome.error * xp.exp(outcome.log_scale))


@jax.jit
def _linearise(states: Array, scores: Array, log_weights: Array) -> Linearisation:
    """``d E[s] / d theta = E[ds / d theta]``, over the walks that all runs kept."""
    weights = jax.nn.softmax(log_weights.ravel())
    states, first = states.reshape(len(weights), -1), scores.reshape(-1, scores.shape[-1])[0]
    spread = jnp.nanmedian(abs(first - jnp.median(first)))
    scale = jnp.where(spread > 0, spread, jnp.maximum(abs(first).max(), 1))
    return Linearisation(states, weights, weights, scale)


def _tail_slope(key: Any, population: Population, plan: Plan) -> tuple[Any, Any]:
    """One over the tail index from a separate run, and the evaluations that it took."""
    goal = Integral(Classical(np.int32(_PILOT_ROUNDS), "count"))
    options = Options(
        walks=_PILOT_WALKS, batch=_PILOT_WALKS // 2, sampler=population.sampler, ties="strict"
    )
    pilot = splitting.population(population.model, goal, plan.for_pilot(), options)
    result = splitting.run(pilot, key, plan.for_pilot(), pilot)
    return result.details["tail_slope"][0], Estimate("mean", result.pooled).evaluations


def _judge_tail(slope: Any, truncation: Truncation, population: Population, xp: Any) -> Any:
    """The variance is finite if a round's mean square shrinks faster than its chance of running.

    A removal among ``n`` walks multiplies ``W^2`` by ``(1 - 1/n)^2``, and the mean square of a
    Pareto level by ``n / (n - 2 slope)``.
    """
    live = np.arange(population.walks, population.walks - population.batch, -1)
    shrink = (live - 1) ** 2 / (live * xp.maximum(live - 2 * slope, 1e-6))
    unbounded = xp.log(shrink).sum() + truncation.rate >= 0
    heavy = xp.where(unbounded, Status.INFINITE_VARIANCE, Status.OK)
    return xp.where(slope >= 0.95, Status.INFINITE_MEAN, heavy)
