"""Cooling towards a posterior of many inputs, by Hamiltonian moves.

The power is that of the likelihood. The chains form two halves that never mix, and each moves in a
metric that was fitted to the other. A metric that has seen its own chains biases the evidence.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.probe import Points, gradient_cost, scores_and_gradients
from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import choose, pytree, take
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import piece
from jaxrare.walks.cooling import LENGTH, Rounds, RoundsState, systematic
from jaxrare.walks.metric import Metric

# A quarter of a period takes a normal variable to an independent one.
_QUARTER, _MOST_LEAPS = math.pi / 2, 64
# Steps that accept only 75% keep the chains out of a funnel's neck, whose mass is then lost.
_ACCEPTANCE = 0.9
# Chains that go less than this share of the way have stalled. Each half needs so many on a slope.
_LEAST_WAY, _FEWEST_SLOPED = 1 / 16, 16
# Families begin anew when their effective number has fallen to this share of the chains.
_FEWEST_FAMILIES = 1 / 8


@pytree
class HamiltonianState(RoundsState):
    """States lie half by half, and within a half chain by chain.

    Attributes:
        metrics: The one that was fitted to each half.
        way: The time that a move should take, and ``step`` that of one leap.
        influences: What each family has added to the error of ``log_total`` since families last
            began. ``variance`` is that of the rounds before.
        offender: A draw of the prior whose score is NaN, if the run has ``failed``.
    """

    gradients: Points
    metrics: Metric
    way: Array
    step: Array
    leaps: Array
    influences: Array
    offender: Array
    failed: Array


@pytree
class Chains:
    """One state of each chain, with the gradient of its score."""

    points: Points
    scores: Array
    gradients: Points


@pytree
class HamiltonianCooling(Rounds):
    """The engine. Its first round draws from the prior. ``starts`` is even."""

    kept_share, least_power, most_rounds = 0.8, 1e-30, 4096

    @piece(light=True)
    def init(self, key: Array) -> HamiltonianState:
        """Before any draw."""
        first, inputs = self._empty(key), self.model.dimension
        metric = Metric.standard(inputs, LENGTH * self.starts // 2)
        return HamiltonianState(
            **vars(first),
            gradients=first.points,
            metrics=jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), metric),
            way=first.widest * _QUARTER,
            step=first.widest / 2,
            leaps=jnp.int32(1),
            influences=jnp.zeros(self.starts),
            offender=jnp.zeros(inputs),
            failed=jnp.bool_(False),
        )

    def step(self, state: HamiltonianState) -> HamiltonianState:
        """One round."""
        state, starts = self._begin_round(state)
        return self._end_round(state, *self._moves(state, starts))

    def progress(self, state: HamiltonianState) -> Progress:
        """Where the run stands."""
        done = (state.power == 1) | (state.rounds >= self.most_rounds)
        done |= self._has_stalled(state) | state.failed
        return Progress(done, state.evaluations, self._cost(state), state.power, state.failed)

    def report(self, state: HamiltonianState) -> tuple[Outcome, dict[str, Any]]:
        """The evidence, and the states weighted for the posterior.

        Short of the full power, the mean score at the power ``p`` is taken to follow ``a - k / p``,
        as it does for a normal likelihood. All that this adds counts as an error, and so does a
        nat for each input, since latent variables may only begin to fit at a higher power.
        """
        logs = self._gains(state)(1.0) + state.log_total - math.log(len(state.scores))
        seen, power = jax.nn.logsumexp(logs), state.power
        scores = jnp.where(logs > -jnp.inf, state.scores, jnp.nan)
        mean, bend = jnp.nanmean(scores), jnp.nanvar(power * scores)
        guess = state.log_total + (1 - power) * (mean + bend / power) + bend * jnp.log(power)
        guess = jnp.fmax(guess, seen)
        spread = jnp.nanmax(scores) - jnp.nanmedian(scores)
        doubt = guess - seen + (1 - power) * (spread + len(state.points))
        error = jnp.hypot(jnp.sqrt(state.variance + jnp.sum(state.influences**2)), doubt)
        faults = {
            Status.STALLED: self._has_stalled(state),
            Status.TOO_DEEP: (state.rounds >= self.most_rounds) & (power < 1),
            Status.EVALUATION_LIMIT: ~self.progress(state).done,
            Status.NAN_SCORE: state.failed,
        }
        status = jnp.stack([code.value * fault for code, fault in faults.items()]).max()
        found = 1.0 * ((seen > -jnp.inf) & ~self._is_flat(state))
        chains = np.arange(len(logs), dtype=np.int32) // LENGTH
        outcome = Outcome(
            mantissa=found,
            error=jnp.nan_to_num(error),
            log_scale=jnp.nan_to_num(guess, neginf=0),
            status=status,
            evaluations=state.evaluations,
            degrees=_FEWEST_FAMILIES * self.starts,
            log_bound=jnp.where(status > 0, jnp.inf, jnp.nan),
        )
        return outcome, {
            "states": state.points.T,
            "scores": state.scores,
            # The first half has the even families, which are those that a proposal is fitted to.
            "families": 2 * chains + (chains >= self.starts // 2),
            "log_weights": logs,
            "metric": self._refitted(state, jnp.zeros_like(logs), 0)[0],
            "power": power,
            "offender": state.offender,
        }

    def _cost(self, state: HamiltonianState) -> Array:
        each = LENGTH * self.starts * gradient_cost(self.model.dimension, False)
        return state.leaps * each

    def _has_stalled(self, state: HamiltonianState) -> Array:
        return self._is_flat(state) | (_MOST_LEAPS * state.step < _LEAST_WAY * state.way)

    def _is_flat(self, state: HamiltonianState) -> Array:
        """The prior's draws lie on a floor or on steps, and say nothing of the evidence."""
        sloped = (state.scores > state.scores.min()) & state.gradients.any(0)
        return (state.rounds == 1) & (sloped.reshape(2, -1).sum(1).min() < _FEWEST_SLOPED)

    def _refitted(self, state: HamiltonianState, logs: Array, half: Any) -> tuple[Metric, Array]:
        """The metric of one half, given its states' log weights at the state's power."""
        own = slice(None), half
        points, gradients = (x.reshape(len(x), 2, -1)[own] for x in (state.points, state.gradients))
        weights = jax.nn.softmax(logs.reshape(2, -1)[half])
        return take(state.metrics, half).refitted(points, state.power * gradients - points, weights)

    @piece()
    def _begin_round(self, state: HamiltonianState) -> tuple[HamiltonianState, Chains]:
        """Raise the power, fit the metrics, and pick the starts of each half from its own."""
        cooled, logs = self._raised(state)
        weights = jax.nn.softmax(logs)
        influences = state.influences.at[state.families % self.starts].add(weights - 1 / len(logs))
        # Batched factorisations wait for the CPU's threads, which other devices may all be holding.
        metrics, widths = jax.lax.map(partial(self._refitted, cooled, logs), jnp.arange(2))
        halves, shift = jax.nn.softmax(logs.reshape(2, -1)), noise.uniform(state.key, (), stream=9)
        picks = jax.vmap(lambda own: systematic(own, self.starts // 2, shift))(halves)
        picks = (picks + jnp.array([[0], [len(logs) // 2]], jnp.int32)).ravel()
        families = state.families[picks] % self.starts
        sizes = jnp.zeros(self.starts).at[families].add(1.0)
        anew = (state.rounds == 1) | (_FEWEST_FAMILIES * jnp.sum(sizes**2) > self.starts)
        families = jnp.where(anew, jnp.arange(self.starts, dtype=jnp.int32), families)
        cooled = replace(
            cooled,
            families=jnp.repeat(families, LENGTH),
            variance=state.variance + anew * jnp.sum(influences**2),
            influences=~anew * influences,
            metrics=metrics,
            way=_QUARTER * widths.mean(),
        )
        starts = Chains(state.points[:, picks], state.scores[picks], state.gradients[:, picks])
        return choose(state.rounds > 0, cooled, state), starts

    @piece(shared=False)
    def _moves(self, state: HamiltonianState, starts: Chains) -> tuple[Chains, Array]:
        """All states of the chains, and the step as their moves have tuned it."""

        def move(carry: tuple[Chains, Array], key: Array) -> tuple[tuple[Chains, Array], Chains]:
            chains, taken = self._move(key, state, *carry)
            tuned = carry[1] * jnp.exp((taken.mean() - _ACCEPTANCE) * (state.rounds > 0))
            return (chains, jnp.minimum(tuned, _QUARTER)), chains

        keys = noise.split(state.key, LENGTH + 1)[1:]
        (_, step), chains = jax.lax.scan(move, (starts, state.step), keys)
        return chains, step

    def _move(
        self, key: Array, state: HamiltonianState, old: Chains, step: Array
    ) -> tuple[Chains, Array]:
        """Leaps that follow the metric's normal law exactly, with kicks from what it leaves out.

        See Shahbaba, Lan, Johnson and Neal, "Split Hamiltonian Monte Carlo". In the first round
        that law is the target, and one leap of a quarter period is an independent draw.
        """
        power, is_first, half = state.power, state.rounds == 0, self.starts // 2
        others = take(state.metrics, 1), take(state.metrics, 0)
        means = jnp.repeat(state.metrics.mean[::-1].T, half, axis=1)

        def by_half(function: Any, columns: Points) -> Points:
            parts = columns[:, :half], columns[:, half:]
            return jnp.hstack([function(*pair) for pair in zip(others, parts, strict=True)])

        def force(chains: Chains) -> Points:
            pulls = by_half(Metric.times, power * chains.gradients - chains.points)
            return pulls + chains.points - means

        def energy(chains: Chains, whitened: Points) -> Array:
            return jnp.sum(chains.points**2 + whitened**2, axis=0) / 2

        jitter, test = noise.uniform(key, (2, self.starts))
        # Some steps are far shorter than the rest, for the chains that are in a narrow place.
        angles = jnp.minimum(step, state.way / state.leaps) * 1.5 * jnp.sqrt(jitter)
        angles = jnp.where(is_first, _QUARTER, angles)
        cos, sin = jnp.cos(angles), jnp.sin(angles)

        def leap(turn: Array, carry: tuple[Chains, Points]) -> tuple[Chains, Points]:
            chains, speeds = carry
            offsets = chains.points - means
            points = means + cos * offsets + sin * speeds
            chains = Chains(points, *scores_and_gradients(self.model, points))
            kicks = angles * jnp.where(turn + 1 < state.leaps, 1, 0.5) * force(chains)
            return chains, cos * speeds - sin * offsets + kicks

        normals = noise.normal(key, old.points.shape)
        speeds = by_half(Metric.coloured, normals) + angles / 2 * force(old)
        new, speeds = jax.lax.fori_loop(0, state.leaps, leap, (old, speeds))
        rise = power * (new.scores - old.scores) + energy(old, normals)
        taken = is_first | (rise - energy(new, by_half(Metric.whitened, speeds)) > jnp.log(test))
        return jax.tree.map(lambda *pair: jnp.where(taken, *pair), new, old), taken

    @piece(light=True)
    def _end_round(self, state: HamiltonianState, chains: Chains, step: Array) -> HamiltonianState:
        chains = jax.tree.map(lambda x: jax.lax.collapse(jnp.moveaxis(x, 0, -1), -2), chains)
        undefined = jnp.isnan(chains.scores)
        return replace(
            state,
            **vars(chains),
            key=noise.split(state.key, LENGTH + 1)[0],
            rounds=state.rounds + 1,
            evaluations=state.evaluations.add(self._cost(state)),
            step=step,
            leaps=jnp.ceil(state.way / step - 0.1).clip(1, _MOST_LEAPS).astype(jnp.int32),
            offender=chains.points[:, jnp.argmax(undefined)],
            failed=undefined.any(),
        )
