"""A moving population: remove the lowest walks, and refill their slots from the survivors.

One step draws one batch. When the population is full, the step first picks the next level. Each
survivor then starts a chain, and every state of that chain fills a vacancy, so no draw is wasted.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.models.model import Model, is_external
from jaxrare.models.outline import Outline
from jaxrare.models.probe import scores_of
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import grouped, ranks, spread, sums
from jaxrare.primitives.ordering import kth_lowest, successor
from jaxrare.primitives.pytrees import choose, is_own, put, pytree, static, take, when
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress, can_step, steps_within
from jaxrare.runtime.pieces import piece
from jaxrare.walks import crossing as crossings
from jaxrare.walks import ties
from jaxrare.walks.estimators import EventCounts
from jaxrare.walks.population_state import Crossing, PopulationState, Refill
from jaxrare.walks.record import Generation, Goal, Snapshot, Volume, Walks
from jaxrare.walks.samplers.protocol import Draws, Sampler, Target, verdict_after

RUNNING = Status.EVALUATION_LIMIT
# Chains count as stalled when fewer of their draws than this differ from the one before.
_LEAST_MOVED, _ENOUGH_DRAWS = 0.02, 64
# The stream of the first key that no model draws from.
_STOP_STREAM = 2**20
# For a bound, this many MCMC draws on a plateau count as one independent trial.
_DRAWS_A_TRIAL = 16
_ROUNDS_AHEAD = 6
# A burn-in spreads what has been spent over this many more rounds, up to this many batches each.
_USUAL_ROUNDS, _MOST_BURN_IN, _PAST_THE_BULK = 16, 16, 1e-2


@pytree
class Population:
    """The engine behind probabilities, quantiles, counts, means and evidence.

    Attributes:
        sign: -1 to walk down the score.
        batch: The level is the ``batch``-th lowest score, unless ``levels`` are given.
        lanes: The chains that run side by side.
        moves: The sampler's moves for each draw.
        patience: The most draws spent on leaving one plateau.
        max_depth: The run ends where the log-probability falls below minus this.
        count_events: Count each walk's events. It needs a non-strict rule and ``batch=1``.
    """

    model: ScoredModel
    sampler: Sampler
    goal: Goal
    sign: Any
    patience: Any
    max_depth: Any
    levels: Any
    walks: int = static()
    batch: int = static()
    lanes: int = static()
    moves: int = static()
    ties: str = static()
    count_events: bool = static(default=False)

    @property
    def first_cost(self) -> int:
        """The evaluations that ``init`` makes."""
        return self.walks

    @property
    def _in_batches(self) -> bool:
        return isinstance(self.model, Model) and self.batch > 1

    @property
    def brief(self) -> bool:
        """A moderate population that moves in batches. A formula's sweeps need the best code."""
        return self._in_batches and self.walks <= 2**17

    @property
    def splits(self) -> bool:
        """Only a brief run gains by it."""
        return self.brief and not self.needs_model

    @property
    def is_long(self) -> bool:
        """Walks with no event to reach go on until the rest of the tail is negligible."""
        return getattr(self.goal, "is_long", False)

    @property
    def needs_model(self) -> bool:
        """A user's sampler may ask the model for anything when it is tuned."""
        return not is_own(self.sampler)

    def init(self, key: Array) -> PopulationState:
        """Independent draws from the model's own law."""
        key, draw_key, states = self._first_states(key)
        scores = scores_of(self.model, self.sign, states)
        return self._first_state(key, draw_key, states, scores)

    @piece()
    def _first_states(self, key: Array) -> tuple[Array, Array, Any]:
        key, draw_key = noise.split(key, 2)
        return key, draw_key, self.model.sample(draw_key, self.walks)

    @piece(light=True)
    def _first_state(
        self, key: Array, draw_key: Array, states: Any, scores: Array
    ) -> PopulationState:
        slots = jnp.arange(self.walks, dtype=jnp.int32)
        walks = Walks(states, scores, slots, jnp.full(self.walks, jnp.nan, scores.dtype))
        lanes = jax.tree.map(
            lambda leaf: jnp.zeros_like(leaf, shape=(self.lanes, *leaf.shape[1:])), walks
        )
        none, no, volume = jnp.int32(0), jnp.bool_(False), Volume.start(self.walks)
        lowest, zero, size = (
            jnp.array(-jnp.inf, float),
            jnp.zeros_like(slots),
            jnp.int32(self.walks),
        )
        generation = Generation(walks, lowest, volume, no, jnp.asarray(self.patience, jnp.int32))
        return PopulationState(
            key=key,
            walks=walks,
            fill=Refill(lanes, slots, none, no, no, none, none),
            crossing=Crossing(lowest, lowest, size, volume.influences, size, size, no, zero),
            volume=volume,
            tuning=self.sampler.init(Draws.at(lanes.states, lanes.scores)),
            tally=self.goal.init(
                generation, -jnp.log(noise.uniform(draw_key, (), stream=_STOP_STREAM))
            ),
            event_counts=EventCounts(zero, zero, zero, *jnp.zeros(2))
            if self.count_events
            else None,
            verdict=jnp.where(jnp.isnan(scores).any(), Status.NAN_SCORE, RUNNING).astype(jnp.int32),
            evaluations=Counter.of().add(self.walks),
        )

    def step(self, state: PopulationState) -> PopulationState:
        """Draw one batch, after moving on to the next task if the last one is complete."""
        turning = (state.verdict == RUNNING) & ~state.fill.open
        state = when(turning, self._turn, state)
        return when(state.verdict == RUNNING, self._draw, state)

    def stride(self, state: PopulationState, steps: Any, budget: Counter) -> tuple[Any, Array]:
        """A few rounds, and the steps left. The host hands them out while the first are run."""
        # An outside score is slow anyway, so nothing waits in a queue behind it.
        for _ in range(1 if is_external(self.model) else _ROUNDS_AHEAD):
            state, steps = self._refill(self._turn_if_due(state, steps, budget), steps, budget)
        return state, steps

    @piece(hot=True, donates=True)
    def _turn_if_due(self, state: PopulationState, steps: Array, budget: Counter) -> Any:
        due = ~state.fill.open & (steps > 0) & can_step(self, state, budget)
        return when(due, self._turn, state)

    @piece(shared=False, hot=True, donates=True)
    def _refill(self, state: PopulationState, steps: Array, budget: Counter) -> tuple[Any, Array]:
        state, taken = steps_within(
            self._draw, lambda s: s.fill.open & can_step(self, s, budget), state, steps
        )
        return state, steps - taken

    def progress(self, state: PopulationState) -> Progress:
        """Where the run stands."""
        return Progress(
            done=state.verdict != RUNNING,
            evaluations=state.evaluations,
            next_cost=min(self.lanes * self.moves * self.sampler.cost, 2**31 - 1),
            fraction=state.tally.fraction,
            failed=state.verdict == Status.NAN_SCORE,
        )

    def report(self, state: PopulationState) -> tuple[Outcome, Any]:
        """The goal's report, with the counts of events and the state that gave a NaN."""
        crossing, lanes = state.crossing, state.fill.lanes
        interrupted = state.fill.streaming & (state.verdict == RUNNING)
        volume = choose(interrupted, crossings.so_far(crossing, state.volume), state.volume)
        streamed = (crossing.trials - crossing.reached) / (
            1 if self.sampler.exact else _DRAWS_A_TRIAL
        )
        independent = self.sampler.exact | (volume.rounds <= 1)
        misses = jnp.maximum(crossing.reached / jnp.where(independent, 1, _DRAWS_A_TRIAL), 1)
        snapshot = Snapshot(
            walks=state.walks,
            alive=state.walks.scores >= crossing.least_passing,
            order=state.fill.order,
            volume=volume,
            status=state.verdict,
            misses=jnp.where(crossing.escaped == 0, misses + streamed, 0),
            evaluations=state.evaluations,
            exact=self.sampler.exact,
        )
        outcome, details = self.goal.report(state.tally, snapshot)
        # An integral ends on the top of its score, where walks crowd and hold next to nothing.
        if isinstance(self.model, Model | Outline):
            coarse = self.model.crowded(state.walks.states) & ~jnp.isnan(self.goal.floor)
            doubt = jnp.where(coarse, Status.COARSE_INPUT, Status.OK)
            outcome = replace(outcome, status=jnp.maximum(outcome.status, doubt))
        # A NaN is in a lane, or else in the first population.
        suspects = [take(w.states, jnp.argmax(jnp.isnan(w.scores))) for w in (lanes, state.walks)]
        offender = choose(state.fill.draws > 0, *suspects)
        return outcome, details | {"offender": offender, "event_counts": state.event_counts}

    def _turn(self, state: PopulationState) -> PopulationState:
        """End a fill, and set up the next: a stream on a level, or a refill above it."""
        keys, was_streaming = noise.split(state.key, 4)[1:], state.fill.streaming
        state = when(~was_streaming, self._choose_level, state)
        stream = ~was_streaming & ~state.tally.done & self._wants_escapes(state)
        state = when(~stream, partial(self._pass_level, keys[0]), state)
        return self._seed_lanes(keys[1:], state, stream)

    def _choose_level(self, state: PopulationState) -> PopulationState:
        scores, fill = state.walks.scores, state.fill
        if self.levels is None:
            level = kth_lowest(scores, self.batch)
        else:
            level = jnp.append(self.levels, jnp.inf)[state.volume.rounds]
        stalled = (fill.draws >= _ENOUGH_DRAWS) & (fill.moved < _LEAST_MOVED * fill.draws)
        generation = Generation(
            state.walks,
            level,
            state.volume,
            stalled & (not self.sampler.exact),
            jnp.asarray(self.patience, jnp.int32),
        )
        tally = self.goal.absorb(state.tally, generation)
        least_passing = jnp.fmin(successor(level), self.goal.floor)
        crossing, volume = crossings.begin(
            state.walks, state.volume, jnp.fmin(level, least_passing), least_passing
        )
        return replace(state, tally=tally, crossing=crossing, volume=volume)

    def _quota(self, state: PopulationState) -> Array:
        crossing, survivors = state.crossing, self.walks - self.batch
        return ties.quota(self.ties, survivors, crossing.reached, crossing.trials, self.walks)

    def _wants_escapes(self, state: PopulationState) -> Array:
        crossing = state.crossing
        waiting = crossing.trials - crossing.reached < state.tally.patience
        return (
            (crossing.escaped < self._quota(state)) & waiting & ~jnp.isnan(crossing.least_passing)
        )

    def _pass_level(self, key: Array, state: PopulationState) -> PopulationState:
        records, event_counts = None, state.event_counts
        if event_counts is not None or self.ties == "pure_poisson":
            visits = crossings.visits(state.crossing, state.volume.ties)
            records = ties.count_records(key, visits)
            if event_counts is not None:
                slots = jnp.roll(state.fill.order, state.volume.ties - state.crossing.reached)
                event_counts = crossings.enter(event_counts, slots, visits, records)
        volume = crossings.finish(state, records if self.ties == "pure_poisson" else None)
        # A goal without an event can be complete even though nothing is above its last level.
        died = (state.crossing.escaped == 0) & ~(state.tally.done & jnp.isnan(self.goal.floor))
        too_deep = (volume.log_tail < -self.max_depth) | (volume.rounds == 2**31 - 1)
        verdict = jnp.where(
            state.tally.done, Status.OK, jnp.where(too_deep, Status.TOO_DEEP, RUNNING)
        )
        verdict = jnp.where(
            died, Status.EXTINCT if self.ties == "strict" else Status.NOT_REACHED, verdict
        )
        return replace(
            state, volume=volume, event_counts=event_counts, verdict=verdict.astype(jnp.int32)
        )

    def _seed_lanes(self, keys: Array, state: PopulationState, stream: Array) -> PopulationState:
        """Start the chains from walks that have the law that they must keep."""
        crossing, scores = state.crossing, state.walks.scores
        passed = scores >= crossing.least_passing
        order = grouped(passed, ~passed & (scores >= crossing.level))
        parents = jnp.where(stream, crossing.reached, crossing.escaped)
        lanes = take(state.walks, order[spread(keys[0], parents, self.lanes)])
        if self.sampler.exact:
            # An exact draw owes nothing to its parent.
            lanes = replace(lanes, families=spread(keys[1], jnp.int32(self.walks), self.lanes))
        # Small batches pool their draws until there are enough to judge.
        young = state.fill.draws < _ENOUGH_DRAWS
        draws, moved = young * state.fill.draws, young * state.fill.moved
        fill = Refill(lanes, order, crossing.escaped, stream, jnp.bool_(True), draws, moved)
        state = replace(state, fill=fill)
        target = self._target(state, jnp.ones(self.lanes, bool))
        tuning = self.sampler.tune(target, Draws.at(lanes.states, lanes.scores), state.tuning)
        return replace(state, tuning=tuning)

    def _target(self, state: PopulationState, active: Array) -> Target:
        level = jnp.where(state.fill.streaming, state.crossing.level, state.crossing.least_passing)
        # Under vmap this code also runs for populations that have ended.
        active &= state.verdict == RUNNING
        return Target(self.model, self.sign, level, active, state.fill.lanes.families % 2 == 1)

    def _burn_in(self, state: PopulationState) -> Array:
        """The draws that a refill discards: none, unless a plateau has cost many rounds' worth.

        The few walks that left it are then dear, and the constraint that made it slows their
        mixing. With ordered parameters, their families would fall from 80 to 3.
        """
        draws = state.evaluations.as_float() / (self.moves * self.sampler.cost)
        each_round = draws / (state.volume.rounds + _USUAL_ROUNDS)
        matters = state.tally.remainder > _PAST_THE_BULK
        return matters * jnp.minimum(each_round - self.batch, _MOST_BURN_IN * self.batch)

    def _draw(self, state: PopulationState) -> PopulationState:
        """Advance the chains, and put the draws that pass the level into vacancies."""
        keys, fill, crossing = noise.split(state.key, 4 + self.moves), state.fill, state.crossing
        wanted = jnp.where(fill.streaming, self._quota(state), self.walks) - fill.filled
        lane = jnp.arange(self.lanes, dtype=jnp.int32)
        target = self._target(state, fill.streaming | (lane < wanted))

        def move(index: Array, carry: tuple[Draws, Any]) -> tuple[Draws, Any]:
            return self.sampler.move(keys[4 + index], target, *carry)

        start = Draws.at(fill.lanes.states, fill.lanes.scores)
        draws, tuning = jax.lax.fori_loop(0, self.moves, move, (start, state.tuning))
        births = jnp.full(self.lanes, crossing.level)
        lanes = Walks(draws.states, draws.scores, fill.lanes.families, births)

        passed = target.active & (draws.scores >= crossing.least_passing)
        if getattr(self.goal, "exponential", False) and not self.sampler.exact and self._in_batches:
            passed &= fill.streaming | (fill.draws >= self._burn_in(state))
        rank = ranks(passed)
        kept = passed & (rank < wanted)
        turns = jnp.where(kept, fill.filled + rank, self.walks)
        slots = fill.order.at[turns].get(mode="fill", fill_value=self.walks)
        # Trials after the last escape that was needed do not count.
        arrived, used, drawn, moved, spent = sums(
            kept,
            rank < wanted,
            target.active,
            target.active & (draws.accepted > 0),
            draws.evaluations,
        )
        complete = arrived == wanted
        if self.count_events or self.ties == "pure_poisson":
            number = turns - crossing.reached + state.volume.ties
            arrivals = put(
                crossing.arrivals, jnp.where(kept, number, self.walks), crossing.trials + lane + 1
            )
            crossing = replace(crossing, arrivals=arrivals)
        crossing = replace(
            crossing,
            trials=crossing.trials + fill.streaming * used,
            escaped=crossing.escaped + fill.streaming * arrived,
            ended_on_escape=fill.streaming & complete,
        )
        state = replace(state, key=keys[0], crossing=crossing)
        return replace(
            state,
            walks=put(state.walks, slots, lanes),
            fill=replace(
                fill,
                lanes=lanes,
                filled=fill.filled + arrived,
                open=~complete & (~fill.streaming | self._wants_escapes(state)),
                draws=fill.draws + drawn,
                moved=fill.moved + moved,
            ),
            tuning=tuning,
            verdict=verdict_after(self.sampler, target, draws, state.verdict),
            evaluations=state.evaluations.add(spent),
        )
