"""Independent increasing walks, each above its own level. They need exact draws."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.ordering import successor
from jaxrare.primitives.pytrees import choose, pytree, static, take
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress
from jaxrare.walks import estimators
from jaxrare.walks.samplers.protocol import Draws, Sampler, Target, verdict_after

RUNNING = Status.EVALUATION_LIMIT


@pytree
class WalksState:
    """The walks and their record.

    Attributes:
        marks: The largest mark of each walk at its current level.
        levels: The distinct levels of each walk short of the event, ``distinct`` of them.
        visits: The draws that each walk made on each of those levels.
        records: How many of a walk's visits set a record mark.
    """

    key: Array
    states: Any
    scores: Float[Array, " walks"]
    marks: Float[Array, " walks"]
    levels: Float[Array, "walks capacity"]
    visits: Int[Array, "walks capacity"]
    distinct: Int[Array, " walks"]
    records: Int[Array, " walks"]
    steps: Array
    verdict: Array
    evaluations: Counter


@pytree
class IndependentWalks:
    """Walter's Algorithm 1 for all walks at once, until each has a score of at least ``floor``.

    Attributes:
        strict: Draw strictly above the level, which gives the strict estimator only.
        capacity: The most distinct levels of one walk.
        max_steps: The most draws of one walk.
    """

    model: ScoredModel
    sampler: Sampler
    sign: Any
    floor: Any
    max_steps: Any
    walks: int = static()
    capacity: int = static()
    strict: bool = static()

    @property
    def first_cost(self) -> int:
        """The evaluations that ``init`` makes."""
        return self.walks

    def init(self, key: Array) -> WalksState:
        """Each walk's first draw, from the model's own law."""
        key, draw_key, mark_key = jax.random.split(key, 3)
        states, everyone = self.model.sample(draw_key, self.walks), jnp.ones(self.walks, bool)
        scores = Target(self.model, self.sign, -jnp.inf, everyone, everyone).score(states, everyone)
        none, shape = jnp.zeros(self.walks, jnp.int32), (self.walks, self.capacity)
        verdict = jnp.where(jnp.isnan(scores).any(), Status.NAN_SCORE, RUNNING)
        unborn = WalksState(
            key=key,
            states=states,
            scores=scores + jnp.nan,
            marks=jnp.zeros(self.walks),
            levels=jnp.zeros(shape) + jnp.inf,
            visits=jnp.zeros(shape, jnp.int32),
            distinct=none,
            records=none,
            steps=jnp.int32(0),
            verdict=verdict,
            evaluations=Counter.of().add(self.walks),
        )
        return self._enter(mark_key, unborn, Draws.at(states, scores), everyone, verdict)

    def step(self, state: WalksState) -> WalksState:
        """One more draw for each walk that is short of the event."""
        move_key, mark_key = jax.random.split(jax.random.fold_in(state.key, state.steps))
        active = ~(state.scores >= self.floor) & (state.verdict == RUNNING)
        level = successor(state.scores) if self.strict else state.scores
        target = Target(self.model, self.sign, level, active, active)
        start = Draws.at(state.states, state.scores)
        draws, _ = self.sampler.move(move_key, target, start, self.sampler.init(start))
        verdict = verdict_after(self.sampler, target, draws, state.verdict)
        return self._enter(mark_key, state, draws, active & (draws.accepted > 0), verdict)

    def mark_to_beat(self, best: Array, latest: Array) -> Array:
        """A tie is an event only if its mark beats *all* earlier marks at that level.

        The printed algorithm compares with the latest mark alone, which is biased.
        """
        return jnp.maximum(best, latest)

    def progress(self, state: WalksState) -> Progress:
        """Where the run stands."""
        return Progress(
            done=state.verdict != RUNNING,
            evaluations=state.evaluations,
            next_cost=min(self.walks * self.sampler.cost, 2**31 - 1),
            fraction=jnp.mean(state.scores >= self.floor),
            failed=state.verdict == Status.NAN_SCORE,
        )

    def report(self, state: WalksState) -> tuple[Outcome, Any]:
        """The estimate up to the level that every walk has reached, and the counts of events."""
        finished = state.verdict == Status.OK
        # A walk that overflowed has an incomplete record from its last recorded level on.
        known = jnp.where(state.distinct > self.capacity, state.levels[:, -1], state.scores)
        passed = finished | (state.levels < known.min())
        met, visits = estimators.run_lengths(state.levels, jnp.where(passed, state.visits, 0))
        event_counts = estimators.EventCounts(
            strict=state.distinct,
            non_strict=state.visits.sum(1, dtype=jnp.int32),
            pure_poisson=state.records,
            log_strict=estimators.strict_log_tail(met, self.walks),
            strict_variance=estimators.strict_log_variance(met, self.walks),
        )
        if self.strict:
            log_tail, variance = event_counts.log_strict, event_counts.strict_variance
        else:
            log_tail = estimators.non_strict_log_tail(visits, self.walks)
            variance = estimators.non_strict_log_variance(visits, self.walks)
        extinct = log_tail == -jnp.inf
        seen = finished & ~extinct
        outcome = Outcome(
            mantissa=seen.astype(float),
            error=seen * jnp.sqrt(variance),
            log_scale=log_tail,
            status=jnp.where(finished & extinct, Status.EXTINCT, state.verdict),
            evaluations=state.evaluations,
            log_bound=jnp.where(seen, jnp.nan, jnp.where(extinct, 0.0, log_tail)),
            bound_error=jnp.sqrt(variance),
        )
        offender = take(state.states, jnp.argmax(jnp.isnan(state.scores)))
        return outcome, {"event_counts": event_counts, "offender": offender}

    def _enter(
        self, key: Array, state: WalksState, draws: Draws, drew: Array, verdict: Array
    ) -> WalksState:
        """Record the new draws that are short of the event."""
        # Exponential marks order as uniform ones do, without crowding against 1 in float32.
        marks = -jnp.log(noise.uniform(key, (self.walks,)))
        event = drew & ~(draws.scores >= self.floor)
        tie = draws.scores == state.scores
        distinct = state.distinct + (event & ~tie)
        column = jnp.where(event, distinct - 1, self.capacity)
        rows = jnp.arange(self.walks)
        ending = jnp.select(
            [
                (distinct > self.capacity).any(),
                (draws.scores >= self.floor).all(),
                state.steps >= self.max_steps,
            ],
            [Status.BUFFER_FULL, Status.OK, Status.NOT_REACHED],
            RUNNING,
        )
        return WalksState(
            key=state.key,
            states=choose(drew, draws.states, state.states),
            scores=draws.scores,
            marks=jnp.where(tie, self.mark_to_beat(state.marks, marks), marks),
            levels=state.levels.at[rows, column].set(draws.scores, mode="drop"),
            visits=state.visits.at[rows, column].add(1, mode="drop"),
            distinct=distinct,
            records=state.records + (event & (~tie | (marks > state.marks))),
            steps=state.steps + 1,
            verdict=jnp.where(verdict == RUNNING, ending, verdict).astype(jnp.int32),
            evaluations=state.evaluations.add(draws.evaluations.sum(dtype=jnp.int32)),
        )
