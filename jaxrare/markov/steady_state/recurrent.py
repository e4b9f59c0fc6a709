"""Recurrent multilevel splitting: the rate of cycles, times the time in the event per cycle.

After Bisewski, Crommelin and Mandjes, "Rare event simulation for steady-state probabilities via
recurrency cycles", whose equations the numbers refer to.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrare.markov.chain import Dynamics
from jaxrare.markov.derived import Clock
from jaxrare.markov.families import effective_number, family_variance
from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.steady_state.cycles import CycleRun, Cycles
from jaxrare.markov.steady_state.origins import compare_origins
from jaxrare.markov.steady_state.stages import (
    SUBLEVELS,
    Entrances,
    Stage,
    StageTotals,
    sublevels_between,
)
from jaxrare.primitives.bins import sums_by_bin
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.loops import repeat_while
from jaxrare.primitives.pytrees import choose, put, pytree, static, take, when
from jaxrare.primitives.queue import Queue
from jaxrare.primitives.streams import Seeds, as_keys, new_seeds, offset
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress

MOST_LEVELS = 128
# The paths of a stage are counted in int32, with room for the lanes that ask for one more.
MOST_PATHS = 2**31 - 2**20
_TICKS = 128
# Beyond these, the origins of high cycles differ from the rest, and the check (5.7) fails.
_MOST_SHIFT = 0.7
_MOST_EXCESS = 2.0


@pytree
class Design:
    """Everything that pilots decide. It is all arrays, so a new design does not compile again.

    Attributes:
        batch_steps: The steps of each copy after its burn-in.
        stride: One cycle origin in this many is kept.
        roots: How many origins are drawn to start the first stage from.
        stages: The number of levels. Stage ``stages`` counts the time in the event.
        levels: The recurrency level, then the levels up to the threshold, which pads the rest.
        factors: How many paths each source of each stage starts.
        enough: A stage starts no more paths once this many have succeeded. Only pilots stop so.
        worths: Some heights, and minus the log of the pilot's chance of rising to each. Designs
            from released checkpoints have none.
    """

    burn_in: Any
    batch_steps: Any
    stride: Any
    roots: Any
    stages: Any
    levels: Any
    factors: Any
    enough: Any
    worths: Any = None


@pytree
class RecurrentState:
    """A run, which is in stage -1 while it counts cycles.

    Attributes:
        owners: The copy that each root comes from.
        size: How many of the ``sources`` are real.
        started: The paths of each stage.
        reached: How many of them rose to each of its sublevels.
        times: With a clock, the time that each copy has run since its burn-in.
        overshoots: For each stage, the mean square over the squared mean of what the heights of its
            successes are worth.
        by_level: For the curve, the log of the weighted time of the stages that have ended.
    """

    seeds: Seeds
    stage: Int[Array, ""]
    cycles: Cycles
    owners: Int[Array, " capacity"]
    sources: Entrances
    size: Int[Array, ""]
    queue: Queue
    started: Int[Array, " stages"]
    reached: Int[Array, "stages sublevels"]
    verdict: Int[Array, ""]
    evaluations: Counter
    useful: Counter
    times: Float[Array, " copies"] | None
    overshoots: Float[Array, " stages"] | None
    by_level: Float[Array, " cells"] | None = None

    @property
    def fault(self) -> Array:
        """The ``Status`` that has cut the run short, or 0."""
        diverged = jnp.where(jnp.isnan(self.cycles.paths.heights).any(), Status.NAN_SCORE, 0)
        return jnp.maximum(jnp.maximum(self.verdict, self.queue.results.fault), diverged)


@pytree
class RecurrentSplitting:
    """Estimates the share of time that the coordinate spends at or above the last level.

    Attributes:
        reading, edges: For the curve, the user's coordinate and some levels of it.
    """

    chain: Dynamics
    coordinate: Callable[[Any], Any]
    design: Design
    max_steps: Any
    copies: int = static()
    lanes: int = static()
    capacity: int = static()
    clock: Clock | None = None
    reading: Callable[[Any], Any] | None = None
    edges: Any = None
    # Starting takes no chain step.
    first_cost: ClassVar[int] = 0

    def init(self, key: Array) -> RecurrentState:
        """Copies of the chain at their first states, and idle lanes."""
        seeds = new_seeds(key, MOST_LEVELS + 2)
        cycles = self._cycle_run(seeds).begin(self.copies, self.capacity)
        room = Entrances(cycles.origins.states, cycles.origins.heights, cycles.owners)
        stage, size = jnp.int32(-1), jnp.int32(0)
        work = self._stage(seeds, stage, room, size, cycles.owners)
        totals = StageTotals.empty(room, self.edges is not None)
        return RecurrentState(
            seeds=seeds,
            stage=stage,
            cycles=cycles,
            owners=cycles.owners,
            sources=room,
            size=size,
            queue=Queue.idle(work, self.lanes, totals),
            started=jnp.zeros(MOST_LEVELS + 1, jnp.int32),
            reached=jnp.zeros((MOST_LEVELS + 1, SUBLEVELS), jnp.int32),
            verdict=jnp.int32(0),
            evaluations=Counter.of(),
            useful=Counter.of(),
            times=None if self.clock is None else jnp.zeros(self.copies),
            overshoots=None if self.design.worths is None else jnp.ones(MOST_LEVELS + 1),
            by_level=jax.tree.map(jnp.log, totals.by_level),
        )

    def step(self, state: RecurrentState) -> RecurrentState:
        """Count cycles or move the lanes for a while, and go on to the next stage if it is due."""
        left = self.design.burn_in + self.design.batch_steps - state.cycles.age
        ticks = jnp.minimum(left, _TICKS)
        cycles, times = self._count_cycles(state, ticks)
        work = self._stage(state.seeds, state.stage, state.sources, state.size, state.owners)
        queue, made, useful = state.queue.run(work, _TICKS)
        state = dataclasses.replace(
            state,
            cycles=cycles,
            queue=queue,
            times=times,
            evaluations=state.evaluations.add(made + ticks * self.copies),
            useful=state.useful.add(useful + ticks * self.copies),
        )
        due = (left == ticks) & queue.drained(work) & (state.fault == 0)
        state = when(due & (state.stage >= 0), self._next_stage, state)
        return when(due & (state.stage < 0), self._draw_roots, state)

    def progress(self, state: RecurrentState) -> Progress:
        """Where the run stands."""
        return Progress(
            done=(state.stage > self.design.stages) | (state.fault != 0),
            evaluations=state.evaluations,
            next_cost=_TICKS * jnp.where(state.stage < 0, self.copies, self.lanes),
            fraction=(state.stage + 1) / (self.design.stages + 2),
            failed=state.fault == Status.NAN_SCORE,
        )

    def report(self, state: RecurrentState) -> tuple[Outcome, dict[str, Any]]:
        """The estimate (2.5) and the diagnostics.

        Each copy, with the roots that come from it, is an independent estimate. Their spread
        includes the error from having finitely many origins, which the sum (5.7) leaves out.
        """
        design, cycles, totals = self.design, state.cycles, state.queue.results
        finished = (state.stage > design.stages) & (state.fault == 0)
        visits = jnp.where(finished, totals.visits, 0)
        times = jnp.full(self.copies, design.batch_steps, float)
        times = times if state.times is None else state.times
        # A copy that ran for longer is expected to have more of everything.
        rates, longer = cycles.returns / times.mean(), times / times.mean() - 1
        log_paths = jnp.log(design.roots) + self._log_factors(state).sum()
        by_copy = sums_by_bin(visits, state.owners, self.copies)
        variance = family_variance(by_copy - longer * by_copy.mean(), self.copies)
        ancestors = effective_number(by_copy)
        rate_variance = family_variance(rates - longer * rates.mean(), self.copies)
        rate_error = jnp.sqrt(rate_variance) / rates.sum()
        time_error = jnp.sqrt(family_variance(visits, design.roots)) / visits.sum()
        # Roots fall unevenly on the copies, which shows if they all score about the same.
        expected = rate_error**2 + time_error**2 + 1 / design.roots
        excess = variance / visits.sum() ** 2 / expected
        origins = compare_origins(cycles.origins.states, cycles.peaks, cycles.kept)
        # Among common states a learnt coordinate is nearly flat, so its top cycles mean nothing.
        shifted = (origins["origin_shift"] > _MOST_SHIFT) & (
            not isinstance(self.coordinate, Learnt)
        )
        status = jnp.select(
            [state.fault != 0, ~finished, shifted, excess > _MOST_EXCESS],
            [state.fault, Status.EVALUATION_LIMIT, Status.ORIGIN_DEPENDENCE, Status.FEW_ORIGINS],
        )
        outcome = Outcome(
            mantissa=rates.mean() * visits.sum(),
            error=rates.mean() * jnp.sqrt(variance),
            log_scale=-log_paths,
            status=status.astype(jnp.int32),
            evaluations=state.evaluations,
            degrees=jnp.maximum(ancestors - 1, 1),
            ancestors=ancestors,
            log_bound=jnp.where(finished, jnp.nan, 0),
        )
        in_event = state.started[design.stages]
        stay = visits.sum() / in_event
        details = origins | {
            "cycle_rate": rates.mean(),
            "cycle_rate_error": rate_error,
            "time_error": time_error,
            "variance_ratio": excess,
            "stay": stay,
            "stay_spread": jnp.sqrt(jnp.maximum(totals.squares / in_event / stay**2 - 1, 0)),
            "sublevels": sublevels_between(design.levels[:-1], design.levels[1:]),
            "reached": state.reached[:-1] / state.started[:-1, None],
            "overshoots": state.overshoots,
            "useful_share": state.useful.as_float() / state.evaluations.as_float(),
            "offender": choose(
                state.stage < 0,
                cycles.paths.diverged_state(),
                state.queue.paths.paths.diverged_state(),
            ),
        }
        return outcome, details | ({} if self.edges is None else {"by_level": state.by_level})

    def _log_factors(self, state: RecurrentState) -> Array:
        sources = jnp.append(self.design.roots, state.reached[:-1, -1])
        return jnp.log(_fitting(self.design.factors, sources))

    def _count_cycles(self, state: RecurrentState, ticks: Array) -> tuple[Cycles, Any]:
        run = self._cycle_run(state.seeds)

        def tick(carry: tuple[Array, Cycles, Any]) -> tuple[Array, Cycles, Any]:
            left, cycles, times = carry
            cycles = run.tick(cycles, left > 0)
            if self.clock is not None:
                waits = self.clock.durations(cycles.paths.states)
                times += jnp.where((left > 0) & (cycles.paths.ages > run.burn_in), waits, 0)
            return left - 1, cycles, times

        # Summing each batch of ticks apart keeps float32 accurate over a long run.
        first = ticks, state.cycles, jax.tree.map(jnp.zeros_like, state.times)
        _, cycles, times = repeat_while(lambda carry: carry[0] > 0, tick, first)
        return cycles, jax.tree.map(jnp.add, state.times, times)

    def _cycle_run(self, seeds: Seeds) -> CycleRun:
        design = self.design
        return CycleRun(
            self.chain, self.coordinate, seeds[0], design.levels[0], design.burn_in, design.stride
        )

    def _stage(
        self, seeds: Seeds, stage: Array, sources: Entrances, size: Array, owners: Array
    ) -> Stage:
        design, levels = self.design, self.design.levels
        return Stage(
            chain=self.chain,
            coordinate=self.coordinate,
            seed=seeds[stage + 1],
            sources=sources,
            size=size,
            factor=_fitting(design.factors[stage], size),
            sublevels=sublevels_between(levels[stage], levels[stage + 1]),
            last=stage == design.stages,
            enough=design.enough,
            recurrency_level=levels[0],
            threshold=levels[-1],
            max_steps=self.max_steps,
            clock=self.clock,
            reading=self.reading,
            edges=self.edges,
            owners=owners,
        )

    def _draw_roots(self, state: RecurrentState) -> RecurrentState:
        cycles, key = state.cycles, as_keys(offset(state.seeds[0], -2))
        picks = jax.random.randint(key, (self.capacity,), 0, cycles.kept, jnp.int32)
        roots = take(cycles.origins, picks)
        return dataclasses.replace(
            state,
            stage=jnp.int32(0),
            owners=cycles.owners[picks],
            sources=Entrances(
                roots.states, roots.heights, jnp.arange(self.capacity, dtype="int32")
            ),
            size=jnp.asarray(self.design.roots),
            verdict=self._verdict(cycles.kept, if_none=Status.NO_RETURN),
        )

    def _next_stage(self, state: RecurrentState) -> RecurrentState:
        totals, last = state.queue.results, state.stage == self.design.stages
        fresh = StageTotals.empty(totals.entrances, self.edges is not None)
        log_copies = self._log_factors(state).cumsum()[state.stage]
        return dataclasses.replace(
            state,
            stage=state.stage + 1,
            sources=totals.entrances,
            size=totals.successes,
            queue=state.queue.reopened(choose(last, totals, fresh)),
            started=put(state.started, state.stage, state.queue.started),
            reached=put(state.reached, state.stage, totals.reached),
            verdict=jnp.where(last, 0, self._verdict(totals.successes, if_none=Status.EXTINCT)),
            overshoots=jax.tree.map(
                lambda all: all.at[state.stage].set(self._overshoot(totals)), state.overshoots
            ),
            by_level=jax.tree.map(
                lambda logs, times: jnp.logaddexp(logs, jnp.log(times) - log_copies),
                state.by_level,
                totals.by_level,
            ),
        )

    def _overshoot(self, totals: StageTotals) -> Array:
        real = jnp.arange(self.capacity) < totals.successes
        logs = jnp.interp(totals.entrances.heights, *self.design.worths)
        shares = jax.nn.softmax(logs, where=real)
        return totals.successes * (shares**2).sum()

    def _verdict(self, stored: Array, if_none: Status) -> Array:
        faults = [stored == 0, stored > self.capacity]
        return jnp.select(faults, [if_none, Status.BUFFER_FULL]).astype(jnp.int32)


def _fitting(factors: Any, sources: Array) -> Array:
    """A factor that follows the number of sources leaves the estimate unbiased."""
    return jnp.minimum(factors, MOST_PATHS // jnp.maximum(sources, 1))
