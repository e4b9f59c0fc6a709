"""The peaks of a posterior that has too many inputs for a Hessian.

Cooling steps over a narrow spike, and climbs from its walks lead up to it. Each distinct end gets a
normal law, which is refitted to the gradients at its own draws.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.models.probe import Points, gradient_cost
from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import choose, pytree, take
from jaxrare.proposals.mixture import Component, Found, Mixture, log_normal
from jaxrare.proposals.peaks import FAINTEST, Ends, Peaks
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.pieces import piece
from jaxrare.walks.metric import Metric

# The first draws lie well within the length over which the last climb bent.
_WITHIN = 0.3


@pytree
class HighState:
    """The best ends so far and, once they are being refined, a normal law on each with its mass."""

    key: Array
    best: Ends
    metrics: Metric
    log_masses: Array
    turns: Array


@pytree
class HighPeaks(Peaks):
    """The engine. ``bulk`` is the normal law that fits the walks, with their ``log_mass``."""

    bulk: Metric
    log_mass: Any

    climbs, refinements = 48, 8

    @piece(light=True)
    def init(self, key: Array) -> Any:
        """Before any climb."""
        metrics = jax.tree.map(lambda leaf: jnp.stack([leaf] * self.peaks), self.bulk)
        best = self._no_ends()
        return HighState(key, best, metrics, best.heights, jnp.int32(0))

    def report(self, state: Any) -> tuple[Outcome, Found]:
        """The bulk and the peaks, weighted by their masses."""
        progress = self.progress(state)
        laws = jax.tree.map(lambda one, rest: jnp.insert(rest, 0, one, 0), self.bulk, state.metrics)
        logs = jnp.append(self.log_mass, jnp.where(progress.done, state.log_masses, -jnp.inf))
        logs = jnp.where(logs > jnp.nanmax(logs) - FAINTEST, logs, -jnp.inf)
        laws, logs = take((laws, logs), jnp.argsort(-logs))
        scales = jnp.pad(laws.scales, [(0, 0), (0, 1)], constant_values=1)
        no_halo = scales, jnp.zeros_like(logs)
        parts = Component(
            jax.nn.log_softmax(logs), laws.mean, laws.axes, scales, *no_halo, laws.spreads
        )
        mixture = Mixture(parts, jnp.sum(logs > -jnp.inf, dtype=jnp.int32), jnp.ones(())).evened()
        hits, unsure = 4 * self.part * self._waves, jnp.bool_(False)
        return progress.without_answer(), Found(mixture, unsure, hits=hits, lonely=jnp.zeros(()))

    @property
    def _draws(self) -> int:
        return 4 * len(self.bulk.axes)

    @property
    def _costs(self) -> tuple[int, int]:
        return super()._costs[0], gradient_cost(0, False) * self.peaks * self._draws

    def _with_ends(self, state: Any, best: Ends) -> Any:
        spreads = _WITHIN * best.rates[:, None] ** 0.5 + 0 * best.points
        metrics = Metric(best.points, spreads, state.metrics.axes, 1 + 0 * state.metrics.scales)
        return replace(state, best=best, metrics=metrics)

    def _refine(self, state: Any) -> Any:
        normals, points = self._drawn(state)
        return self._refitted(state, normals, points, *self._posterior(points, None))

    @piece()
    def _drawn(self, state: HighState) -> tuple[Points, Points]:
        normals = noise.normal(state.key, (len(self.starts), self._draws), stream=1)
        points = jax.vmap(lambda one: one.mean[:, None] + one.coloured(normals))(state.metrics)
        return normals, jnp.hstack([*points])

    @piece()
    def _refitted(
        self, state: HighState, normals: Points, points: Points, heights: Array, gradients: Points
    ) -> HighState:
        """With Newton's step for the mean, which goes no further than twice a draw's distance."""

        def refit(old: Metric, points: Points, heights: Array, slopes: Points) -> Any:
            weights = (heights > -jnp.inf) / jnp.sum(heights > -jnp.inf)
            new = old.refitted(points, slopes, weights)[0]
            step = new.times(jnp.sum(slopes * weights, axis=1, keepdims=True))
            step *= jnp.minimum(2 * len(step) ** 0.5 / jnp.linalg.norm(new.whitened(step)), 1)
            new = replace(new, mean=new.mean + step[:, 0])
            log_volume = jnp.log(old.spreads).sum() + jnp.log(old.scales).sum()
            log_mass = jax.nn.logsumexp(heights - log_normal(normals)) - math.log(len(heights))
            return choose(jnp.isfinite(new.mean).all(), new, old), log_mass + log_volume

        apart = (x.reshape(*x.shape[:-1], self.peaks, -1) for x in (points, heights, gradients))
        metrics, logs = jax.vmap(refit, (0, 1, 0, 1))(state.metrics, *apart)
        logs = jnp.where(state.best.heights > -jnp.inf, logs, -jnp.inf)
        return HighState(noise.split(state.key, 2)[0], state.best, metrics, logs, state.turns + 1)
