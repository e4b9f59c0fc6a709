"""The proposal: a mixture of modes and of fitted normal laws, in the space of standard normals.

Points are columns, of shape ``(inputs, points)``, so that every loop runs along a long axis.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.models.probe import Points
from jaxrare.primitives import noise
from jaxrare.primitives.masks import sums
from jaxrare.primitives.platforms import by_platform
from jaxrare.primitives.pytrees import choose, put, pytree, take
from jaxrare.proposals.histograms import Histograms
from jaxrare.proposals.modes import Modes
from jaxrare.proposals.modes import product as product

T = TypeVar("T")

MOST_COMPONENTS = 64
WIDE_SHARE = 0.04
# This much weight is spread evenly, so that a component that the fit underrates is still drawn.
_EVEN_SHARE = 0.1
_HALO_SHARE = 0.25


@pytree
class Component:
    """Two normal laws with one mean and the same axes: a fitted core, and a wider halo.

    The core gives a small variance, and the halo keeps it finite where the core is too thin.

    Attributes:
        axes: Orthonormal rows.
        scales: The core's deviations along the axes, and last in all other directions.
        halo_scales: The same for the halo.
        spreads: Each input's unit, in which the axes and scales are meant; ``None`` for ones.
    """

    log_weight: Array
    mean: Float[Array, " inputs"]
    axes: Float[Array, "rank inputs"]
    scales: Float[Array, " rank+1"]
    halo_scales: Float[Array, " rank+1"]
    halo_share: Array
    spreads: Float[Array, " inputs"] | None = None

    @property
    def multiplicities(self) -> np.ndarray:
        """How many directions each scale stands for."""
        rank, inputs = self.axes.shape[-2:]
        return np.array([1] * rank + [inputs - rank], np.float32)

    def coordinates(self, points: Points) -> tuple[Array, Array]:
        """Each point's offset from the mean along the axes, and the square of the rest of it."""
        offsets = points - self.mean[:, None]
        offsets = offsets if self.spreads is None else offsets / self.spreads[:, None]
        along = product(self.axes, offsets)
        return along, jnp.maximum(sums(offsets**2, axis=0)[0] - sums(along**2, axis=0)[0], 0)

    def log_density(self, points: Points) -> Array:
        """The log of the weight times the density, less the constant of the standard normal."""
        return jnp.logaddexp(*self.log_terms(points))

    def log_terms(self, points: Points) -> tuple[Array, Array]:
        """The same for the core and for the halo, each with its share."""
        along, rest = self.coordinates(points)
        both = jnp.stack([self.scales, self.halo_scales])
        shares = jnp.log(jnp.stack([1 - self.halo_share, self.halo_share]))
        heights = self.log_weight + shares - sums(self.multiplicities * jnp.log(both))[0]
        heights -= 0 if self.spreads is None else jnp.log(self.spreads).sum()
        core, halo = sums(*((along / scales[:-1, None]) ** 2 for scales in both), axis=0)
        if self.multiplicities[-1]:
            core, halo = core + rest / both[0, -1] ** 2, halo + rest / both[1, -1] ** 2
        return heights[0] - core / 2, heights[1] - halo / 2

    def place(self, normals: Points, in_halo: Array) -> Points:
        """Standard normals as draws from the core, or from the halo."""
        scales = jnp.where(in_halo, self.halo_scales[:, None], self.scales[:, None])
        rest = scales[-1] * (self.multiplicities[-1] > 0)
        along = (scales[:-1] - rest) * product(self.axes, normals)
        offsets = rest * normals + product(self.axes.T, along)
        offsets = offsets if self.spreads is None else offsets * self.spreads[:, None]
        return self.mean[:, None] + offsets


@pytree
class Mixture:
    """The first ``size`` components, and with ``WIDE_SHARE`` a normal law about the origin.

    Attributes:
        components: Stacked on the first axis. Their weights sum to one.
        wide: The deviation of the law about the origin. It is at least 1, so that the weight of a
            draw is bounded.
        modes: An event's failure modes, which take their shares of the draws from the components.
        histograms: A posterior's inputs one by one, which do the same.
    """

    components: Component
    size: Array
    wide: Array
    modes: Modes | None = None
    histograms: Histograms | None = None

    @property
    def own_share(self) -> Any:
        """The components' part of the draws."""
        if self.modes is None:
            return 1 - WIDE_SHARE - (0 if self.histograms is None else self.histograms.share)
        return jnp.maximum(1 - WIDE_SHARE - self.modes.shares.sum(), 0) * (self.size > 0)

    @property
    def moved_the_walks(self) -> bool:
        """It is the metric of Hamiltonian moves, which was fitted to gradients too."""
        return self.components.spreads is not None

    @classmethod
    def of(cls, means: Array, weights: Array, scales: Array, rank: int, wide: Any) -> "Mixture":
        """Round components. Those with a positive weight come first."""
        slots, inputs = means.shape
        each = jnp.broadcast_to(scales[:, None], (slots, rank + 1))
        axes = jnp.broadcast_to(jnp.eye(rank, inputs), (slots, rank, inputs))
        logs, halos = jnp.log(weights / weights.sum()), jnp.full(slots, _HALO_SHARE, float)
        components = Component(logs, means, axes, each, each, halos)
        return cls(components, (weights > 0).sum(dtype=jnp.int32), jnp.asarray(wide, float))

    @classmethod
    def standard(cls, inputs: int, rank: int) -> "Mixture":
        """The standard normal law."""
        first = (jnp.arange(MOST_COMPONENTS) == 0).astype(float)
        return cls.of(jnp.zeros((MOST_COMPONENTS, inputs)), first, jnp.ones_like(first), rank, 1.0)

    def each(self, update: Callable[[Array, Component, T], T], value: T) -> T:
        """Fold over the components in use. This suits many points, which make each turn long."""
        return jax.lax.fori_loop(
            jnp.int32(0),
            self.size,
            lambda k, value: update(k, take(self.components, k), value),
            value,
        )

    def map(self, row: Callable[[Array, Component], T], rows: T) -> T:
        """``rows`` with a new one for each component in use. This suits few points.

        An accelerator fills all slots at once, so that it factors all their matrices in one call.
        """
        traced, slots = jax.jit(row, inline=True), jnp.arange(MOST_COMPONENTS, dtype=jnp.int32)
        return by_platform(
            lambda: self.each(lambda k, component, rows: put(rows, k, traced(k, component)), rows),
            lambda: choose(slots < self.size, jax.vmap(traced)(slots, self.components), rows),
        )

    def evened(self) -> "Mixture":
        """With a part of the weight spread evenly over the components."""
        weights = jnp.exp(self.components.log_weight)
        weights = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE * (weights > 0) / self.size
        return replace(self, components=replace(self.components, log_weight=jnp.log(weights)))

    def draw(self, key: Array, number: int) -> tuple[Points, Bool[Array, " points"]]:
        """Independent points, and which of them come from the wide law."""
        normals = noise.normal(key, (self.components.mean.shape[1], number))
        choice, halo, part = noise.uniform(key, (3, number))
        wide, weights = part > 1 - WIDE_SHARE, jnp.exp(self.components.log_weight)
        others, own = self.wide * normals, ~wide
        if self.modes is not None:
            shares = self.modes.shares
            (laws,) = sums(part[:, None] > sums(jnp.tri(len(shares)) * shares)[0])
            others = jnp.where(wide, others, self.modes.place(key, normals, laws))
            own &= laws == len(shares)
        if (bins := self.histograms) is not None:
            own &= part >= bins.share
            others = self._if_binned(
                lambda rest: jnp.where(wide, rest, bins.draw(key, number)), others
            )
        before = sums(jnp.tri(len(weights), k=-1) * weights)[0]

        def place(k: Array, component: Component, points: Points) -> Points:
            # Later components overwrite earlier ones.
            chosen = (choice > before[k]) & own
            return jnp.where(chosen, component.place(normals, halo <= component.halo_share), points)

        return self.each(place, others), wide

    def log_wide_density(self, points: Points) -> Array:
        """The wide law's term in the density, in logs."""
        return log_normal(points, self.wide) + math.log(WIDE_SHARE)

    def log_density(self, points: Points) -> Array:
        """The log of the density, less the constant of the standard normal."""
        return self._with_others(points, self.log_own_density(points))

    def log_density_and_control(self, points: Points) -> tuple[Array, Array]:
        """With a variate of mean zero: the cores' part of the density, less that of the draws.

        Where the cores fit the target, it follows the weights almost exactly.
        """

        def add(_: Array, component: Component, totals: Array) -> Array:
            return jnp.logaddexp(totals, jnp.stack(component.log_terms(points)))

        cores, halos = self.each(add, jnp.full((2, points.shape[1]), -jnp.inf, float))
        log_density, parts = self._with_others(points, jnp.logaddexp(cores, halos)), self.components
        used = jnp.arange(len(parts.log_weight)) < self.size
        share = jnp.where(used, jnp.exp(parts.log_weight) * (1 - parts.halo_share), 0).sum()
        return log_density, self.own_share * (jnp.exp(cores - log_density) - share)

    def _with_others(self, points: Points, log_own_density: Array) -> Array:
        total = log_own_density + jnp.log(self.own_share)
        total = jnp.logaddexp(total, self.log_wide_density(points))
        if (bins := self.histograms) is not None:
            total = self._if_binned(
                lambda rest: jnp.logaddexp(rest, bins.log_density(points) + jnp.log(bins.share)),
                total,
            )
        if self.modes is None:
            return total
        return jnp.logaddexp(total, self.modes.log_ratio(points) + log_normal(points))

    def log_own_density(self, points: Points) -> Array:
        """The same for the components alone."""
        return self.each(
            lambda _, component, total: jnp.logaddexp(total, component.log_density(points)),
            jnp.full(points.shape[1], -jnp.inf, float),
        )

    def _if_binned(self, update: Callable[[Array], Array], value: Array) -> Array:
        assert self.histograms is not None
        used = self.histograms.share > 0
        # XLA would lift the work out of a loop, and do it for a share of zero too.
        return by_platform(
            lambda: jax.lax.cond(used, update, lambda old: old, value),
            lambda: jnp.where(used, update(value), value),
        )


@pytree
class Found:
    """What a search for modes has found.

    Attributes:
        mixture: The proposal to start from.
        saw_enough: Where no walks can answer for what the draws miss, whether the search does.
        points: A point for each of an event's modes, in the first ``size`` rows, likeliest first.
        hits: The scouts that hit the event, or the climbs to a posterior's peaks.
        lonely: The share of the probability that they cannot vouch for.
        roughest: For a random score, the largest relative error that is ``ok``.
    """

    mixture: Mixture
    saw_enough: Any
    points: Any = None
    size: Any = None
    hits: Any = None
    lonely: Any = None
    roughest: Any = None


def log_normal(points: Points, scale: Any = 1.0) -> Array:
    """The log density of independent normals about the origin, less the same constant."""
    return -sums(points**2, axis=0)[0] / (2 * scale**2) - len(points) * jnp.log(scale)
