"""Bayesian evidence by nested sampling without a stopping bias, finished by independent draws."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.findings import posterior
from jaxrare.gradients import readings
from jaxrare.gradients.attach import attach
from jaxrare.integrals import attempts
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.integrands import Likelihood
from jaxrare.integrals.integrate import integrate
from jaxrare.integrals.plan import MOST_POSTERIOR_INPUTS, Method, Plan, Question
from jaxrare.integrals.task import Rows, Task
from jaxrare.models.asking import with_callers
from jaxrare.models.model import Model
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate, Label
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import NanScoreError, Status
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.runtime.run import Run
from jaxrare.runtime.settings import leaving_transforms, own_settings
from jaxrare.truncations.choices import ClassicalStop, Estimator, Weights
from jaxrare.walks import splitting
from jaxrare.walks.population import Population
from jaxrare.walks.samplers.slice import Slice
from jaxrare.walks.splitting import Options
from jaxrare.walks.truncation import Truncation

MOST_DEAD_POINTS = 2**16
_USUAL: dict[str, Any] = {"usual_walks": 2**13, "usual_share": 0.75}
_WIDEST_GAP, ROUGHEST, _LAST_NATS = 0.06, 0.5, 3
_LIMITS = Status.EVALUATION_LIMIT, Status.TIME_LIMIT
# Fewer seconds than these are not worth advising, since compiling may take them all.
_COMPILING = 60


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
    Nested sampling explores, with the sampler ``Slice``. Beyond 64 inputs, a likelihood that JAX
    can differentiate is cooled by Hamiltonian moves instead, with ``walks`` states in a round.

    Returns:
        An ``Estimate`` with weighted posterior ``samples`` (up to 65,536 from each run) and their
        ``effective_size``. ``details`` has the ``"information"`` in nats and the ``"walks"``.
        Unless splitting gave the value, it has the ``"draws"`` with their ``"draw_weights"``.
        Nested sampling adds the ``"modes"`` with their ``"mode_shares"``, and for each sample its
        ``"log_volume"`` and its ``"death"`` and ``"birth"`` levels, as anesthetic's ``logL`` and
        ``logL_birth``. Truncated replicas and traced calls keep no samples.

    >>> import jaxrare as rare
    >>> from jax.scipy import stats
    >>> model = rare.Model(lambda u: stats.norm.logpdf(u, 0, 0.1).sum(), inputs=2)
    >>> abs(rare.evidence(0, model, walks=1024).log_value + 1.848) < 0.2
    True
    """
    estimator = Estimator("ideal" if weights is None else weights, stop, truncation, budget)
    about_walks = any(setting is not None for setting in (truncation, stop, weights))
    question, limits = Question("evidence", method, about_walks), splitting.limits_of(options)
    estimate = evidence_estimate(key, model, question, limits, options, estimator)
    return deliver(estimate, remedy(estimate, options))


def evidence_estimate(
    key: Any,
    model: Any,
    question: Question,
    limits: Limits,
    options: Options,
    estimator: Estimator | None = None,
    named: dict[str, Any] | None = None,
) -> Estimate:
    """An evidence, before any warning about it. A checkpoint also stores what is ``named``."""
    if reduction := reduction_of(model, question, limits, options):
        own = reduction.weight, question, limits, options, estimator, {"reduced": True}
        try:
            return posterior.in_own_variables(evidence_estimate(key, *own), reduction)
        except NanScoreError as error:
            state = reduction.padded(error.input)
        reduction.whole.raise_failure(jnp.asarray(state, float))
    chosen = estimator or Estimator("ideal", None, None, None)
    identity = {"question": "evidence"} | chosen.identity() | (named or {})
    splitting.choose_sampler(model, options.get("sampler"))
    chosen.check(question.method)
    usual = Options(max_depth=1e4)
    # The slice sampler factors a covariance matrix, which stops paying in many dimensions.
    if isinstance(model, Model) and model.dimension <= MOST_POSTERIOR_INPUTS:
        usual["sampler"] = None if chosen.truncation else Slice()
    given: Any = {name: value for name, value in options.items() if value is not None}

    def attempt(run: Run, plan: Plan, model: Any) -> Attempt:
        return _attempt(run, plan, model, chosen, identity, chosen.options(usual | given, limits))

    return attempts.answer(attempt, question, key, model, limits, options)


def reduction_of(model: Any, question: Question, limits: Limits, options: Options) -> Any:
    """The model's cheaper form, unless the call is about its own walks or resumes a run on them."""
    is_about_walks = question.about_walks or splitting.sets_the_moves(options)
    if question.is_transformed or question.method == "splitting" or is_about_walks:
        return None
    is_begun = limits.saved("key") is not None and not limits.saved("reduced")
    return None if is_begun else getattr(model, "_reduction", None)


def remedy(estimate: Estimate, options: Options) -> str:
    """For a warning: how far off the value may be, and an argument to try."""
    status, budget = estimate.status, options.get("max_evaluations") or math.inf
    if not isinstance(status, Status) or status not in (*attempts.NEEDS_EFFORT, *_LIMITS):
        return ""
    if status == Status.TIME_LIMIT:
        advice = f"max_seconds={max(10 * (options.get('max_seconds') or 0), _COMPILING):g}"
    elif 2 * estimate.evaluations > budget or status == Status.EVALUATION_LIMIT:
        more = 10 * (estimate.evaluations if budget == math.inf else budget)
        advice = f"max_evaluations={float(f'{more:.0e}'):_.0f}"
    else:
        advice = f"walks={4 * estimate.details.get('walks', _USUAL['usual_walks'])}"
    off = 2 * estimate.relative_error
    return f" Its log may be off by {off:.3g} or more." * (0 < off < math.inf) + f" Try {advice}."


def _attempt(
    run: Run, plan: Plan, model: Any, estimator: Estimator, identity: Any, options: Options
) -> Attempt:
    given, truncated = model, estimator.truncation is not None
    differentiable = isinstance(model, Model) and is_traced(model) and not truncated
    if differentiable:
        model = held_constant(model)
    capacity = 0 if truncated else min(MOST_DEAD_POINTS, max(2**23 // model.size, 1024))

    def walker(limits: Limits, options: Options, explores: bool) -> Population:
        goal = estimator.goal(exponential=True, capacity=capacity)
        return splitting.population(model, goal, limits, options, **_USUAL)

    if truncated:
        outcome = estimator.replicated(run, plan, walker(run.left, options, False), identity)
        estimate = Estimate("evidence", _judge_digits(outcome), math.inf)
        return Attempt(estimate, Basis("evidence", estimate.relative_error))
    with leaving_transforms((run.key, model), differentiable):
        task = Task(model, 1.0, Likelihood(), identity, walker, _cooled if plan.cools else _dead)
        finished = integrate(task, run, plan, options)
    walks, rows, parts = finished.walks, finished.rows, finished.parts
    assert walks is not None and rows is not None
    outcome, details = _judge_digits(finished.outcome), finished.details()
    if plan.cools:
        outcome, details = _of_cooling(outcome, details, rows)
    else:
        details["information"] = walks.details["information"].mean()
    if not is_traced(outcome):
        details["walks"] = plan.walks or options.get("walks") or _USUAL["usual_walks"]
    estimate = Estimate("evidence", outcome, math.inf, details=details)
    if plan.cools and not is_traced(outcome):
        estimate = posterior.with_cooled(estimate, rows, model)
    elif not is_traced(outcome):
        estimate = posterior.with_dead_points(estimate, walks, model)
        if parts is not None:
            estimate = posterior.with_draws(estimate, rows, parts.mixture, model)
            estimate = posterior.with_best_samples(estimate)
        elif estimate.status in _LIMITS:
            estimate = _with_the_climb_left(estimate, walks, model.size)
    if differentiable:
        reading = readings.Evidence(estimate.log_value)
        estimate = attach(estimate, (given, 0.0), 1.0, reading, finished, (run, plan))
    return Attempt(estimate, Basis("evidence", estimate.relative_error, rows), finished.effort)


def _dead(walks: Result) -> Rows:
    dead = walks.details["dead"]
    xp: Any = jnp if is_traced(dead) else np
    kept = np.arange(dead.rows.deaths.shape[1]) < dead.size[:, None]
    with np.errstate(invalid="ignore"):
        logs = xp.where(kept, dead.rows.deaths + dead.rows.log_volumes, -xp.inf)
        weights = xp.exp(logs - logs.max())
    return Rows.of({"states": dead.rows.states, "scores": dead.rows.deaths, "weights": weights})


def _with_the_climb_left(estimate: Estimate, walks: Result, inputs: int) -> Estimate:
    """The error of nested walks that were stopped while their last points still held much.

    A normal log-likelihood that rises by ``s`` for each nat of volume peaks ``s * inputs / 2``
    higher. The scores of the last nats spread by about ``s``, and it counts as far as they hold
    the weight.
    """
    dead, outcome = take(walks.details["dead"], 0), estimate._outcome
    rows = take(dead.rows, slice(int(dead.size)))
    deaths, volumes = (x[np.isfinite(rows.deaths)] for x in (rows.deaths, rows.log_volumes))
    if not len(deaths):
        return estimate
    last = volumes <= volumes.min() + _LAST_NATS
    slope = deaths[last].std(dtype=float)
    doubt = special.softmax(deaths + volumes)[last].sum() * slope * inputs / 2
    error = np.hypot(outcome.error, doubt * outcome.mantissa)
    return replace(estimate, _outcome=replace(outcome, error=error))


def _cooled(walks: Result) -> Rows:
    logs = walks.details["log_weights"]
    return Rows.of(walks.details | {"weights": jnp.exp(logs - logs.max())})


def _of_cooling(outcome: Outcome, details: dict[str, Any], rows: Rows) -> tuple[Outcome, Any]:
    """With the information. A rough value is mostly too low, by more than its error shows."""
    xp: Any = jnp if is_traced(outcome) else np
    with np.errstate(all="ignore"):
        excess = rows.scores - outcome.log_scale - xp.log(outcome.mantissa)
        information = (
            xp.where(rows.weights > 0, rows.weights * excess, 0).sum() / rows.weights.sum()
        )
    is_rough = outcome.error > ROUGHEST * outcome.mantissa
    status = xp.maximum(outcome.status, xp.where(is_rough, Status.FEW_ANCESTORS, Status.OK))
    if details.get("method") == "splitting":
        details = details | {"method": Label("cooling")}
    return replace(outcome, status=status), details | {"information": information}


def _judge_digits(outcome: Outcome) -> Outcome:
    """Neighbouring floats near ``log Z`` must be much closer than the one nat that matters."""
    xp: Any = jnp if is_traced(outcome) else np
    gap = jnp.finfo(jnp.result_type(float)).eps * abs(outcome.log_scale)
    coarse = (gap > _WIDEST_GAP) & (outcome.status < Status.EVALUATION_LIMIT)
    return replace(outcome, status=xp.where(coarse, Status.COARSE_LIKELIHOOD, outcome.status))
