"""An event's boundary, seen from its samples. It gives the derivatives of tails and quantiles.

Let ``h`` be the density of the score ``s`` at the threshold ``q``, over the probability ``p``, and
let ``g = E[ds / d theta | s = q]``. If no step of the score moves, then

    d log p / dq = -h        d log p / d theta = h g
    dq / d log p = -1 / h    dq / d theta = g
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.integrals.task import Rows
from jaxrare.primitives.pytrees import pytree

# The density is read from this share of the event, nearest the boundary, and ``g`` from this one.
_FOR_DENSITY, _FOR_MEAN = 0.4, 0.8
# A score that this share of the event has in common is an atom, and there is no density.
_ATOM = 0.02
# Nor can the density be read if one sample has this share of the weight.
_HEAVIEST = 0.2


@pytree
class Boundary:
    """How far beyond a threshold the samples lie that give ``h``, and those that give ``g``.

    Attributes:
        dense: The score has a density there.
    """

    threshold: Any
    near: Array
    far: Array
    dense: Array

    @classmethod
    def of(cls, rows: Rows, threshold: Any, narrowing: Any = 1.0) -> "Boundary":
        """The usual shares of the event, times a ``narrowing``."""
        excess, weights = _beyond(rows, threshold)
        ordered, masses = jax.lax.sort((excess, weights), num_keys=1)
        ends = narrowing * jnp.array([_FOR_DENSITY, _FOR_MEAN])
        near, far = ordered[jnp.searchsorted(jnp.cumsum(masses), ends)]
        # One heavy draw is no atom.
        totals = jnp.cumsum(jnp.minimum(masses, _ATOM / 4))
        shares = narrowing * (jnp.arange(0, _FOR_DENSITY, _ATOM / 2) + _ATOM / 4)
        marks = ordered[jnp.searchsorted(totals, shares * totals[-1])]
        # A gap above the threshold, or an atom, leaves no density there.
        dense = (marks[2:] > marks[:-2]).all() & (marks[0] < near / 3) & jnp.isfinite(near)
        return cls(threshold, near, far, dense & (weights.max() < _HEAVIEST))

    def hazard(self, rows: Rows) -> tuple[Array, Array]:
        """``h`` and its relative error, by the exponential law with the nearest samples' mean."""
        excess, weights = _beyond(rows, self.threshold)
        inside = jnp.where(excess < self.near, weights, 0)
        middle = jnp.sum(inside * jnp.minimum(excess / self.near, 1)) / inside.sum()
        decay = 12 * (0.5 - middle) + 1e-6
        hazard = inside.sum() / self.near * decay / -jnp.expm1(-decay)
        return jnp.where(self.dense, hazard, jnp.nan), 2 * jnp.linalg.norm(inside / inside.sum())

    def coefficients(self, rows: Rows) -> Array:
        """Those of the samples in ``g``, which least squares extrapolate along a line."""
        excess, weights = _beyond(rows, self.threshold)
        inside = jnp.where((excess <= self.far) & (excess < jnp.inf), weights, 0)
        inside, excess = inside / inside.sum(), jnp.where(inside > 0, excess / self.near, 0)
        mean = jnp.sum(inside * excess)
        line = 1 - mean * (excess - mean) / jnp.sum(inside * (excess - mean) ** 2)
        return jnp.where(self.dense, inside * line, jnp.nan)


def on_atom(rows: Rows, level: Any) -> Array:
    """The weights, with a sum of one, of the samples on an atom at a level; or zeros."""
    tied = jnp.where(rows.scores == level, rows.weights, 0) / rows.weights.sum()
    is_atom = jnp.minimum(tied, _ATOM / 4).sum() > _ATOM
    return jnp.where(is_atom, tied / tied.sum(), 0)


def _beyond(rows: Rows, threshold: Any) -> tuple[Array, Array]:
    weights = rows.weights * (rows.scores >= threshold)
    return jnp.where(weights > 0, rows.scores - threshold, jnp.inf), weights / weights.sum()
