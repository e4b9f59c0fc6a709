"""Walks explore, a search looks for what they missed, and independent draws finish."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrare.importance import design_points
from jaxrare.importance.draws import MOST_BATCHES, Draws, Effort, Guide
from jaxrare.importance.exploring import CHECKED_WALKS
from jaxrare.importance.integrand import Integrand
from jaxrare.importance.methods import Method, Sizes
from jaxrare.importance.mixture import Mixture
from jaxrare.importance.sample import Sample
from jaxrare.importance.scoring import has_gradients
from jaxrare.importance.shapes import event_rank
from jaxrare.importance.table import Table
from jaxrare.importance.verdict import Comparison, judge
from jaxrare.models.model import Model, input_map
from jaxrare.primitives.counter import LARGEST, Counter
from jaxrare.primitives.pytrees import choose, is_traced, take
from jaxrare.results.estimate import Label
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime import compiled, driver
from jaxrare.runtime.checkpoint import saved_setting
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.driver import Result
from jaxrare.runtime.engine import Engine
from jaxrare.runtime.stages import Stages
from jaxrare.walks import splitting
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options

_KNOWN_WALKS = 128
# An outside score explores with three quarters of splitting's walks, and draws with the calls saved.
_OUTSIDE_WALKS, _OUTSIDE_TOTAL = 3 / 4, 1.25
_LEAST_BATCHES = 10
# The search's share of a budget with no room for walks.
_LONE_SEARCH_SHARE = 0.45


@dataclasses.dataclass(frozen=True)
class Finished:
    """The stages' results, and the answer that was chosen from them.

    Attributes:
        walks: ``None`` if the budget had no room for them.
        search: The details of the search, and ``draws`` the result of the draws, if they ran.
        by_draws: Whether the answer is that of the draws.
    """

    outcome: Outcome
    walks: Result | None
    search: Any = None
    draws: Result | None = None
    by_draws: Any = False

    def details(self) -> dict[str, Any]:
        """Which method gave the value. Under a transform that is only known on the device."""
        if is_traced(self.outcome):
            return {"by_importance": jnp.asarray(self.by_draws)}
        details: dict[str, Any] = {"method": Label("importance" if self.by_draws else "splitting")}
        details |= {"by_importance": bool(self.by_draws)}
        if self.draws is None:
            return details
        names = "seen_variance", "forecast_variance"
        return details | {name: self.draws.details[name].mean() for name in names}

    def sources(self, found: Callable[[Result], dict[str, Any]]) -> tuple[Any, Any]:
        """Which method answered, and the states, scores and weights that each kept."""
        both = self.draws and self.draws.details, self.walks and found(self.walks)
        names = "states", "scores", "weights"
        return self.by_draws, [[rows[name] for name in names] for rows in both if rows]


def chosen_sample(by_draws: Any, sources: Any) -> tuple[Array, Array, Array]:
    """From ``Finished.sources``, the rows of the method that answered. Weights sum to one."""
    sources = [[jax.lax.collapse(jnp.asarray(x), 0, 2) for x in rows] for rows in sources]
    longest = max(len(rows[1]) for rows in sources)

    def padded(rows: Array) -> Array:
        return jnp.pad(rows, [(0, longest - len(rows))] + [(0, 0)] * (rows.ndim - 1))

    sources = jax.tree.map(padded, sources)
    states, scores, weights = choose(by_draws, sources[0], sources[-1])
    return states, scores, weights / weights.sum()


@dataclasses.dataclass(frozen=True)
class Task:
    """One question, as the stages need it.

    Attributes:
        identity: The question and its arguments by name, for a checkpoint.
        population: Makes the walks' engine from a plan and options, and whether they explore for
            a proposal. If so, its report has the walks ``"found"``.
        compare: Reads the walks' result, or ``None``.
        search: Makes the search's engine from the task, the walks' result and sample, that
            reading, sizes and an allowance.
        found: Reads the walks' states, scores, weights and halves.
        total: The calls of a whole run, over those of its walks.
        search_share: The search's part of the calls after the walks.
        walks_share: Their part of a budget that is short. Below 1, they may be cut off.
    """

    model: Model
    sign: Any
    integrand: Integrand
    identity: dict[str, Any]
    population: Callable[[Plan, Options, bool], Population]
    compare: Callable[[Result | None], Comparison]
    search: Callable[["Task", Result | None, Sample, Comparison, Sizes, Any], Engine]
    found: Callable[[Result], dict[str, Any]] = lambda walks: walks.details["found"]
    least_rounds: int = 1
    total: float = 1.6
    search_share: float = 0.25
    walks_share: float = 1.0


def run(
    task: Task, method: Method, key: Array, plan: Plan, options: Options, explores: bool = True
) -> Finished:
    """Answer by the given method. Without room to explore, the search alone guides the draws."""
    if method == "splitting":
        engine = task.population(plan, options, False)
        walks = splitting.run(engine, key, plan, engine, **task.identity)
        return Finished(walks.pooled, walks)

    model, once = task.model, replace(plan, relative_error=None)
    engine, breadth = _explorer(task, once, options) if explores else (None, 1.0)

    def identity() -> dict[str, Any]:
        settings = model.fingerprint() if engine is None else splitting.settings_of(engine)
        return task.identity | {"method": method} | settings

    stages, walks = Stages(key, plan, identity, model), None
    total = None if engine is None else engine.walks * plan.devices
    sizes = Sizes.of(model, plan, total, limited=breadth < 1)
    if engine is not None:
        _prepare(task, engine, key, plan, sizes)
        task = task if breadth < 1 else replace(task, walks_share=1.0)
        if task.walks_share < 1:
            once = replace(once, max_evaluations=int(task.walks_share * plan.max_evaluations))
        walks = splitting.checked(stages.run("", engine, key, once), model)
        if not is_traced(walks.pooled) and _stopped(task, walks):
            return Finished(walks.pooled, walks)
    sizes = Sizes(*stages.setting("sizes", dataclasses.astuple(sizes)))
    finished = _draw(task, method, key, plan, stages, walks, sizes, breadth)

    if is_traced(finished.outcome):
        driver.refuse_host_controls(plan)
        return finished
    status = finished.outcome.status
    short = plan.relative_error and not finished.by_draws and status < Status.EVALUATION_LIMIT
    if short or status == Status.NAN_SCORE:
        return _split_instead(task, key, plan, options, stages, finished)
    return finished


def _stopped(task: Task, walks: Result) -> Any:
    """Whether the walks met a limit that ends the whole run."""
    planned = (walks.pooled.status == Status.EVALUATION_LIMIT) & (task.walks_share < 1)
    return (walks.pooled.status >= Status.TOO_DEEP) & ~planned


def _split_instead(
    task: Task, key: Array, plan: Plan, options: Options, stages: Stages, finished: Finished
) -> Finished:
    """Where draws cannot give what was asked, run plain splitting on what is left."""
    model, spent = task.model, finished.outcome.evaluations
    rest = plan.after(int(spent.exact()))
    walks = task.population(replace(rest, checkpoint=None), options, False).walks * plan.devices
    engine = task.population(
        replace(rest, checkpoint=None),
        options | Options(walks=stages.setting("walks", walks)),
        False,
    )
    if rest.max_evaluations < engine.first_cost * plan.devices:
        status = np.int32(Status.EVALUATION_LIMIT)
        return replace(finished, outcome=replace(finished.outcome, status=status))
    more = stages.run("replicas", engine, _stage_key(key, 3), rest)
    outcome = splitting.checked(more, model).pooled
    doubt = Status.METHODS_DISAGREE * (finished.outcome.status == Status.METHODS_DISAGREE)
    outcome = replace(
        outcome, status=max(outcome.status, doubt), evaluations=outcome.evaluations.plus(spent)
    )
    return replace(finished, outcome=outcome, walks=more, by_draws=False)


def _explorer(task: Task, plan: Plan, options: Options) -> tuple[Population, float]:
    """The walks' engine, and its size as a share of what it would be with no limit."""
    model = task.model
    unlimited = replace(plan, max_evaluations=LARGEST, checkpoint=None)
    usual = task.population(unlimited, options, True).walks
    engine = task.population(plan, options, True)
    if model.skips_inactive and options.get("walks") is None:
        usual = int(_OUTSIDE_WALKS * usual)
        fewer = Options(walks=min(usual, engine.walks) * plan.devices)
        engine = task.population(plan, options | fewer, True)
    if options.get("patience") is None:
        # Waiting on a plateau must leave room for the draws, which find a rare value sooner.
        patience = int(engine.patience) // (64 if input_map(model).has_steps else 1)
        each = plan.max_evaluations // (plan.devices * plan.replicas * engine.moves)
        patience = min(max(patience, 16 * engine.walks), max(each // 3, 1), int(engine.patience))
        engine = replace(engine, patience=np.int32(saved_setting(plan, "patience") or patience))
    return engine, min(engine.walks / usual, 1.0)


def _draw(
    task: Task,
    method: Method,
    key: Array,
    plan: Plan,
    stages: Stages,
    walks: Result | None,
    sizes: Sizes,
    breadth: float,
) -> Finished:
    """Search, draw, and choose between the draws and the walks."""
    model, comparison = task.model, task.compare(walks)
    xp: Any = jnp if is_traced(walks and walks.pooled) else np
    runs = plan.devices * plan.replicas
    spent = Counter.of() if walks is None else walks.pooled.evaluations
    left = usual = _left(plan, spent)
    if walks is not None:
        left = xp.where(_stopped(task, walks), 0, left)
        total = _OUTSIDE_TOTAL if model.skips_inactive else task.total
        usual = (total / breadth - 1) * _number(spent)
        usual = xp.where(walks.pooled.status == Status.EVALUATION_LIMIT, left, usual)
        if not model.skips_inactive or method == "importance":
            usual = xp.maximum(usual, _LEAST_BATCHES * sizes.batch * runs)
    sample, scores = _walks_sample(task, walks, comparison, xp)

    allowance = xp.minimum(usual, left) * (
        _LONE_SEARCH_SHARE if walks is None else task.search_share
    )
    engine = task.search(
        task, walks, sample, comparison, sizes, xp.int32(xp.minimum(allowance, 2**30))
    )
    search = stages.run("search", engine, _stage_key(key, 1), plan.for_pilot())
    spent, found = spent.plus(search.pooled.evaluations), take(search.details, 0)
    if not is_traced(search.pooled) and search.pooled.status == Status.TIME_LIMIT and walks:
        return Finished(replace(walks.pooled, status=Status.TIME_LIMIT, evaluations=spent), walks)

    xp = jnp if is_traced(search.pooled) else np
    searched, each = _number(search.pooled.evaluations), sizes.batch * runs
    allowed = xp.clip((left - searched) // each, 0, MOST_BATCHES)
    error = (plan.relative_error or math.nan) * comparison.error_unit * runs**0.5
    effort = Effort(
        usual=xp.clip((usual - searched) // each, 0, allowed),
        allowed=allowed,
        error=error,
        rival=comparison.error * runs**0.5 if method == "auto" else math.inf,
        rounds=task.least_rounds,
    )
    guide = Guide(
        found["mixture"], found["spread"], comparison.level, sample, scores, comparison.log_most
    )
    engine = Draws.of(model, task.sign, task.integrand, guide, effort, sizes.batch)
    unlimited = replace(plan, relative_error=None, max_evaluations=LARGEST)
    draws = stages.run("draws", engine, _stage_key(key, 2), unlimited)
    if draws.failure is not None and (walks is None or method == "importance"):
        # In a batch that raised, this point may be blameless. Walks then decide.
        offender = jnp.asarray(draws.failure["offender"])
        score, broken = model.evaluate(offender[None], jnp.ones(1, bool))
        spent = spent.add(1)
        if method == "importance" or broken.any() or jnp.isnan(score).any():
            model.raise_failure(offender)
    outcome, by_draws = judge(method, walks and walks.pooled, found, draws, comparison)
    outcome = replace(outcome, evaluations=spent.plus(draws.pooled.evaluations))
    return Finished(outcome, walks, found, draws, by_draws)


def search_for_design_points(
    task: Task,
    _: Result | None,
    walks: Sample,
    comparison: Comparison,
    sizes: Sizes,
    allowance: Any,
) -> Engine:
    """The search that suits an event."""
    model, known = task.model, slice(None, None, max(len(walks.weights) // _KNOWN_WALKS, 1))
    xp: Any = jnp if is_traced(walks) else np
    log_mass = xp.where(walks.weights.sum() > 0, walks.log_total, xp.nan)
    distance = design_points.distance_of(log_mass) if xp is jnp else -special.ndtri_exp(log_mass)
    real = jnp.result_type(float)
    sign = xp.asarray(task.sign, real)
    return design_points.Search(
        model,
        sign,
        comparison.level if is_traced(comparison.level) else np.asarray(comparison.level, real),
        walks.points[:, known],
        walks.weights[known] > 0,
        xp.asarray(distance, real),
        allowance,
        sizes.scouts,
        sizes.lanes,
        differences=not has_gradients(model, sizes.lanes),
    )


def _prepare(task: Task, walks: Population, key: Array, plan: Plan, sizes: Sizes) -> None:
    """Compile all three stages side by side, the later ones from stand-ins of the right shapes."""
    if is_traced((walks, key)) or plan.mesh is not None or plan.replicas > 1:
        return
    model, comparison = task.model, Comparison(0.0)
    sample, scores = _no_walks(model, min(getattr(walks.goal, "kept", walks.walks), walks.walks))
    mixture = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype),
        _mixture_shapes(model.dimension, task.integrand.is_event, jnp.result_type(float)),
    )
    if task.integrand.is_event and input_map(model).has_steps:
        mixture = replace(mixture, table=Table(*[mixture.components.mean[0]] * 2))
    guide, effort = Guide(mixture, 1, 0, sample, scores, 0), Effort(0, 0, 0, 0, 0)
    draws = Draws.of(model, task.sign, task.integrand, guide, effort, sizes.batch)
    compiled.prepare(compiled.Program.of(draws, None), key)
    compiled.prepare(compiled.Program.of(walks, None), key)
    search = task.search(task, None, sample, comparison, sizes, np.int32(0))
    compiled.prepare(compiled.Program.of(search, None), key)


@functools.cache
def _mixture_shapes(inputs: int, is_event: bool, precision: Any) -> Mixture:
    return jax.eval_shape(
        lambda: Mixture.standard(inputs, event_rank(inputs) if is_event else inputs)
    )


def _no_walks(model: Model, rows: int) -> tuple[Sample, Any]:
    real = jnp.result_type(float)
    zeros, points = np.zeros(rows, real), np.zeros((model.dimension, rows), real)
    return Sample(points, zeros, np.array(-np.inf, real), zeros, zeros, zeros > 0), zeros


def _walks_sample(
    task: Task, walks: Result | None, comparison: Comparison, xp: Any
) -> tuple[Sample, Any]:
    """The walks that all runs found, as one sample, and their scores."""
    real = jnp.result_type(float)
    if walks is None:
        return _no_walks(task.model, 2)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), task.found(walks))
    rows = take(rows, slice(None, None, -(-len(rows["scores"]) // CHECKED_WALKS)))
    weights = rows["weights"] * ((walks.pooled.status < Status.EXTINCT) | (task.walks_share < 1))
    weights = (weights / xp.maximum(weights.sum(), 1e-30)).astype(real)
    # Relatives have drifted apart, so a family is worth a few independent points.
    grains = xp.maximum(2 * weights, 1 / (4 * xp.maximum(walks.pooled.ancestors, 1))).astype(real)
    log_total = xp.asarray(xp.where(weights.sum() > 0, comparison.log_mass, -xp.inf), real)
    sample = Sample(rows["states"].T, weights, log_total, 0 * weights, grains, rows["held"])
    return sample, rows["scores"]


def _number(counter: Counter) -> Any:
    return counter.as_float() if is_traced(counter) else float(counter.exact())


def _left(plan: Plan, spent: Counter) -> Any:
    """The evaluations that remain. On the device, rounding must not overstate them."""
    if is_traced(spent):
        return jnp.maximum(plan.max_evaluations * (1 - 2e-7) - spent.as_float() * (1 + 2e-7), 0)
    return float(max(plan.max_evaluations - int(spent.exact()), 0))


def _stage_key(key: Array, stage: int) -> Array:
    """A key that no replica of the walks uses."""
    return jax.random.fold_in(key, np.uint32(2**31 - 1 - stage))
