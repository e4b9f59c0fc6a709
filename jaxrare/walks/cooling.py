"""Walks that cool: a population that begins under a wide law, and narrows it to the true one.

It needs no score that leads anywhere, only the integrand ``f``. At the power ``p`` its target is
``f^p`` times the inputs' law to the power ``b = max(p, widest)``. Each round raises ``p`` as far
as keeps enough of the effective sample, picks some starts, and keeps every state of a chain from
each (Dau and Chopin, "Waste-free sequential Monte Carlo").
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.model import Model
from jaxrare.models.probe import Points, scores_at
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import count, sums
from jaxrare.primitives.pytrees import choose, pytree, static
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import branch, peek, piece, repeat
from jaxrare.walks.wide_law import Proposed, WideLaw

# The states that are kept of each chain. The first round draws as many rungs of ever wider laws.
LENGTH = 8
_LADDER = np.geomspace(1, 1 / 64, LENGTH, dtype=np.float32)
# Cooling begins at the first rung where the event is this common, or half as common as at any.
_COMMON = 0.3
# A loss may have a rare part that is worth more than all the rest, so it begins at least this wide.
_WIDEST_FOR_LOSS = 1 / 9
_ACCEPTANCE = 0.35

State = TypeVar("State", bound="RoundsState")


@pytree
class Scouts:
    """Independent draws of the first two rounds: hits, and then those that scored highest."""

    points: Points
    scores: Array


@pytree
class RoundsState:
    """What a round carries to the next, whatever the moves are.

    Attributes:
        points: The states of all chains, with their ``scores`` and ``families``.
        log_total: The log of the target's mass, with its ``variance``.
    """

    key: Array
    points: Points
    scores: Array
    families: Array
    rounds: Array
    widest: Array
    power: Array
    log_total: Array
    variance: Array
    evaluations: Counter


@pytree
class Rounds:
    """How the power rises. An engine adds its moves.

    Attributes:
        integrand: As ``Integrand`` has it.
    """

    model: Model
    integrand: Any
    starts: int = static()

    first_cost = 0
    brief = splits = True
    # A round keeps this share of the effective sample, and the first reaches at least this power.
    kept_share, least_power, most_rounds = 0.5, 1e-4, 256

    @property
    def _law(self) -> WideLaw:
        return WideLaw(self.model.rare_edges)

    def _empty(self, key: Array) -> RoundsState:
        size, zero = LENGTH * self.starts, jnp.zeros(())
        return RoundsState(
            key=key,
            points=jnp.zeros((self.model.dimension, size)),
            scores=jnp.zeros(size) - jnp.inf,
            families=jnp.arange(size, dtype=jnp.int32),
            rounds=jnp.int32(0),
            widest=zero + 1,
            power=zero,
            log_total=zero,
            variance=zero,
            evaluations=Counter.of().add(0),
        )

    def _log_values(self, scores: Array) -> Array:
        return jnp.where(jnp.isnan(scores), -jnp.inf, self.integrand.log_value(scores))

    def _gains(self, state: RoundsState) -> Any:
        """For a higher power, the log of each state's weight."""
        values, energies = self._log_values(state.scores), self._law.energies(state.points)
        now, inputs = jnp.maximum(state.widest, state.power), len(state.points)

        def gains(power: Any) -> Array:
            then = jnp.maximum(state.widest, power)
            constants = self._law.log_constant(now, inputs) - self._law.log_constant(then, inputs)
            logs = (power - state.power) * values - (then - now) * energies + constants
            return jnp.where(values > -jnp.inf, logs, -jnp.inf)

        return gains

    def _raised(self, state: State) -> tuple[State, Array]:
        """At the highest power that keeps enough of the sample, with the log weights for it."""
        gains = self._gains(state)

        def keeps_enough(trial: Array) -> Array:
            logs = gains(trial)
            weights = jnp.exp(logs - logs.max())
            total, square, hits = sums(weights, weights**2, (logs > -jnp.inf).astype(float))
            return total**2 >= self.kept_share * hits * square

        def halve(turn: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            trial = jnp.where(turn == 0, 1, jnp.sqrt(ends[0]) * jnp.sqrt(ends[1]))
            return choose(keeps_enough(trial), (trial, ends[1]), (ends[0], trial))

        ends = jnp.maximum(state.power, self.least_power), jnp.ones_like(state.power)
        power = jax.lax.fori_loop(0, 16, halve, ends)[0]
        logs = gains(power)
        log_total = state.log_total + jax.nn.logsumexp(logs) - math.log(len(logs))
        return replace(state, power=power, log_total=log_total), logs


@pytree
class CoolingState(RoundsState):
    """Its ``variance`` is that under perfect moves.

    Attributes:
        chains: The chains' present states and scores, and ``proposed`` their next move.
        turn: The moves that the chains have made in this round.
        log_steps: The size of a nudge and of a redraw.
    """

    chains: tuple[Points, Array]
    proposed: Proposed
    turn: Array
    log_steps: Array
    scouts: tuple[Scouts, Scouts]


@pytree
class Cooling(Rounds):
    """The engine with no gradient. Its first two rounds are independent draws: the scouts.

    Attributes:
        sweeps: The moves between two states that are kept. With none, it ends after the scouts.
        allowance: The most evaluations to make.
    """

    sign: Any
    sweeps: Any
    allowance: Any

    @piece(light=True)
    def init(self, key: Array) -> CoolingState:
        """Before any draw."""
        first = self._empty(key)
        chains = first.points[:, : self.starts], first.scores[: self.starts]
        kept = slice(max(2**21 // max(self.model.dimension, 512), self.starts))
        return CoolingState(
            **vars(first),
            chains=chains,
            proposed=Proposed(*chains, jnp.zeros((2, self.starts), bool)),
            turn=first.rounds,
            log_steps=jnp.zeros(2),
            scouts=(Scouts(first.points[:, kept], first.scores[kept]),) * 2,
        )

    def step(self, state: CoolingState) -> CoolingState:
        """One round."""
        state, moves, unscored = self._begin_round(state)
        state = repeat(moves, self._move, self._moved(state, unscored))
        return branch(peek(state.rounds) <= 2, self._keep_scouts, state)

    def progress(self, state: CoolingState) -> Progress:
        """Where the run stands."""
        cost = LENGTH * self.starts * self._sweeps(state.rounds + 1)
        done = self._has_ended(state) | state.evaluations.add(cost).exceeds(
            Counter.of().add(self.allowance)
        )
        return Progress(done, state.evaluations, cost, state.power)

    def report(self, state: CoolingState) -> tuple[Outcome, dict[str, Any]]:
        """The states, weighted for the true law, and the scouts. They count if ``cooled``."""
        logs = jnp.where(state.rounds > 1, self._gains(state)(1.0), -jnp.inf)
        progress = replace(self.progress(state), done=self._has_ended(state))
        return progress.without_answer(), {
            "states": state.points.T,
            "scores": state.scores,
            "families": state.families,
            "log_weights": logs + state.log_total - np.log(len(logs)).astype(np.float32),
            "error": jnp.sqrt(state.variance),
            "cooled": (state.rounds > 1) & (jnp.maximum(state.widest, state.power) == 1),
            "scouts": state.scouts,
        }

    def _sweeps(self, rounds: Array) -> Array:
        return jnp.where(rounds > 2, self.sweeps, 1).astype(jnp.int32)

    def _has_ended(self, state: CoolingState) -> Array:
        # A first population of one family, or of none, is no estimate.
        lost = count(self._log_values(state.scores) > -jnp.inf) < 2
        last = (state.power == 1) | (self.sweeps == 0) | (state.rounds >= self.most_rounds)
        return (state.rounds > 1) & (lost | last)

    @piece(light=True, donates=True)
    def _keep_scouts(self, state: CoolingState) -> CoolingState:
        merits = jnp.where(self._log_values(state.scores) > -jnp.inf, jnp.inf, state.scores)
        merits = jnp.where(jnp.isnan(merits), -jnp.inf, merits)
        picks = jax.lax.top_k(merits, len(state.scouts[0].scores))[1]
        new = Scouts(state.points[:, picks], state.scores[picks])
        return replace(state, scouts=(choose(state.rounds == 1, new, state.scouts[0]), new))

    @piece(donates=True)
    def _begin_round(self, state: CoolingState) -> tuple[CoolingState, Array, Array]:
        """Choose the next law and the starts. Returns the number of moves, and no scores yet."""
        (hits,) = sums(self.integrand.reaches(state.scores).reshape(LENGTH, -1))
        enough = jnp.minimum(_COMMON * self.starts, hits.max() / 2)
        rung = jnp.where(hits.any(), jnp.argmax(hits >= enough), LENGTH - 1)
        widest = jnp.asarray(_LADDER, float)[rung]
        widest = widest if self.integrand.is_indicator else jnp.minimum(widest, _WIDEST_FOR_LOSS)

        cooled, logs = self._raised(state)
        weights = jax.nn.softmax(logs)
        picks = systematic(weights, self.starts, noise.uniform(state.key, (), stream=9))
        cooled = replace(
            cooled,
            families=jnp.tile(state.families[picks], LENGTH),
            chains=(state.points[:, picks], state.scores[picks]),
            variance=state.variance + jnp.sum(weights**2) - 1 / len(logs),
        )
        state = choose(state.rounds > 1, cooled, state)
        moves = LENGTH * self._sweeps(state.rounds + 1)
        return (
            replace(
                state,
                widest=jnp.where(state.rounds == 1, widest, state.widest),
                turn=0 * state.turn,
                rounds=state.rounds + 1,
                evaluations=state.evaluations.add(moves * self.starts),
            ),
            moves,
            jnp.zeros(self.starts),
        )

    def _move(self, state: CoolingState) -> CoolingState:
        return self._moved(state, self._scores(state.proposed.points))

    @piece(shared=False)
    def _scores(self, points: Points) -> Array:
        return scores_at(self.model, self.sign, points)

    @piece(donates=True)
    def _moved(self, state: CoolingState, scores: Array) -> CoolingState:
        """Take the proposals that pass Metropolis's test, keep the states, and propose again."""
        (points, old), proposed, afresh = state.chains, state.proposed, state.rounds <= 2
        rise = state.power * (self._log_values(scores) - self._log_values(old))
        taken = (state.turn > 0) & (afresh | (rise + proposed.log_gains > 0))
        chains = jnp.where(taken, proposed.points, points), jnp.where(taken, scores, old)
        tuned = proposed.tuned & ~afresh & (state.turn > 0)
        ((tried, kept),) = sums(jnp.stack([tuned, tuned & taken]))
        log_steps = state.log_steps + (kept - _ACCEPTANCE * tried) / (tried + 1)
        log_steps = log_steps.clip(np.array([-20, -np.log(len(points))], np.float32), 0)

        row = (state.turn - 1).clip(0) // self._sweeps(state.rounds) * self.starts
        store = partial(jax.lax.dynamic_update_slice_in_dim, start_index=row, axis=-1)
        rung = jnp.asarray(_LADDER, float)[state.turn % LENGTH]
        power = jnp.where(state.rounds == 1, rung, jnp.maximum(state.widest, state.power))
        key, move_key = noise.split(state.key, 2)
        return replace(
            state,
            key=key,
            points=store(state.points, chains[0]),
            scores=store(state.scores, chains[1]),
            chains=chains,
            proposed=self._law.propose(move_key, chains[0], power, jnp.exp(log_steps), afresh),
            turn=state.turn + 1,
            log_steps=log_steps,
        )


def systematic(weights: Array, number: int, shift: Array) -> Array:
    """Evenly spaced picks. Whole numbers add up in any order, so none has a weight of zero."""
    running = jnp.cumsum((weights * 2**30).astype(jnp.int32))
    marks = (jnp.arange(number) + shift) / number * running[-1]
    return jnp.searchsorted(running, marks.astype(jnp.int32).clip(1, running[-1]))
