"""A moving population: remove the lowest walks, and refill their slots from the survivors.

One step draws one batch. When the population is full, the step first picks the next level. Each
survivor then starts a chain, and every state of that chain fills a vacancy, so no draw is wasted.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.engines import crossing as crossings
from jaxrare.engines import ties
from jaxrare.engines.population_state import Fill, PopulationState
from jaxrare.engines.protocol import Progress
from jaxrare.estimators.outcome import Outcome
from jaxrare.estimators.record import Descent, Goal, Standing, Survey, Walks
from jaxrare.estimators.walks import Ledger
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import count, positions, ranks, spread
from jaxrare.primitives.ordering import kth_lowest, successor
from jaxrare.primitives.pytrees import choose, put, pytree, static, take, when
from jaxrare.samplers.protocol import Draws, Sampler, Target, verdict_after
from jaxrare.status import Status

RUNNING = Status.EVALUATION_LIMIT
# Chains count as stalled when fewer of their draws than this differ from the one before.
_LEAST_MOVED = 0.02
# For a bound, this many MCMC draws on a plateau count as one independent trial.
_DRAWS_A_TRIAL = 16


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
        keep_ledger: Count each walk's events. It needs a non-strict rule and ``batch=1``.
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
    keep_ledger: bool = static(default=False)

    @property
    def first_cost(self) -> int:
        """The evaluations that ``init`` makes."""
        return self.walks

    def init(self, key: Array) -> PopulationState:
        """Independent draws from the model's own law."""
        key, draw_key, luck_key = jax.random.split(key, 3)
        states = self.model.sample(draw_key, self.walks)
        everyone = jnp.ones(self.walks, bool)
        scores = Target(self.model, self.sign, -jnp.inf, everyone, everyone).score(states, everyone)
        slots = jnp.arange(self.walks, dtype=jnp.int32)
        walks = Walks(states, scores, slots, jnp.full(self.walks, jnp.nan, scores.dtype))
        # A lane holds the first NaN, if there is one, for the report.
        lanes = take(walks, jnp.full(self.lanes, jnp.argmax(jnp.isnan(scores))))
        none, no, descent = jnp.int32(0), jnp.bool_(False), Descent.start(self.walks)
        lowest, zero = descent.log_tail - jnp.inf, jnp.zeros_like(slots)
        survey = Survey(walks, lowest, descent, no, jnp.asarray(self.patience, jnp.int32))
        return PopulationState(
            key=key,
            walks=walks,
            fill=Fill(lanes, slots, none, no, no, none, none),
            crossing=crossings.begin(walks, descent, lowest, lowest)[0],
            descent=descent,
            tuning=self.sampler.init(Draws.at(lanes.states, lanes.scores)),
            tally=self.goal.init(survey, jax.random.exponential(luck_key)),
            ledger=Ledger(zero, zero, zero, *jnp.zeros(2)) if self.keep_ledger else None,
            verdict=jnp.where(jnp.isnan(scores).any(), Status.NAN_SCORE, RUNNING).astype(jnp.int32),
            evaluations=Counter.of().add(self.walks),
        )

    def step(self, state: PopulationState) -> PopulationState:
        """Draw one batch, after moving on to the next task if the last one is complete."""
        state = when((state.verdict == RUNNING) & ~state.fill.open, self._turn, state)
        return when(state.verdict == RUNNING, self._draw, state)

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
        """The goal's report, with the ledger and the state that gave a NaN."""
        crossing, lanes = state.crossing, state.fill.lanes
        # A stream that a limit interrupted still gives an estimate, from its trials so far.
        interrupted = state.fill.streaming & (state.verdict == RUNNING)
        descent = choose(interrupted, crossings.finish(state, None), state.descent)
        streamed = (crossing.trials - crossing.reached) / (
            1 if self.sampler.exact else _DRAWS_A_TRIAL
        )
        independent = self.sampler.exact | (descent.rounds <= 1)
        misses = jnp.maximum(crossing.reached / jnp.where(independent, 1, _DRAWS_A_TRIAL), 1)
        standing = Standing(
            walks=state.walks,
            alive=state.walks.scores >= crossing.bar,
            descent=descent,
            status=state.verdict,
            misses=jnp.where(crossing.escaped == 0, misses + streamed, 0),
            evaluations=state.evaluations,
            exact=self.sampler.exact,
        )
        outcome, details = self.goal.report(state.tally, standing)
        offender = take(lanes.states, jnp.argmax(jnp.isnan(lanes.scores)))
        return outcome, details | {"offender": offender, "ledger": state.ledger}

    def _turn(self, state: PopulationState) -> PopulationState:
        """End a fill, and set up the next: a stream on a level, or a refill above it."""
        key, mark_key, seed_key = jax.random.split(state.key, 3)
        was_streaming = state.fill.streaming
        state = when(~was_streaming, self._choose_level, replace(state, key=key))
        stream = ~was_streaming & ~state.tally.done & self._wants_escapes(state)
        state = when(~stream, lambda state: self._pass_level(mark_key, state), state)
        return self._seed_lanes(seed_key, state, stream)

    def _choose_level(self, state: PopulationState) -> PopulationState:
        scores, fill = state.walks.scores, state.fill
        if self.levels is None:
            level = kth_lowest(scores, self.batch)
        else:
            level = jnp.append(self.levels, jnp.inf)[state.descent.rounds]
        stalled = (fill.draws >= 64) & (fill.moved < _LEAST_MOVED * fill.draws)
        survey = Survey(
            state.walks,
            level,
            state.descent,
            stalled & (not self.sampler.exact),
            jnp.asarray(self.patience, jnp.int32),
        )
        tally = self.goal.absorb(state.tally, survey)
        bar = jnp.fmin(successor(level), self.goal.floor)
        crossing, descent = crossings.begin(state.walks, state.descent, jnp.fmin(level, bar), bar)
        return replace(state, tally=tally, crossing=crossing, descent=descent)

    def _quota(self, state: PopulationState) -> Array:
        crossing, survivors = state.crossing, self.walks - self.batch
        return ties.quota(self.ties, survivors, crossing.reached, crossing.trials, self.walks)

    def _wants_escapes(self, state: PopulationState) -> Array:
        crossing = state.crossing
        waiting = crossing.trials - crossing.reached < state.tally.patience
        return (crossing.escaped < self._quota(state)) & waiting & ~jnp.isnan(crossing.bar)

    def _pass_level(self, key: Array, state: PopulationState) -> PopulationState:
        records, ledger = None, state.ledger
        if ledger is not None or self.ties == "pure_poisson":
            visits = crossings.visits(state.crossing, state.descent.ties)
            records = ties.count_records(key, visits)
            if ledger is not None:
                ledger = crossings.enter(ledger, state.fill.vacancies, visits, records)
        descent = crossings.finish(state, records if self.ties == "pure_poisson" else None)
        # A goal without an event can be complete even though nothing is above its last level.
        died = (state.crossing.escaped == 0) & ~(state.tally.done & jnp.isnan(self.goal.floor))
        verdict = jnp.select(
            [
                died,
                state.tally.done,
                (descent.log_tail < -self.max_depth) | (descent.rounds == 2**31 - 1),
            ],
            [Status.EXTINCT if self.ties == "strict" else Status.NOT_REACHED, 0, Status.TOO_DEEP],
            RUNNING,
        )
        return replace(state, descent=descent, ledger=ledger, verdict=verdict.astype(jnp.int32))

    def _seed_lanes(self, key: Array, state: PopulationState, stream: Array) -> PopulationState:
        """Start the chains from walks that have the law that they must keep."""
        crossing, scores = state.crossing, state.walks.scores
        parents = scores >= jnp.where(stream, crossing.level, crossing.bar)
        parent_key, family_key = jax.random.split(key)
        # Those on the level come first among the vacancies of a stream.
        vacant = ~(scores >= crossing.bar) & (parents | ~stream)
        picks = positions(parents)[spread(parent_key, count(parents), self.lanes)]
        lanes = take(state.walks, picks)
        if self.sampler.exact:
            # An exact draw owes nothing to its parent.
            lanes = replace(lanes, families=spread(family_key, jnp.int32(self.walks), self.lanes))
        none = jnp.int32(0)
        fill = Fill(lanes, positions(vacant), none, stream, jnp.bool_(True), none, none)
        state = replace(state, fill=fill)
        target = self._target(state, jnp.ones(self.lanes, bool))
        tuning = self.sampler.tune(target, Draws.at(lanes.states, lanes.scores), state.tuning)
        return replace(state, tuning=tuning)

    def _target(self, state: PopulationState, active: Array) -> Target:
        level = jnp.where(state.fill.streaming, state.crossing.level, state.crossing.bar)
        # Under vmap this code also runs for populations that have ended.
        active &= state.verdict == RUNNING
        return Target(self.model, self.sign, level, active, state.fill.lanes.families % 2 == 1)

    def _draw(self, state: PopulationState) -> PopulationState:
        """Advance the chains, and put the draws that pass the level into vacancies."""
        fill, crossing = state.fill, state.crossing
        key, move_key = jax.random.split(state.key)
        vacant = self.walks - crossing.escaped - fill.filled
        wanted = jnp.where(fill.streaming, self._quota(state) - crossing.escaped, vacant)
        lane = jnp.arange(self.lanes, dtype=jnp.int32)
        target = self._target(state, fill.streaming | (lane < wanted))

        def move(index: Array, carry: tuple[Draws, Any]) -> tuple[Draws, Any]:
            return self.sampler.move(jax.random.fold_in(move_key, index), target, *carry)

        start = Draws.at(fill.lanes.states, fill.lanes.scores)
        draws, tuning = jax.lax.fori_loop(0, self.moves, move, (start, state.tuning))
        births = jnp.full(self.lanes, crossing.level)
        lanes = Walks(draws.states, draws.scores, fill.lanes.families, births)

        passed = target.active & (draws.scores >= crossing.bar)
        order = ranks(passed)
        kept = passed & (order < wanted)
        arrived = count(kept)
        turns = jnp.where(kept, fill.filled + order, self.walks)
        slots = fill.vacancies.at[turns].get(mode="fill", fill_value=self.walks)
        # Trials after the last escape that was needed do not count.
        complete = arrived == wanted
        used = jnp.where(complete, jnp.where(kept, lane, 0).max() + 1, self.lanes)
        if self.keep_ledger or self.ties == "pure_poisson":
            arrivals = put(crossing.arrivals, turns, crossing.trials + lane + 1)
            crossing = replace(crossing, arrivals=arrivals)
        crossing = replace(
            crossing,
            trials=crossing.trials + fill.streaming * used,
            escaped=crossing.escaped + fill.streaming * arrived,
            ended_on_escape=fill.streaming & complete,
        )
        state = replace(state, crossing=crossing)
        return replace(
            state,
            key=key,
            walks=put(state.walks, slots, lanes),
            fill=replace(
                fill,
                lanes=lanes,
                filled=fill.filled + arrived,
                open=~complete & (~fill.streaming | self._wants_escapes(state)),
                draws=fill.draws + count(target.active),
                moved=fill.moved + count(target.active & (draws.accepted > 0)),
            ),
            tuning=tuning,
            verdict=verdict_after(self.sampler, target, draws, state.verdict),
            evaluations=state.evaluations.add(draws.evaluations.sum(dtype=jnp.int32)),
        )
