"""Reaching 1 before 0, by branching the paths that rise strictly above each level.

Every path that only ties with a level is removed (Bréhier, Gazeau, Goudenège, Lelièvre and
Rousset, "Unbiasedness of some generalized adaptive multilevel splitting algorithms"). Each level
is fixed before the paths that face it move, from the maxima of a few scouts that do not count.
The estimate is then a martingale, so it is unbiased for any coordinate, and no path is stored.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrare.markov import curves
from jaxrare.markov.chain import Dynamics
from jaxrare.markov.derived import Timed
from jaxrare.markov.families import effective_number, family_variance
from jaxrare.markov.hitting.replay import Lineage
from jaxrare.markov.paths import Paths, reaches_one
from jaxrare.markov.starts.strata import Strata
from jaxrare.markov.starts.wide import Widened
from jaxrare.primitives.bins import sums_by_bin
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import count
from jaxrare.primitives.pytrees import put, pytree, static, take, when
from jaxrare.primitives.queue import Queue
from jaxrare.primitives.resampling import systematic
from jaxrare.primitives.streams import Seeds, as_keys, new_seeds, offset
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress

_TICKS = 64
_FEWEST_SCOUTS = 32


@pytree
class Weighed:
    """Sources of uneven weight.

    Attributes:
        scouted: The source of each scout. They are drawn by weight, so levels suit what counts.
        log_shares: The log of the mean weight that passed each level.
        firsts: The founders' states.
    """

    strata: Strata
    scouted: Int[Array, " scouts"]
    log_shares: Float[Array, " stages"]
    firsts: Any


@pytree
class BranchingState:
    """The paths that face one level.

    Attributes:
        seeds: One for the first states, then one for each stage.
        sources: Where each path sets out from.
        founders: Each path's ancestor in the first stage.
        queue: Its results are the paths that have ended, by job, and a ``Status`` or 0.
        survivors: How many paths passed each level.
        verdict: What is known to be wrong so far, as a ``Status`` or 0.
        useful: The evaluations that moved a path.
        weighed: Under a wide start, the weights of the sources.
        by_level: For the curve, the log weight of the paths that have failed, by their records.
    """

    seeds: Seeds
    stage: Int[Array, ""]
    levels: Float[Array, " stages"]
    survivors: Int[Array, " stages"]
    sources: Paths
    founders: Int[Array, " paths"]
    queue: Queue
    lineage: Lineage | None
    arrived: Bool[Array, ""]
    verdict: Int[Array, ""]
    evaluations: Counter
    useful: Counter
    weighed: Weighed | None = None
    by_level: Float[Array, " cells"] | None = None

    @property
    def log_shares(self) -> Float[Array, " stages"]:
        """The log of the share that passed each level; 0 for those that none has passed."""
        if self.weighed is not None:
            return self.weighed.log_shares
        return jnp.log(jnp.where(self.survivors > 0, self.survivors / len(self.founders), 1))

    @property
    def weights(self) -> Float[Array, " paths"]:
        """Those of the sources. Their mean is about 1."""
        logs = self.weighed.strata.log_weights if self.weighed else 0.0 * self.founders
        return jnp.exp(logs)

    @property
    def status(self) -> Array:
        """The gravest fault so far."""
        return jnp.maximum(self.verdict, self.queue.results[1])


@pytree
class BranchingPaths:
    """Estimates the probability that the coordinate reaches 1 before 0 and within the horizon.

    Attributes:
        samples: How many reactive paths to report, each at ``points`` times at most.
        reading, edges: For the curve, the user's coordinate of a state, and some levels of it.
        deadlines: For the curve against time, its times.
        widened: A wide start, to set out from.
    """

    chain: Dynamics
    coordinate: Callable[[Any], Any]
    horizon: Any
    max_steps: Any
    paths: int = static()
    lanes: int = static()
    max_levels: int = static()
    samples: int = static()
    points: int = static()
    reading: Callable[[Any], Any] | None = None
    edges: Any = None
    deadlines: Any = None
    widened: Widened | None = None
    # Starting takes no chain step.
    first_cost: ClassVar[int] = 0

    @property
    def scouts(self) -> int:
        """How many extra paths run to their end in each stage, to place the next level."""
        return max(self.paths // 16, _FEWEST_SCOUTS)

    def init(self, key: Array) -> BranchingState:
        """Independent paths, facing the level of the lowest among them."""
        seeds, index = new_seeds(key, self.max_levels + 1), jnp.arange(self.paths, dtype="int32")
        own, weighed = offset(seeds[0], index), None
        if self.widened is None:
            states = self.chain.begin(own)
        else:
            states, rarity = self.widened.first(own)
            states = (states, jnp.zeros(self.paths)) if isinstance(self.chain, Timed) else states
            strata: Any = Strata.of(rarity)
            scouted = self._scouted(seeds[0], strata)
            weighed = Weighed(strata, scouted, jnp.zeros(self.max_levels), states)
        sources = Paths.at(self.coordinate, states).recorded(self.reading)
        level = jnp.clip(sources.heights.min(), 0, 1)
        ends = take(sources, jnp.zeros(self.paths + self.scouts, jnp.int32))
        work = _Stage(self, sources, level, seeds[1], weighed)
        verdict = jnp.select(
            [(sources.heights <= 0).all(), reaches_one(sources.heights).all()],
            [Status.STARTS_AT_RETURN, Status.STARTS_IN_TARGET],
        )
        return BranchingState(
            seeds=seeds,
            stage=jnp.int32(0),
            levels=jnp.full(self.max_levels, level),
            survivors=jnp.zeros(self.max_levels, jnp.int32),
            sources=sources,
            founders=index,
            queue=Queue.idle(work, self.lanes, (ends, jnp.int32(0))),
            lineage=Lineage.empty(self.max_levels, self.paths) if self.samples else None,
            arrived=jnp.bool_(False),
            verdict=verdict.astype(jnp.int32),
            evaluations=Counter.of(),
            useful=Counter.of(),
            weighed=weighed,
            by_level=None if self.reading is None else self._by_level(sources, index, 0.0 * index),
        )

    def step(self, state: BranchingState) -> BranchingState:
        """Move the lanes for a while, and branch if every path of the stage has ended."""
        work = self._work(state)
        queue, made, useful = state.queue.run(work, _TICKS)
        state = dataclasses.replace(
            state,
            queue=queue,
            evaluations=state.evaluations.add(made),
            useful=state.useful.add(useful),
        )
        return when(queue.drained(work) & (state.status < Status.EXTINCT), self._branch, state)

    def progress(self, state: BranchingState) -> Progress:
        """Where the run stands. The next cost leaves room to replay the samples."""
        oldest = jnp.maximum(state.queue.paths.ages.max(), state.queue.results[0].ages.max())
        replay = self.samples * jnp.minimum(oldest + _TICKS, 2**30 // max(self.samples, 1))
        return Progress(
            done=state.arrived | (state.status >= Status.EXTINCT),
            evaluations=state.evaluations,
            next_cost=_TICKS * self.lanes + replay,
            fraction=state.levels.max(),
            failed=state.status == Status.NAN_SCORE,
        )

    def report(self, state: BranchingState) -> tuple[Outcome, dict[str, Any]]:
        """The estimate, the levels with the share of paths that passed each, and sample paths."""
        log_passed, weights = state.log_shares.sum(), state.weights
        shares = state.survivors / self.paths
        if state.weighed is None:
            totals = jnp.bincount(state.founders, length=self.paths) / self.paths
            mass = jnp.ones(())
        else:
            totals = sums_by_bin(weights, state.founders, self.paths) / self.paths
            shares, mass = jnp.exp(state.log_shares).clip(max=1) * (shares > 0), weights.mean()
        error, ancestors = jnp.sqrt(family_variance(totals, self.paths)), effective_number(totals)
        stopped = ~state.arrived & (state.status < Status.EXTINCT)
        hopeless = (state.status == Status.EXTINCT) | (state.status == Status.STARTS_AT_RETURN)
        details = {
            "stages": state.stage,
            "levels": state.levels,
            "stage_probabilities": shares,
            "useful_share": state.useful.as_float() / jnp.maximum(state.evaluations.as_float(), 1),
            "offender": state.queue.paths.diverged_state(),
        }
        evaluations, status = state.evaluations, state.status
        if state.weighed is not None:
            doubt, of_starts = state.weighed.strata.judged(weights, log_passed)
            status, details = jnp.maximum(status, doubt), details | of_starts
        if state.by_level is not None:
            details |= self._tables(state, weights * state.arrived)
        if state.lineage is not None:
            key = as_keys(offset(state.seeds[0], -1))
            picks = systematic(key, weights, self.samples)
            stages = jnp.where(state.arrived, state.stage, 0)
            firsts = state.weighed and state.weighed.firsts
            paths, times, made = state.lineage.replay(
                self.chain, self.coordinate, state.seeds, stages, picks, self.points, firsts
            )
            # A replay could stray only if the compiler rounded the same step in two ways.
            real = state.arrived & reaches_one(paths.heights[:, -1])
            details |= {"samples": paths.states, "weights": real.astype(float)}
            details |= {"times": times, "coordinates": paths.heights}
            evaluations = evaluations.add(made)
        outcome = Outcome(
            mantissa=state.arrived.astype(float) * mass,
            error=jnp.where(state.arrived, error, 0),
            log_scale=log_passed,
            status=jnp.where(stopped, Status.EVALUATION_LIMIT, status).astype(jnp.int32),
            evaluations=evaluations,
            degrees=jnp.maximum(ancestors - 1, 1),
            ancestors=ancestors,
            log_bound=jnp.where(state.arrived, jnp.nan, log_passed),
            bound_error=error,
            misses=jnp.where(hopeless, ancestors, 0),
        )
        return outcome, details

    def _work(self, state: BranchingState) -> "_Stage":
        level, seed = state.levels[state.stage], state.seeds[state.stage + 1]
        return _Stage(self, state.sources, level, seed, state.weighed)

    def _scouted(self, seed: Seeds, strata: Strata) -> Array:
        return systematic(as_keys(offset(seed, -2)), jnp.exp(strata.log_weights), self.scouts)

    def _by_level(self, paths: Paths, founders: Array, weights: Array) -> Array:
        assert paths.records is not None
        return curves.log_table(weights, founders, paths.records[:, None] >= self.edges)

    def _tables(self, state: BranchingState, weights: Array) -> dict[str, Array]:
        """The failures so far, and the paths that have arrived."""
        assert state.by_level is not None
        paths, log_passed = state.sources, state.log_shares.sum()
        hits = self._by_level(paths, state.founders, weights) + log_passed
        tables = {"by_level": jnp.logaddexp(state.by_level, hits)}
        if self.deadlines is not None:
            times = paths.states[1] if isinstance(self.chain, Timed) else paths.ages
            hits = curves.log_table(weights, state.founders, times[:, None] <= self.deadlines)
            misses = jax.nn.logsumexp(state.by_level.reshape(curves.GROUPS, -1), 1)
            table = (hits + log_passed).reshape(curves.GROUPS, -1).at[:, 0].set(misses)
            tables["by_time"] = table.ravel()
        return tables

    def _branch(self, state: BranchingState) -> BranchingState:
        """Copy the survivors evenly over all paths, and choose the next level."""
        work, (ends, _) = self._work(state), state.queue.results
        paths, scouts = take(ends, slice(self.paths)), take(ends, slice(self.paths, None))
        alive = work.passed(paths)
        key = as_keys(offset(work.seed, -1))
        by_level, weighed = state.by_level, state.weighed
        if by_level is not None:
            failed = self._by_level(paths, state.founders, state.weights * ~alive)
            by_level = jnp.logaddexp(by_level, failed + state.log_shares.sum())
        if weighed is None:
            parents = systematic(key, alive.astype(float), self.paths)
        else:
            boosts = weighed.strata.boosts(jnp.log(alive.astype(float)))
            logs = jnp.where(alive, weighed.strata.log_weights, -jnp.inf)
            parents = systematic(key, jax.nn.softmax(logs + boosts), self.paths)
            log_share = jnp.where(alive.any(), jax.nn.logsumexp(logs) - math.log(self.paths), 0)
            log_shares = put(weighed.log_shares, state.stage, log_share)
            strata = weighed.strata.losing(jnp.isnan(paths.heights)).copied(parents, boosts)
            weighed = Weighed(strata, self._scouted(work.seed, strata), log_shares, weighed.firsts)
        sources = take(paths, parents)
        stage, arrived = state.stage + 1, alive.any() & reaches_one(sources.heights).all()
        verdict = jnp.select(
            [~alive.any(), ~arrived & (stage == self.max_levels)],
            [Status.EXTINCT, Status.TOO_MANY_LEVELS],
        )
        level = jnp.maximum(_median_above(scouts.peaks, work.level), sources.heights.min())
        return dataclasses.replace(
            state,
            stage=stage,
            levels=put(state.levels, stage, jnp.minimum(level, 1)),
            survivors=put(state.survivors, state.stage, count(alive)),
            sources=dataclasses.replace(sources, peaks=sources.heights),
            founders=jnp.where(alive.any(), state.founders[parents], state.founders),
            queue=state.queue.reopened(state.queue.results),
            lineage=state.lineage and state.lineage.record(state.stage, parents, sources.ages),
            arrived=arrived,
            verdict=jnp.maximum(state.verdict, verdict.astype(jnp.int32)),
            weighed=weighed,
            by_level=by_level,
        )


@dataclasses.dataclass(frozen=True)
class _Stage:
    """The queue's work. Scouts go first, since theirs are the longest paths."""

    engine: BranchingPaths
    sources: Paths
    level: Array
    seed: Seeds
    weighed: Weighed | None

    def passed(self, paths: Paths) -> Array:
        in_time = paths.ages < self.engine.horizon
        return reaches_one(paths.heights) | ((paths.heights > self.level) & in_time)

    def available(self, results: tuple[Paths, Array]) -> Array:
        return jnp.where(results[1] == 0, self.engine.scouts + self.engine.paths, 0)

    def launch(self, jobs: Array) -> Paths:
        return take(self.sources, self._origins(jobs))

    def _origins(self, jobs: Array) -> Array:
        scouts, paths = self.engine.scouts, self.engine.paths
        evenly = jobs * max(paths // scouts, 1) % paths
        scouted = evenly if self.weighed is None else self.weighed.scouted[jobs]
        return jnp.where(jobs < scouts, scouted, jobs - scouts)

    def advance(self, jobs: Array, paths: Paths) -> Paths:
        seeds = offset(self.seed, self._slots(jobs), paths.ages + 1)
        engine = self.engine
        return paths.advance(engine.chain, engine.coordinate, seeds).recorded(engine.reading)

    def ended(self, jobs: Array, paths: Paths) -> Array:
        return self._decided(jobs, paths) | (paths.ages >= self.engine.max_steps)

    def collect(
        self, results: tuple[Paths, Array], jobs: Array, paths: Paths, ended: Array
    ) -> tuple[Paths, Array]:
        ends, fault = results
        is_excused = self.weighed is not None and self.weighed.strata.is_remote[self._origins(jobs)]
        faults = jnp.select(
            [
                ~ended | (is_excused & jnp.isnan(paths.heights)),
                jnp.isnan(paths.heights),
                ~self._decided(jobs, paths),
            ],
            [Status.OK, Status.NAN_SCORE, Status.PATH_CUT_OFF],
        )
        ends = put(ends, jnp.where(ended, self._slots(jobs), len(ends.ages)), paths)
        return ends, jnp.maximum(fault, faults.max().astype(jnp.int32))

    def _slots(self, jobs: Array) -> Array:
        """Paths keep their own index, and scouts come after them."""
        scouts = self.engine.scouts
        return jnp.where(jobs < scouts, jobs + self.engine.paths, jobs - scouts)

    def _decided(self, jobs: Array, paths: Paths) -> Array:
        going = (
            (paths.heights > 0) & ~reaches_one(paths.heights) & (paths.ages < self.engine.horizon)
        )
        return ~going | ((jobs >= self.engine.scouts) & self.passed(paths))


def _median_above(peaks: Array, level: Array) -> Array:
    """The median of the peaks above the level; the level itself if there are none."""
    peaks = jnp.nan_to_num(peaks, nan=-jnp.inf)
    above = count(peaks > level)
    median = jax.lax.top_k(peaks, len(peaks))[0][above // 2]
    return jnp.where(above > 0, median, level)
