"""One attempt at several events of one score, which are its *rows*.

They share the walks, the proposal and the draws. Each has its own sample of the walks, its own
two parts and its own status, by the formulas of a single event.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.integrals import explore, integrate, luck, propose
from jaxrare.integrals.combine import combine
from jaxrare.integrals.explore import Explored
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.rest import Rest, rest_of
from jaxrare.integrals.row_integrands import RowDraws, Sweep
from jaxrare.integrals.row_tasks import sample_size
from jaxrare.integrals.stages import Late, Stages
from jaxrare.integrals.task import Finished, Task
from jaxrare.integrals.walked import Walked
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.proposals.first import of_several_levels
from jaxrare.proposals.mixture import Found
from jaxrare.proposals.sample import Sample, trust
from jaxrare.proposals.trials import Drawing, Fitted
from jaxrare.results.status import Status
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import piece
from jaxrare.runtime.run import Run
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options

# The modes of so many rows are searched for. Their wider laws and the fit fill the gaps.
_SEARCHES = 5
# The walks cool again, up to so often, while some row's size was off by over so many nats.
_MOST_COOLINGS, _OFF = 6, 2.5
# A row that no sample has reached is taken to be so many nats rarer than was thought.
_FURTHER = 7.0
_FITTED_ROWS = 2**12


@dataclasses.dataclass(frozen=True)
class Swept:
    """An attempt's answers, stacked.

    Attributes:
        drawn: What ``combine`` gives for each row, and its leading explorer; or ``None``.
        costs: The evaluations of the walks by levels, of cooling and of the draws.
        status: A verdict on the whole run, which every row shares.
        mixture: On the host, the law of the draws.
    """

    task: Task
    walks: Result
    evaluations: Any
    drawn: Any = None
    costs: Any = None
    status: Any = Status.OK
    mixture: Any = None

    def row(self, index: Any) -> Finished:
        """As if it had been asked for alone."""
        pooled, runs, details = self.walks.pooled, self.walks.runs, self.walks.details
        xp: Any = jnp if is_traced((pooled, index)) else np

        def own(tree: Any, axis: int = 0) -> Any:
            return jax.tree.map(lambda leaf: xp.take(leaf, index, axis), tree)

        bound = own(pooled.rows)  # type: ignore[attr-defined]
        # The driver, and the test for crowded walks, know only of the whole run.
        late = (bound.status == Status.EVALUATION_LIMIT) & (pooled.status == Status.TIME_LIMIT)
        shared = late | (pooled.status == Status.COARSE_INPUT)
        status = xp.maximum(bound.status, xp.where(shared, pooled.status, self.status))
        bound = replace(bound, status=status.astype(np.int32), evaluations=self.evaluations)
        walks = Result(bound, own(runs.rows, 1), own(details["rows"], 1))  # type: ignore[attr-defined]
        if self.drawn is None:
            return Finished(bound, walks, self.task.rows(walks))
        outcome, rows, parts, roughness, lead = own(self.drawn)
        status = xp.maximum(outcome.status, self.status).astype(np.int32)
        outcome = replace(outcome, status=status, evaluations=self.evaluations)
        effort = None if xp is jnp else integrate.effort_of(roughness, lead, *self.costs)
        stops = integrate.ends_early(bound.status, spare=not self.task.needs_level)
        finished = Finished(outcome, walks, rows, parts, effort)
        return integrate.or_bound(self.task, finished, bound, stops)


def integrate_rows(task: Task, run: Run, plan: Plan, options: Options) -> Swept:
    """``task.integrand`` is stacked, and its walker has ``Each`` of the rows as its goal."""
    if plan.method == "splitting":
        walks = integrate.integrate(replace(task, rows=lambda _: None), run, plan, options).walks
        assert walks is not None
        return Swept(task, walks, walks.pooled.evaluations)
    return Swept(task, *integrate.in_stages(_by_importance, task, run, plan, options))


def _by_importance(task: Task, stages: Stages, plan: Plan, options: Options) -> tuple[Any, ...]:
    walks = integrate.climb(task, stages, plan, options, spare=options.get("walks") is None)
    assert walks is not None
    if not is_traced(walks) and integrate.ends_early(walks.pooled.status, spare=True):
        return walks, stages.spent
    of_levels = stages.spent
    try:
        explored, rough = _explore(task, plan, stages, walks)
        of_cooling = stages.spent
        fitted, explored, founds = _propose(task, plan, stages, explored, rough)
    except Late:
        return walks, stages.spent, None, None, Status.TIME_LIMIT

    moments, largest = _moments(None, fitted, explored)
    roughest = replace(fitted, moment=largest)
    *sizes, draws = integrate.draws_for(plan, stages, roughest, is_indicator=True)
    rests = _rests(None, fitted, explored, (moments, rough.log_sizes, founds), draws)
    drawing, devices = Drawing(plan.batch, False), stages.run.limits.devices
    sampled = sample_size(len(rough.levels), task.model.dimension)
    own: Any = explored.integrand, fitted.mixture, rests, *sizes, drawing, devices, sampled
    engine = RowDraws(task.model, task.sign, *own)
    drawn = splitting.checked(stages.spread("draws", engine), task.model)
    combined = _combined(engine, drawn.details["tally"], explored, founds)
    status = drawn.pooled.status
    if is_traced(combined):
        return walks, stages.spent, combined, None, status * (status == Status.NAN_SCORE)
    first, second = int(of_levels.exact()), int(of_cooling.exact())
    costs = first, second - first, int(drawn.pooled.evaluations.exact())
    late = status * (status == Status.TIME_LIMIT)
    return walks, stages.spent, jax.device_get(combined), costs, late, fitted.mixture


def _explore(task: Task, plan: Plan, stages: Stages, walks: Result) -> tuple[Explored, Sweep]:
    """Each row's samples, stacked. A sweep that misjudges a row's size starves it, or the rest."""
    pooled, runs = (explore.plain(own.rows) for own in (walks.pooled, walks.runs))  # type: ignore[attr-defined]
    explored, rough = _with_levels(None, task.integrand, pooled, runs, walks.details["rows"])
    for turn in range(_MOST_COOLINGS):
        cooled = explore.cool(task, plan, stages, rough, f"cooling {turn}")
        explored, rough, was_off = _with_cooling(None, explored, rough, cooled.details)
        if is_traced(was_off):
            break
        is_paid = stages.allowance(1 / 6) > cooled.pooled.evaluations.exact()
        if not stages.run.setting(f"cool again {turn}", bool(was_off & is_paid)):
            break
    return explored, rough


def _sized(explored: Explored, former: Array) -> Sweep:
    """With the explorers' average for each row."""

    def log_size(explorers: tuple[Walked, ...]) -> Array:
        logs = jnp.stack([one.log_total for one in explorers])
        shares = trust(logs, jnp.stack([one.families.clip(1) for one in explorers]))
        return jax.nn.logsumexp(logs + jnp.log(shares))

    logs = jax.vmap(log_size)(explored.explorers)
    least = jnp.minimum(jnp.where(logs > -jnp.inf, logs, 0).min(), former)
    return Sweep(explored.integrand.event[1], jnp.where(logs > -jnp.inf, logs, least - _FURTHER))


@piece(light=True)
def _with_levels(_: None, rows: Any, pooled: Any, runs: Any, details: Any) -> Any:
    explored = jax.vmap(explore.with_levels, (0, 0, 1, 1))(rows, pooled, runs, details)
    return explored, _sized(explored, jnp.zeros(()))


@piece()
def _with_cooling(_: None, explored: Explored, rough: Sweep, details: Any) -> Any:
    """Also whether the size of a row that some scout has reached was off."""
    cooled, scouts = explore.cooled_walks(rough, details)
    number = sample_size(len(rough.levels), len(cooled.points))

    def on_row(row: Explored) -> Explored:
        return explore.with_walks(row, cooled.reweighed(row.integrand).thinned(number))

    explored = jax.lax.map(on_row, Explored(explored.integrand, explored.explorers[:1]))
    new = _sized(explored, rough.log_sizes)
    hit = jnp.nanmax(jnp.hstack([own.scores for own in scouts])) >= new.levels
    was_off = hit & (abs(new.log_sizes - rough.log_sizes) > _OFF)
    return replace(explored, scouts=scouts), new, was_off.any() & details["cooled"].all()


def _propose(
    task: Task, plan: Plan, stages: Stages, explored: Explored, rough: Sweep
) -> tuple[Fitted, Explored, Found]:
    """One proposal for the sweep, from the modes of a few rows."""
    searched, levels, halves = _for_fitting(None, explored, rough)
    allowance = propose.search_allowance(plan, stages, False) // len(searched)
    founds = [
        stages.single(f"search {turn}", propose.event_search(task, plan, row, allowance)[0])
        for turn, row in enumerate(searched)
    ]
    first, verdicts = _first_proposal(task.model, founds, rough.levels, levels)
    tried = propose.trials(task, plan, stages, rough, first, halves)
    if "near" in tried:
        verdicts = luck.vouched(None, verdicts, tried["near"] / len(rough.levels))
    if task.needs_level:
        explored = _gridded(None, explored, tried["scores"], tried["log_ratios"])
    return tried["fitted"], explored, verdicts


@piece(light=True)
def _for_fitting(_: None, explored: Explored, rough: Sweep) -> Any:
    """Rows that lie far apart in normal deviations, the rarest first; and samples to fit to."""
    rows, places = replace(explored, scouts=()), jnp.sqrt(-rough.log_sizes.clip(max=0))
    seen = jnp.any(jnp.hstack([one.log_weights for one in rows.explorers]) > -jnp.inf, axis=1)
    searched, gaps = [], 1e3 + places
    for _turn in range(min(_SEARCHES, len(places))):
        pick = jnp.argmax(jnp.where(seen, gaps, -1))
        searched.append(replace(take(rows, pick), scouts=explored.scouts))
        gaps = jnp.minimum(gaps, abs(places - places[pick]))

    def half(one: Walked) -> Sample:
        scores, logs = one.scores.ravel(), (one.log_weights - rough.log_sizes[:, None]).ravel()
        points = one.points.swapaxes(0, 1).reshape(-1, len(scores))
        own = points, scores, one.groups.ravel(), logs, rough.log_value(scores)
        return Walked(*own, one.error.max(), one.counts.any()).fitted_half(_FITTED_ROWS)[0]

    levels = jnp.stack([row.integrand.event[1] for row in searched])
    return searched, levels, tuple(map(half, rows.explorers))


@piece(light=True)
def _first_proposal(model: Any, founds: list[Found], levels: Array, searched: Array) -> Any:
    """Also the search's verdict on each row. It has none on a row that it was not made for.

    The scouts' law suits the rarest row, so their number lowers no row's error.
    """
    mixture, whole = of_several_levels(founds, model.rare_edges)
    vouches = whole & jnp.stack([found.saw_enough for found in founds])
    vouches &= levels[:, None] == searched
    lonely = jnp.where(vouches, jnp.stack([found.lonely for found in founds]), 1).min(1)
    hits = jnp.zeros(len(levels), jnp.int32)
    return mixture, Found(None, vouches.any(1), hits=hits, lonely=lonely)  # type: ignore[arg-type]


@piece()
def _gridded(_: None, explored: Explored, scores: Array, log_ratios: Array) -> Explored:
    rows = replace(explored, scouts=())
    grids = jax.lax.map(lambda row: propose.gridded(row, scores, log_ratios), rows)
    return replace(explored, integrand=grids)


@piece()
def _moments(_: None, fitted: Fitted, explored: Explored) -> Any:
    """Each row's second moment, and the largest that rests on a sample."""

    def moment(explorers: tuple[Walked, ...]) -> tuple[Array, Array]:
        sample = Sample.pooled([one.fitted_half(len(one.scores) // 4)[0] for one in explorers])
        return sample.second_moment(fitted.mixture.log_density(sample.points)), sample.size > 0

    moments, seen = jax.lax.map(moment, explored.explorers)
    return moments, jnp.where(seen, moments, 1).max()


@piece()
def _rests(_: None, fitted: Fitted, explored: Explored, each: Any, draws: Array) -> Rest:
    def on_row(row: Any) -> Rest:
        (moment, log_size, found), integrand, explorers = row
        return rest_of(
            Fitted(fitted.mixture, moment, log_size, fitted.far), integrand, explorers, draws, found
        )

    return jax.lax.map(on_row, (each, explored.integrand, explored.explorers))


@piece(light=True)
def _combined(engine: RowDraws, tallies: Any, explored: Explored, founds: Found) -> Any:
    def on_row(row: Any, tally: Any, explorers: Any, found: Found) -> Any:
        outcome, rows, parts, roughness = combine(row, tally, found)
        parts = replace(parts, mixture=None, latest=None)  # type: ignore[arg-type]
        return outcome, rows, parts, roughness, integrate.leader(row.rest.trusts, explorers, jnp)

    by_row = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tallies)
    return engine.each(on_row, by_row, explored.explorers, founds)
