"""Search for the peaks of a posterior, so that a mode needs no walk to survive in it.

Many lanes climb a few steps, from removed walks of every depth and from fresh draws of the prior.
A narrow mode holds little volume, but the slopes that lead to it hold much more. The highest
distinct ends then get a normal law each, by Laplace's approximation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.models.model import Model
from jaxrare.models.probe import gradient_cost, gradients_at, scores_at
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import positions, sums
from jaxrare.primitives.pytrees import choose, put, pytree, static, take
from jaxrare.proposals.mixture import MOST_COMPONENTS, Found, Mixture, Points, log_normal, product
from jaxrare.proposals.shapes import posterior_halo
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import branch, peek, piece

_WIDE_REFINEMENTS, _MOST_WAVES = 3, 64
# A peak with so many nats less mass than another is left out.
FAINTEST = 16
_FIRST_RATE, _WIDEST, _SCREENED, _PROBED = 0.1, 1.5, 64, 32
# A peak has settled when Newton's step is shorter than this many of its deviations.
_SETTLED = 0.5
# A dip of fewer nats than this does not part two hills. No hill falls by as many as the second.
_VALLEY, _CLIFF = 0.5, 1e6


@pytree
class Ends:
    """Points with the log posterior there. ``rates`` are about the variance along a step."""

    points: Float[Array, "lanes inputs"]
    heights: Float[Array, " lanes"]
    rates: Float[Array, " lanes"]


@pytree
class PeakState:
    """The best ends so far and, once they are being refined, a normal law on each.

    Attributes:
        axes: Orthonormal rows, with a deviation in ``scales`` for each.
        steps: The length of the last step, in those deviations.
    """

    key: Array
    best: Ends
    axes: Float[Array, "peaks inputs inputs"]
    scales: Float[Array, "peaks inputs"]
    steps: Float[Array, " peaks"]
    turns: Array


@pytree
class Peaks:
    """The engine that looks for the peaks of ``exp(score)`` times the normal law.

    Attributes:
        starts: Removed walks, and ``floor`` the lowest score that any had.
        part: A quarter of the climbs of one wave.
        allowance: The most evaluations to make.
        peaks: How many ends are kept.
    """

    model: Model
    starts: Points
    floor: Any
    allowance: Any
    part: int = static()
    peaks: int = static()
    differences: bool = static()

    first_cost = 0
    brief = splits = True
    climbs, refinements = 12, 19

    @piece(light=True)
    def init(self, key: Array) -> PeakState:
        """Before any climb."""
        inputs, ones = len(self.starts), jnp.ones(self.peaks)
        best = self._no_ends()
        axes = jnp.broadcast_to(jnp.eye(inputs), (self.peaks, inputs, inputs))
        return PeakState(key, best, axes, best.points + 1, jnp.inf * ones, jnp.int32(0))

    def step(self, state: PeakState) -> PeakState:
        """One wave of climbs or, after the last, one refinement."""
        climbing = peek(self._is_climbing(state.turns))
        return branch(~climbing, self._refine, branch(climbing, self._wave, state))

    @piece(light=True)
    def _is_climbing(self, turns: Array) -> Array:
        return turns < self._waves

    def progress(self, state: PeakState) -> Progress:
        """Where the run stands."""
        waves, (wave, refinement) = self._waves, self._costs
        spent = jnp.minimum(state.turns, waves) * wave + (state.turns - waves).clip(0) * refinement
        done = (waves == 0) | (state.turns >= waves + self.refinements)
        return Progress(done, Counter.of().add(spent), 0, state.turns / (waves + self.refinements))

    def report(self, state: PeakState) -> tuple[Outcome, Found]:
        """A component for each distinct peak, weighted by its mass; or else the prior."""
        inputs, progress, means = len(self.starts), self.progress(state), state.best.points
        logs = state.best.heights + sums(jnp.log(state.scales))[0]
        logs = jnp.where(jnp.isfinite(logs) & progress.done, logs, -jnp.inf)
        whitened = product(means - means[:, None], state.axes.mT) / state.scales[:, None]
        near = sums(whitened**2)[0] < 1
        same = near.T & jnp.tri(self.peaks, k=-1, dtype=bool)
        # Several climbs end on one peak. With 60 inputs, the last to arrive may top the others.
        settled = (near[jnp.argmax(logs)] & (state.steps < _SETTLED)).any()
        kept = ~(same & (logs > -jnp.inf)).any(1) & (logs > logs.max() - FAINTEST)
        order = jnp.resize(positions(kept), (MOST_COMPONENTS,))
        weights = jnp.where(kept, jnp.exp(logs - logs.max()), 0)[order]
        weights *= jnp.arange(MOST_COMPONENTS) < self.peaks
        mixture = Mixture.of(means[order], weights, jnp.ones(MOST_COMPONENTS), inputs, 1.0)
        scales = jnp.pad(state.scales[order], [(0, 0), (0, 1)], constant_values=1)
        parts = replace(
            mixture.components,
            axes=state.axes[order],
            scales=scales,
            halo_scales=posterior_halo(scales),
        )
        mixture = replace(mixture, components=parts).evened()
        return progress.without_answer(), Found(
            mixture=choose(kept.any(), mixture, Mixture.standard(inputs, inputs)),
            saw_enough=kept.any() & settled,
            hits=4 * self.part * self._waves,
            lonely=jnp.zeros(()),
        )

    def _no_ends(self) -> Ends:
        ones = jnp.ones(self.peaks)
        return Ends(jnp.zeros((self.peaks, len(self.starts))), -jnp.inf * ones, ones)

    @property
    def _costs(self) -> tuple[int, int]:
        """The evaluations of a wave, and of a refinement."""
        each = gradient_cost(self.model.dimension, self.differences)
        inputs, part = len(self.starts), self.part
        wave = part * (each * (4 * self.climbs + _PROBED) + _SCREENED + 1) + self.peaks * (
            4 * part + self.peaks
        )
        return wave, each * self.peaks * 2 * inputs

    @property
    def _waves(self) -> Array:
        wave, refinement = self._costs
        return jnp.clip((self.allowance - self.refinements * refinement) // wave, 0, _MOST_WAVES)

    @piece(shared=False)
    def _posterior(self, points: Points, scales: Any) -> tuple[Array, Points]:
        """The log density and its gradient. ``scales`` are the lengths over which it bends."""
        steps = (0.05 * scales).clip(2e-5, 1e-2) if self.differences else None
        scores, gradients = gradients_at(self.model, 1.0, points, steps)
        heights, gradients = scores + log_normal(points), gradients - points
        usable = jnp.isfinite(heights + sums(gradients, axis=0)[0])
        return jnp.where(usable, heights, -jnp.inf), jnp.where(usable, gradients, 0)

    def _starts(self, key: Array, state: PeakState) -> Points:
        """A quarter each are of four kinds, with removed walks in place of draws on the floor.

        - The highest of many draws, which finds a needle among hills.
        - The best ends with one input drawn afresh, which finds a mode's twin across the seam of a
          periodic input. The first wave has removed walks instead, down to the last.
        - The steepest of several draws for its depth, which is on the narrowest hill.
        - Removed walks.
        """
        inputs, part = len(self.starts), self.part

        def best(merit: Callable[[Points], Array], first: int, number: int) -> Points:
            def screen(stream: Array, kept: tuple[Points, Array]) -> tuple[Points, Array]:
                points = noise.normal(jax.random.fold_in(key, stream), (inputs, part))
                merits = merit(points)
                return jnp.where(merits > kept[1], points, kept[0]), jnp.fmax(merits, kept[1])

            lows = jnp.full(part, -jnp.inf, float)
            return jax.lax.fori_loop(first, first + number, screen, (plain[:, :part], lows))[0]

        def bend(points: Points) -> Array:
            heights, gradients = self._posterior(points, jnp.ones(part))
            return sums(gradients**2, axis=0)[0] / jnp.fmax(state.best.heights.max() - heights, 1)

        plain, lanes = noise.normal(key, (inputs, 2 * part)), jnp.arange(part)
        highest = best(lambda points: scores_at(self.model, 1.0, points), 0, _SCREENED)
        ends = state.best.points[lanes // inputs % min(self.peaks, 4)].T
        twins = jnp.where(lanes % inputs == jnp.arange(inputs)[:, None], plain[:, part:], ends)
        steepest = best(bend, _SCREENED, _PROBED)
        sloped = scores_at(self.model, 1.0, steepest) > self.floor
        own = jnp.hstack([jnp.full(part, state.turns > 0), sloped, lanes < 0])
        places = jnp.append(((lanes + 1) / part) ** (1 / 3), noise.uniform(key, (2 * part,)))
        removed = self.starts[:, (places * (self.starts.shape[1] - 1)).astype(jnp.int32)]
        return jnp.hstack([highest, jnp.where(own, jnp.hstack([twins, steepest, ends]), removed)])

    @piece(shared=False)
    def _wave(self, state: PeakState) -> PeakState:
        """Gradient ascent at Barzilai and Borwein's rate. A step that falls is taken back."""
        key, draw_key = noise.split(state.key, 2)
        points = self._starts(draw_key, state)

        def climb(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            points, heights, gradients, rates = carry
            (steepness,) = sums(gradients**2, axis=0)
            step = gradients * jnp.minimum(rates, steepness**-0.5)
            new_heights, new_gradients = self._posterior(points + step, rates**0.5)
            length, bend = sums(step**2, step * (gradients - new_gradients), axis=0)
            higher, secant = new_heights >= heights, jnp.where(bend > 0, length / bend, 2 * rates)
            secant = jnp.where(higher, secant, jnp.minimum(secant, rates / 3))
            # A step that rounding has swallowed says nothing about the curvature.
            rates = jnp.where(length > 1e-4 * rates, secant, rates).clip(1e-12, 1)
            new = points + step, new_heights, new_gradients
            return *(jnp.where(higher, *pair) for pair in zip(new, carry, strict=False)), rates

        lows = jnp.full(points.shape[1], -jnp.inf, float)
        first = points, lows, jnp.zeros_like(points), jnp.full_like(lows, _FIRST_RATE)
        points, heights, _, rates = jax.lax.fori_loop(0, self.climbs, climb, first)
        ends = Ends(points.T, heights, rates)
        ends = jax.tree.map(lambda *pair: jnp.concatenate(pair), state.best, ends)
        state = replace(state, key=key, turns=state.turns + 1)
        return self._with_ends(state, self._distinct(ends, state.best))

    def _with_ends(self, state: PeakState, best: Ends) -> PeakState:
        scales = jnp.broadcast_to(best.rates[:, None] ** 0.5, state.scales.shape)
        return replace(state, best=best, scales=scales)

    def _distinct(self, ends: Ends, like: Ends) -> Ends:
        """The highest ends, leaving out each that is on the same hill as a higher one.

        Climbs stall all along a thin ridge, so distance cannot tell. But on one hill the log
        density is concave: halfway between two ends it is at least the mean of theirs.
        """

        def pick(slot: Array, carry: tuple[Ends, Array]) -> tuple[Ends, Array]:
            chosen, heights = carry
            top = replace(take(ends, jnp.argmax(heights)), heights=heights.max())
            middles = (ends.points + top.points).T / 2
            halfway = scores_at(self.model, 1.0, middles) + log_normal(middles)
            same = halfway > (heights + top.heights) / 2 - _VALLEY
            return put(chosen, slot, top), jnp.where(same, -jnp.inf, heights)

        return jax.lax.fori_loop(0, self.peaks, pick, (like, ends.heights))[0]

    def _refine(self, state: PeakState) -> PeakState:
        """Newton's step, with the Hessian taken between gradients one deviation to either side.

        The last steps reach out by the root of the number of inputs, so that the points have the
        law's own covariance. That leads from the peak to the bulk, as in variational inference.
        """
        arms, points, widths = self._arms(state)
        return self._newton(state, arms, *self._posterior(points, widths))

    def _reach(self, state: PeakState) -> Array:
        is_late = state.turns >= self._waves + self.refinements - _WIDE_REFINEMENTS
        return jnp.where(is_late, len(self.starts) ** 0.5, 1)

    @piece(light=True)
    def _arms(self, state: PeakState) -> tuple[Array, Points, Array]:
        inputs = len(self.starts)
        arms = state.scales[..., None] * state.axes
        points = state.best.points[:, None, None] + jnp.stack([arms, -arms], axis=1) * self._reach(
            state
        )
        return arms, points.reshape(-1, inputs).T, jnp.repeat(state.scales.min(1), 2 * inputs)

    @piece()
    def _newton(
        self, state: PeakState, arms: Array, heights: Array, gradients: Points
    ) -> PeakState:
        peaks, inputs = state.scales.shape
        heights, gradients = heights.reshape(peaks, -1), gradients.T.reshape(peaks, 2, inputs, -1)
        reach = self._reach(state)
        bends = product(gradients[:, 1] - gradients[:, 0], arms.mT) / (2 * reach)
        values, vectors = jnp.linalg.eigh(bends)
        arms = product(vectors.mT, arms) / jnp.sqrt(values.clip(0.1, 100))[..., None]
        _, scales, axes = jnp.linalg.svd(arms)
        scales = scales.clip(1e-6, _WIDEST)
        pulls = scales * sums(axes * gradients.mean((1, 2))[:, None])[0]
        steps = jnp.sqrt(sums(pulls**2)[0])
        pulls *= jnp.minimum(1, 2 * inputs**0.5 / steps)[:, None]
        means = state.best.points + sums((scales * pulls)[..., None] * axes, axis=1)[0]
        best = replace(state.best, points=means, heights=heights.mean(1) + reach**2 / 2)
        # A peak whose arms leave the support, or fall off a cliff, keeps the law that it has.
        usable = jnp.isfinite(best.heights + steps) & (best.heights > state.best.heights - _CLIFF)
        # Against a constraint they get too short to see a bend, so a short step proves nothing.
        steps = jnp.where(values.max(1) < 0.1, jnp.inf, steps)
        # Long arms count only where they find about the bends that the short ones did, which they
        # do not across a constraint.
        usable &= (reach == 1) | (abs(jnp.log(values)) < 1).all(1)
        new = best, axes, scales, jnp.where(reach == 1, steps, state.steps)
        old = state.best, state.axes, state.scales, state.steps
        return PeakState(state.key, *choose(usable, new, old), state.turns + 1)
