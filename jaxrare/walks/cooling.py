"""Walks that cool: a population that begins under a wide law, and narrows it to the true one.

It needs no score that leads anywhere, only the integrand ``f``. At the power ``p`` its target is
``f^p`` times the inputs' law to the power ``b = max(p, widest)``. Each round raises ``p`` as far
as keeps half of the effective sample, picks some starts, and keeps every state of a chain from
each (Dau and Chopin, "Waste-free sequential Monte Carlo").
"""

from dataclasses import replace
from functools import partial
from typing import Any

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
_ACCEPTANCE, _MOST_ROUNDS = 0.35, 256


@pytree
class Scouts:
    """Independent draws of the first two rounds: hits, and then those that scored highest."""

    points: Points
    scores: Array


@pytree
class CoolingState:
    """Everything that a round carries to the next.

    Attributes:
        points: The states of all chains, with their ``scores`` and ``families``.
        chains: The chains' present states and scores, and ``proposed`` their next move.
        turn: The moves that the chains have made in this round.
        log_steps: The size of a nudge and of a redraw.
        log_total: The log of the target's mass, and ``variance`` its variance under perfect moves.
    """

    key: Array
    points: Points
    scores: Array
    families: Array
    chains: tuple[Points, Array]
    proposed: Proposed
    turn: Array
    log_steps: Array
    rounds: Array
    widest: Array
    power: Array
    log_total: Array
    variance: Array
    scouts: tuple[Scouts, Scouts]
    evaluations: Array


@pytree
class Cooling:
    """The engine. Its first two rounds are independent draws, which are also the scouts.

    Attributes:
        integrand: It has the ``log_value`` of scores, and says whether it ``is_indicator``.
        sweeps: The moves between two states that are kept. With none, it ends after the scouts.
        allowance: The most evaluations to make.
    """

    model: Model
    sign: Any
    integrand: Any
    sweeps: Any
    allowance: Any
    starts: int = static()

    first_cost = 0
    brief = splits = True

    @piece(light=True)
    def init(self, key: Array) -> CoolingState:
        """Before any draw."""
        size, none, zero = LENGTH * self.starts, jnp.int32(0), jnp.zeros(())
        points, scores = jnp.zeros((self.model.dimension, size)), jnp.zeros(size) - jnp.inf
        chains = points[:, : self.starts], scores[: self.starts]
        kept = slice(max(2**21 // max(self.model.dimension, 512), self.starts))
        return CoolingState(
            key=key,
            points=points,
            scores=scores,
            families=jnp.arange(size, dtype=jnp.int32),
            chains=chains,
            proposed=Proposed(*chains, jnp.zeros((2, self.starts), bool)),
            turn=none,
            log_steps=jnp.zeros(2),
            rounds=none,
            widest=zero + 1,
            power=zero,
            log_total=zero,
            variance=zero,
            scouts=(Scouts(points[:, kept], scores[kept]),) * 2,
            evaluations=none,
        )

    def step(self, state: CoolingState) -> CoolingState:
        """One round."""
        state, moves, unscored = self._begin_round(state)
        state = repeat(moves, self._move, self._moved(state, unscored))
        return branch(peek(state.rounds) <= 2, self._keep_scouts, state)

    def progress(self, state: CoolingState) -> Progress:
        """Where the run stands."""
        cost = LENGTH * self.starts * self._sweeps(state.rounds + 1)
        done = self._has_ended(state) | (cost > self.allowance - state.evaluations)
        return Progress(done, Counter.of().add(state.evaluations), cost, state.power)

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

    @property
    def _law(self) -> WideLaw:
        return WideLaw(self.model.rare_edges)

    def _sweeps(self, rounds: Array) -> Array:
        return jnp.where(rounds > 2, self.sweeps, 1).astype(jnp.int32)

    def _log_values(self, scores: Array) -> Array:
        return jnp.where(jnp.isnan(scores), -jnp.inf, self.integrand.log_value(scores))

    def _has_ended(self, state: CoolingState) -> Array:
        # A first population of one family, or of none, is no estimate.
        lost = count(self._log_values(state.scores) > -jnp.inf) < 2
        last = (state.power == 1) | (self.sweeps == 0) | (state.rounds >= _MOST_ROUNDS)
        return (state.rounds > 1) & (lost | last)

    def _gains(self, state: CoolingState) -> Any:
        """For a higher power, the log of each state's weight."""
        values, energies = self._log_values(state.scores), self._law.energies(state.points)
        now, inputs = jnp.maximum(state.widest, state.power), len(state.points)

        def gains(power: Any) -> Array:
            then = jnp.maximum(state.widest, power)
            constants = self._law.log_constant(now, inputs) - self._law.log_constant(then, inputs)
            logs = (power - state.power) * values - (then - now) * energies + constants
            return jnp.where(values > -jnp.inf, logs, -jnp.inf)

        return gains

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
        (hits,) = sums(self._log_values(state.scores).reshape(LENGTH, -1) > -jnp.inf)
        enough = jnp.minimum(_COMMON * self.starts, hits.max() / 2)
        rung = jnp.where(hits.any(), jnp.argmax(hits >= enough), LENGTH - 1)
        widest = jnp.asarray(_LADDER, float)[rung]
        widest = widest if self.integrand.is_indicator else jnp.minimum(widest, _WIDEST_FOR_LOSS)

        gains = self._gains(state)
        power = _next_power(gains, state.power)
        logs = gains(power)
        weights = jnp.exp(logs - logs.max())
        total, square = sums(weights, weights**2)
        marks = (jnp.arange(self.starts) + noise.uniform(state.key, (), stream=9)) / self.starts
        running = jnp.cumsum((weights * (2**30 / total)).astype(jnp.int32))
        picks = jnp.searchsorted(running, (marks * running[-1]).astype(jnp.int32).clip(1))
        cooled = replace(
            state,
            families=jnp.tile(state.families[picks], LENGTH),
            chains=(state.points[:, picks], state.scores[picks]),
            power=power,
            log_total=state.log_total + logs.max() + jnp.log(total / len(logs)),
            variance=state.variance + square / total**2 - 1 / len(logs),
        )
        state = choose(state.rounds > 1, cooled, state)
        moves = LENGTH * self._sweeps(state.rounds + 1)
        return (
            replace(
                state,
                widest=jnp.where(state.rounds == 1, widest, state.widest),
                turn=0 * state.turn,
                rounds=state.rounds + 1,
                evaluations=state.evaluations + moves * self.starts,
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
        tried, kept = sums(tuned, tuned & taken)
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


def _next_power(gains: Any, power: Array) -> Array:
    """The highest up to 1 that keeps half of the effective sample, by bisection on its log."""

    def keeps_half(trial: Array) -> Array:
        logs = gains(trial)
        weights = jnp.exp(logs - logs.max())
        total, square, hits = sums(weights, weights**2, (logs > -jnp.inf).astype(float))
        return 2 * total**2 >= hits * square

    def halve(turn: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = jnp.where(turn == 0, 1, jnp.sqrt(ends[0] * ends[1]))
        return choose(keeps_half(trial), (trial, ends[1]), (ends[0], trial))

    return jax.lax.fori_loop(0, 16, halve, (jnp.maximum(power, 1e-4), jnp.ones_like(power)))[0]
