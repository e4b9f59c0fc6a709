"""Bayesian evidence by nested sampling without a stopping bias, finished by independent draws."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance import finish, methods
from jaxrare.importance.methods import Method
from jaxrare.importance.task import Finished, basis_rows, chosen_sample
from jaxrare.means import likelihood, posterior
from jaxrare.means.choices import ClassicalStop, Estimator, Weights
from jaxrare.means.truncation import Truncation
from jaxrare.models.asking import with_callers
from jaxrare.models.derivatives import Linearisation, attach
from jaxrare.models.model import Model, is_external
from jaxrare.models.precision import precisely
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Plan, as_key
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import leaving_transforms, own_settings
from jaxrare.walks import splitting
from jaxrare.walks.population import Population
from jaxrare.walks.samplers.slice import Slice
from jaxrare.walks.splitting import Options

MOST_DEAD_POINTS = 2**16
# The slice sampler factors a covariance matrix, which stops paying in many dimensions.
_MOST_SLICE_INPUTS = 128
_USUAL: dict[str, Any] = {"usual_walks": 2**13, "usual_share": 0.75}
# A budget gives the walks this part, for about this many rounds.
_WALKS_SHARE, _ROUNDS = 0.55, 32
# From this many inputs on, the default walks make about this many calls.
_MANY_INPUTS, _WALKS_CALLS = 20, 1.2e6
_WIDEST_GAP = 0.06


@own_settings
@with_callers(lambda: unanswered("evidence", Status.TIME_LIMIT, log_ceiling=math.inf))
def evidence(
    key: Any,
    model: ScoredModel,
    *,
    method: Method | None = None,
    truncation: Truncation | None = None,
    budget: float | None = None,
    weights: Weights | None = None,
    stop: ClassicalStop | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """``E[exp(score)]``, where the inputs are the prior and the score is a log-likelihood.

    Read ``log_value`` for ``log Z`` and ``relative_error`` for its error. ``method`` is as for
    ``probability``, and the other arguments are those of ``mean``.
    The default sampler is ``Slice``, up to 128 inputs.

    Returns:
        An ``Estimate`` with weighted posterior ``samples`` (up to 65,536 from each run) and their
        ``effective_size``. ``details`` has the ``"information"`` in nats, and for each sample its
        ``"log_volume"`` and its ``"death"`` and ``"birth"`` levels, as anesthetic's ``logL`` and
        ``logL_birth``. Where independent draws gave the value, it also has those ``"draws"`` with
        their ``"draw_weights"``, and the ``"modes"`` with their ``"mode_shares"``. Truncated
        replicas and traced calls keep no samples.

    >>> import jaxrare as rare
    >>> from jax.scipy import stats
    >>> model = rare.Model(lambda u: stats.norm.logpdf(u, 0, 0.1).sum(), inputs=2)
    >>> abs(rare.evidence(0, model, walks=1024).log_value + 1.848) < 0.2
    True
    """
    estimator = Estimator("ideal" if weights is None else weights, stop, truncation, budget)
    return deliver(evidence_estimate(key, model, options, method, estimator, weights))


def evidence_estimate(
    key: Any,
    model: Any,
    options: Options,
    method: Method | None,
    estimator: Estimator | None = None,
    weights: Weights | None = None,
    named: dict[str, Any] | None = None,
) -> Estimate:
    """An evidence, before any warning about it. A checkpoint also stores what is ``named``."""
    estimator = estimator or Estimator("ideal", None, None, None)
    identity = {"question": "evidence"} | estimator.identity() | (named or {})
    settings = estimator.truncation, estimator.stop, weights
    ask = partial(_evidence, key, method, estimator, identity, settings)
    return precisely(ask, model, options, splitting.plan_of(options))


def _evidence(
    key: Any,
    method: Any,
    estimator: Estimator,
    identity: dict[str, Any],
    settings: Any,
    model: Any,
    options: Options,
) -> tuple[Estimate, Basis]:
    plan, truncation = splitting.plan_of(options), estimator.truncation
    splitting.choose_sampler(model, options.get("sampler"))
    if truncation is not None and method not in (None, "splitting"):
        raise ValueError(f"truncation= needs method='splitting'; got {method!r}.")
    method = methods.resolve(
        method, model, plan, options, *settings, most_inputs=_MOST_SLICE_INPUTS
    )
    usual = Options(max_depth=1e4)
    if isinstance(model, Model) and model.dimension <= _MOST_SLICE_INPUTS and truncation is None:
        usual["sampler"] = Slice()
    chosen: Any = {name: value for name, value in options.items() if value is not None}
    options = estimator.options(usual | chosen, plan)
    given: Any = model
    differentiable = isinstance(model, Model) and is_traced(model) and truncation is None
    if differentiable:
        model = held_constant(model)
    capacity = 0 if truncation else min(MOST_DEAD_POINTS, max(2**23 // model.size, 1024))

    def population(plan: Plan, options: Options, explores: bool) -> Population:
        goal = estimator.goal(
            exponential=True, capacity=capacity, sampled=explores or differentiable
        )
        engine = splitting.population(model, goal, plan, options, **_USUAL)
        if explores and "walks" not in options and plan.saved("walks") is None:
            options = options | Options(walks=_affordable_walks(engine, plan))
        return splitting.population(model, goal, plan, options, **_USUAL)

    key = as_key(key)
    if truncation is not None:
        inner = population(plan, options, False)
        engine, plan = estimator.replicate(inner, plan)
        outcome = splitting.run(engine, key, plan, inner, **identity).pooled
        estimate = Estimate("evidence", _judge_digits(outcome), math.inf)
        return estimate, Basis("evidence", estimate.relative_error)
    task = likelihood.task(model, identity, population, 1.0 if "walks" in options else _WALKS_SHARE)
    usual_size = "walks" not in options and isinstance(model, Model) and not is_external(model)
    task = replace(task, least_walks=_USUAL["usual_walks"] * usual_size)
    with leaving_transforms((key, model), differentiable):
        finished = finish.run(task, method, key, plan, options)
    if usual_size and _needs_more_walks(finished, model, plan):
        spent = finished.outcome.evaluations
        with leaving_transforms((key, model), differentiable):
            more = Options(walks=plan.size("walks", _USUAL["usual_walks"], lambda: model.size))
            finished = finish.run(task, method, key, plan, options | more)
        total = finished.outcome.evaluations.plus(spent)
        finished = replace(finished, outcome=replace(finished.outcome, evaluations=total))
    assert finished.walks is not None
    details = {"information": finished.walks.details["information"].mean()} | finished.details()
    estimate = Estimate("evidence", _judge_digits(finished.outcome), math.inf, details=details)
    if not is_traced(finished.outcome):
        estimate = posterior.with_dead_points(estimate, finished.walks, model)
        if finished.draws is not None and finished.by_draws:
            estimate = posterior.with_draws(estimate, finished.draws, model)
            estimate = posterior.with_best_samples(estimate)
    if differentiable:
        sample = *finished.sources(task.found), likelihood.Stream.of(finished, key)
        estimate = attach(estimate, given, 0.0, _linearise, *sample, in_logs=True)
    rows = basis_rows(finished, _dead) if isinstance(model, Model) else (None, None)
    return estimate, Basis("evidence", estimate.relative_error, *rows)


def _dead(walks: Result) -> dict[str, Any]:
    dead = walks.details["dead"]
    xp: Any = jnp if is_traced(dead) else np
    kept = np.arange(dead.rows.deaths.shape[1]) < dead.size[:, None]
    with np.errstate(invalid="ignore"):
        logs = xp.where(kept, dead.rows.deaths + dead.rows.log_volumes, -xp.inf)
        return {"states": dead.rows.states, "scores": None, "weights": xp.exp(logs - logs.max())}


def _affordable_walks(usual: Population, plan: Plan) -> int:
    """As many as can go through a usual number of rounds on their part of the budget."""
    each_round = usual.moves * usual.sampler.cost * _USUAL["usual_share"]
    affordable = _WALKS_SHARE * methods.rounded_budget(plan) / (_ROUNDS * each_round)
    # The draws give the accuracy, and a walk's cost grows as the square of the inputs. The usual
    # walks would take a regression with 30 coefficients nine times as long.
    inputs = usual.model.size
    calls = _WALKS_CALLS * max(_MANY_INPUTS / inputs, 1) ** 2 * usual.walks / _USUAL["usual_walks"]
    affordable = min(affordable, plan.devices * calls / ((_ROUNDS + 3 * inputs) * each_round))
    return int(max(min(usual.walks * plan.devices, affordable), 16 * plan.devices))


def _needs_more_walks(finished: Finished, model: Any, plan: Plan) -> bool:
    """Whether a run with few walks has left a doubt, and nothing limits another."""
    if is_traced(finished.outcome) or not plan.is_unlimited or finished.draws is None:
        return False
    doubt = finished.outcome.status != Status.OK or not finished.by_draws
    return (
        model.size > _MANY_INPUTS // 2 and doubt and finished.outcome.status < Status.COARSE_INPUT
    )


def _judge_digits(outcome: Outcome) -> Outcome:
    """Neighbouring floats near ``log Z`` must be much closer than the one nat that matters."""
    xp: Any = jnp if is_traced(outcome) else np
    gap = jnp.finfo(jnp.result_type(float)).eps * abs(outcome.log_scale)
    coarse = (gap > _WIDEST_GAP) & (outcome.status < Status.EVALUATION_LIMIT)
    return replace(outcome, status=xp.where(coarse, Status.COARSE_LIKELIHOOD, outcome.status))


@jax.jit
def _linearise(by_draws: Array, sources: Any, stream: Any) -> Linearisation:
    """``d log Z / d theta`` is the posterior mean of ``d log L / d theta``."""
    states, _, weights = chosen_sample(by_draws, sources)
    return Linearisation(states, weights, weights, jnp.ones(()), stream=stream)
