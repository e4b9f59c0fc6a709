"""The mean of a score, even when its variance is infinite."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.gradients import readings
from jaxrare.gradients.attach import attach
from jaxrare.integrals import attempts
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.integrands import AboutPivot
from jaxrare.integrals.integrate import integrate
from jaxrare.integrals.plan import Method, Plan, Question
from jaxrare.integrals.task import Rows, Task
from jaxrare.models.asking import with_callers
from jaxrare.models.model import Model
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.questions.shortfall import mean_beyond
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Limits, positive
from jaxrare.runtime.run import Run
from jaxrare.runtime.settings import leaving_transforms, own_settings
from jaxrare.truncations.best_truncation import Tuned
from jaxrare.truncations.choices import ClassicalStop, Estimator, Weights
from jaxrare.walks import splitting
from jaxrare.walks.goals.integral import Integral
from jaxrare.walks.goals.stopping import Classical
from jaxrare.walks.population import Population
from jaxrare.walks.several_populations import BothTails
from jaxrare.walks.splitting import Options
from jaxrare.walks.truncation import Truncation

# The pilot for the tail index halves its volume this often, which reaches 1e-9.
_PILOT_WALKS, _PILOT_ROUNDS = 512, 30
_USUAL_WALKS = 2**14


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
    method: Method | None = None,
    truncation: Truncation | None = None,
    budget: float | None = None,
    tail_index: float | None = None,
    weights: Weights = "ideal",
    stop: ClassicalStop | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """``E[score]``, for scores of either sign, with atoms or with heavy tails.

    By default walks explore both tails, and independent draws finish. ``truncation`` and the
    arguments after it select the estimators of Walter's paper and of classical nested sampling,
    for the upper tail only.

    Args:
        key: A JAX PRNG key or an integer seed.
        tail: Give the expected shortfall: the mean of the highest scores that have this
            probability, with an atom split. With ``lower``, that of the lowest.
        above: Give the mean given this event. So do ``at_least``, ``below`` and ``at_most``.
        method: As for ``probability``. ``"splitting"`` is the estimator of Walter's paper.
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
        With ``tail`` or a threshold, it has ``samples`` of the part that the mean is taken over.

    >>> import jaxrare as rare
    >>> from scipy import stats
    >>> round(rare.mean(0, rare.Model(lambda x: x, stats.pareto(1.5))).value)
    3
    """
    words = {"tail": tail, "above": above, "at_least": at_least, "below": below, "at_most": at_most}
    limits = {name: value for name, value in words.items() if value is not None}
    estimator = Estimator(weights, stop, truncation, budget)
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
    is_classical = weights != "ideal" or stop is not None
    if is_classical and method not in (None, "splitting"):
        raise ValueError(f"weights= and stop= need method='splitting'; got {method!r}.")
    estimator.check(method)

    def attempt(run: Run, plan: Plan, model: Any) -> Attempt:
        if limits:
            return mean_beyond(run, plan, model, limits, lower, options)
        chosen = estimator.options(options, run.limits)
        if truncation is not None:
            return _truncated(run, plan, model, estimator, tail_index, chosen)
        return _attempt(run, plan, model, estimator, chosen)

    question = Question("mean", method, is_classical or truncation is not None, limits)
    controls = splitting.limits_of(options)
    splitting.choose_sampler(model, options.get("sampler"))
    return deliver(attempts.answer(attempt, question, key, model, controls, options))


def _attempt(run: Run, plan: Plan, model: Any, estimator: Estimator, options: Options) -> Attempt:
    given, differentiable = model, isinstance(model, Model) and is_traced(model)
    if differentiable:
        model = held_constant(model)

    def walker(limits: Limits, options: Options, explores: bool) -> Any:
        goal = estimator.goal(sampled=explores or differentiable)
        population = splitting.population(model, goal, limits, options, usual_walks=_USUAL_WALKS)
        is_ideal = (estimator.weights, estimator.stop) == ("ideal", None)
        return BothTails(population) if is_ideal else population

    identity, integrand = {"question": "mean"} | estimator.identity(), AboutPivot(None, None, None)
    with leaving_transforms((run.key, model), differentiable):
        task = Task(model, 1.0, integrand, identity, walker, lambda _: None)
        finished = integrate(task, run, plan, options)
    assert finished.walks is not None
    details = finished.walks.details
    estimate = _estimate(finished.outcome, details["tail_slope"].mean(), finished.details())
    if differentiable:
        kept, signs = details["reservoir"], details.get("signs", np.ones(()))
        states, scores = kept.walks.states, kept.walks.scores * signs[..., None]
        weights = jax.nn.softmax(kept.log_weights.ravel())
        plain = Rows(states.reshape(len(weights), -1), scores.ravel(), weights)
        estimate = attach(
            estimate, (given, 0.0), 1.0, readings.Mean(0.0, plain), finished, (run, plan)
        )
    return Attempt(estimate, _basis(finished.outcome), finished.effort)


def _truncated(
    run: Run, plan: Plan, model: Any, estimator: Estimator, tail_index: Any, options: Options
) -> Attempt:
    truncation, goal = estimator.truncation, estimator.goal()
    assert truncation is not None
    population = splitting.population(model, goal, run.left, options, usual_walks=_USUAL_WALKS)
    pilot_cost: Any = 0
    if tail_index is not None:
        slope = 1 / positive("tail_index", tail_index)
    elif isinstance(truncation, Tuned):
        slope = truncation.profile.slope
    else:
        slope, pilot_cost = _tail_slope(
            jax.random.fold_in(run.key, 2**31 - 1), population, run.left
        )
    before, run.spent = run.spent, run.spent + (0 if is_traced(pilot_cost) else int(pilot_cost))
    identity = {"question": "mean"} | estimator.identity()
    outcome, run.spent = estimator.replicated(run, plan, population, identity), before
    xp: Any = jnp if is_traced(outcome) else np
    status = xp.maximum(outcome.status, _judge_tail(slope, truncation, population, xp))
    outcome = replace(outcome, status=status, evaluations=outcome.evaluations.add(pilot_cost))
    return Attempt(_estimate(outcome, slope, {}), _basis(outcome))


def _estimate(outcome: Outcome, slope: Any, details: dict[str, Any]) -> Estimate:
    xp: Any = jnp if is_traced(slope) else np
    return Estimate("mean", outcome, details={"tail_index": 1 / xp.maximum(slope, 1e-30)} | details)


def _basis(outcome: Outcome) -> Basis:
    xp: Any = jnp if is_traced(outcome) else np
    return Basis("mean", outcome.error * xp.exp(xp.asarray(outcome.log_scale, float)))


def _tail_slope(key: Any, population: Population, plan: Limits) -> tuple[Any, Any]:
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
