"""An event's boundary, seen from its samples. It gives the derivatives of tails and quantiles.

Let ``h`` be the density of the score ``s`` at the threshold ``q``, over the probability ``p``, and
let ``g = E[ds / d theta | s = q]``. Then

    d log p / dq = -h        d log p / d theta = h g
    dq / d log p = -1 / h    dq / d theta = g
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxrare.integrals.task import Rows
from jaxrare.models.derivatives import Linearisation

# The density is read from this share of the event, nearest the boundary, and ``g`` from this one.
_FOR_DENSITY, _FOR_MEAN = 0.4, 0.8
# A score that this share of the event has in common is an atom, and there is no density.
_ATOM = 0.02
# Nor can the density be read if one sample has this share of the weight.
_HEAVIEST = 0.2


@jax.jit
def of_probability(rows: Rows, sign: Any, threshold: Any) -> Linearisation:
    """That of ``log p``. The argument is the signed threshold."""
    boundary = _boundary(rows, threshold)
    hazard = boundary.slope
    return replace(boundary, coefficients=sign * hazard * boundary.coefficients, slope=-hazard)


@jax.jit
def of_quantile(rows: Rows, sign: Any, quantile: Any) -> Linearisation:
    """That of the quantile. The argument is the log of the tail."""
    boundary = _boundary(rows, sign * quantile)
    return replace(boundary, slope=-sign / boundary.slope)


def _boundary(rows: Rows, threshold: Any) -> Linearisation:
    """The coefficients that give ``g``, with ``h`` for the slope; NaN at an atom.

    Both are extrapolated to the boundary along a line: ``g`` by least squares, and ``log h`` by
    the exponential law that has the same mean as the nearest samples.
    """
    states, scores, weights = rows.states, rows.scores, rows.weights * (rows.scores >= threshold)
    weights /= weights.sum()
    excess = jnp.where(weights > 0, scores - threshold, jnp.inf)
    ordered, masses = jax.lax.sort((excess, weights), num_keys=1)
    near, far = ordered[jnp.searchsorted(jnp.cumsum(masses), jnp.array([_FOR_DENSITY, _FOR_MEAN]))]

    # One heavy draw is no atom.
    totals = jnp.cumsum(jnp.minimum(masses, _ATOM / 4))
    shares = jnp.arange(0, _FOR_DENSITY, _ATOM / 2) + _ATOM / 4
    marks = ordered[jnp.searchsorted(totals, shares * totals[-1])]
    # A gap above the threshold, or an atom, leaves no density there.
    dense = (marks[2:] > marks[:-2]).all() & (marks[0] < near / 3) & jnp.isfinite(near)
    dense &= weights.max() < _HEAVIEST

    inside = jnp.where(excess < near, weights, 0)
    decay = 12 * (0.5 - jnp.sum(inside * jnp.minimum(excess / near, 1)) / inside.sum()) + 1e-6
    hazard = inside.sum() / near * decay / -jnp.expm1(-decay)

    inside = jnp.where((excess <= far) & (excess < jnp.inf), weights, 0)
    inside, excess = inside / inside.sum(), jnp.where(inside > 0, excess / near, 0)
    mean = jnp.sum(inside * excess)
    coefficients = inside * (1 - mean * (excess - mean) / jnp.sum(inside * (excess - mean) ** 2))
    valid = jnp.where(dense, 1, jnp.nan)
    return Linearisation(states, valid * coefficients, inside, near, valid * hazard)
