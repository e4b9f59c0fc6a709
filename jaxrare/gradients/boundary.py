"""An event's boundary, seen from its samples. It gives the derivatives of tails and quantiles.

Let ``h`` be the density of the score ``s`` at the threshold ``q``, over the probability ``p``, and
let ``g = E[ds / d theta | s = q]``. If no step of the score moves, then

    d log p / dq = -h        d log p / d theta = h g
    dq / d log p = -1 / h    dq / d theta = g

The failure modes of one score may be in very different units, so that no one distance from the
threshold is near for all of them. Each sample's excess is then divided by a unit of its own, which
follows the length of the score's gradient in the inputs. That leaves the event as it is.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.integrals.task import Rows
from jaxrare.models.model import Model
from jaxrare.models.probe import gradients_at, has_gradients
from jaxrare.primitives.masks import length
from jaxrare.primitives.pytrees import pytree
from jaxrare.runtime.pieces import piece

# The density is read from this share of the event, nearest the boundary, and ``g`` from this one.
_FOR_DENSITY, _FOR_MEAN = 0.4, 0.8
# A score that this share of the event has in common is an atom, and there is no density.
ATOM = 0.02
# Nor can the density be read if one sample has this share of the weight.
_HEAVIEST = 0.2
# Gradients whose logs are this near the usual one share a unit.
_ALIKE = 0.5
# They are judged within this share of the event's depth, where this share of them may differ.
_NEAREST, _SLIGHT = 0.05, 2e-3


@pytree
class Measured(Rows):
    """Rows with the ``units`` of their scores, and the log of the ``usual`` gradient's length."""

    units: Any = 1.0
    usual: Any = None


@piece(shared=False)
def measured(model: Model, rows: Rows, threshold: Any, usual: Any = None) -> Measured:
    """The unit is one near the usual gradient, and everywhere if the boundary has no other."""
    if not has_gradients(model, len(rows.weights)):
        return Measured(rows.states, rows.scores, rows.weights)
    # XLA would take seconds to fold the lengths of gradients that it knows to be constant.
    logs = jnp.log(length(gradients_at(model, 1.0, rows.states.T, None)[1] + 0 * rows.states.T))
    if usual is None:
        known = jnp.isfinite(logs) & (rows.weights > 0) & (rows.scores >= threshold)
        depths = jnp.where(known, (rows.scores - threshold) * jnp.exp(-logs), 0)
        weights = rows.weights * known
        weights *= jnp.exp(-depths * weights.sum() / jnp.sum(weights * depths) / _NEAREST)
        usual = jnp.sum(weights * logs, where=known) / weights.sum()
        varies = jnp.sum(weights * (abs(logs - usual) > _ALIKE)) > _SLIGHT * weights.sum()
        usual = jnp.where(varies, usual, jnp.nan)
    logs = jnp.nan_to_num(logs - usual, posinf=0, neginf=0)
    units = jnp.exp(logs - logs.clip(-_ALIKE, _ALIKE))
    return Measured(rows.states, rows.scores, rows.weights, units, usual)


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
        totals = jnp.cumsum(jnp.minimum(masses, ATOM / 4))
        shares = narrowing * (jnp.arange(0, _FOR_DENSITY, ATOM / 2) + ATOM / 4)
        marks = ordered[jnp.searchsorted(totals, shares * totals[-1])]
        # A gap above the threshold, or an atom, leaves no density there.
        dense = (marks[2:] > marks[:-2]).all() & (marks[0] < near / 3) & jnp.isfinite(near)
        return cls(threshold, near, far, dense & (weights.max() < _HEAVIEST))

    def read(self, rows: Rows) -> tuple[Array, Array, Array]:
        """``h``, its relative error, and the coefficients of the samples in ``g``.

        Both are extrapolated to the boundary along a line: ``g`` by least squares, and ``log h`` by
        the exponential law that has the same mean as the nearest samples.
        """
        excess, weights = _beyond(rows, self.threshold)
        ends = self.near * jnp.array([[1], [1 / 4]])
        inside = jnp.where(excess < ends, weights, 0)
        shares = inside / inside.sum(1, keepdims=True)
        decays = 12 * (0.5 - jnp.sum(shares * jnp.minimum(excess / ends, 1), axis=1)) + 1e-6
        hazard, nearer = inside.sum(1) / ends[:, 0] * decays / -jnp.expm1(-decays)
        noise, of_nearer = 2 * jnp.linalg.norm(shares, axis=1)
        # A density that is far from exponential shows in a shorter reach.
        gap = abs(jnp.log(nearer / hazard))
        error = jnp.hypot(noise, jnp.where(gap > 4 * of_nearer, gap, 0))

        inside = jnp.where((excess <= self.far) & (excess < jnp.inf), weights, 0)
        inside, excess = inside / inside.sum(), jnp.where(inside > 0, excess / self.near, 0)
        mean = jnp.sum(inside * excess)
        line = 1 - mean * (excess - mean) / jnp.sum(inside * (excess - mean) ** 2)
        shares = jnp.where(self.dense, inside * line / getattr(rows, "units", 1), jnp.nan)
        return hazard * shares.sum(), error, shares / shares.sum()


def on_atom(rows: Rows, level: Any) -> Array:
    """The weights, with a sum of one, of the samples on an atom at a level; or zeros."""
    tied = jnp.where(rows.scores == level, rows.weights, 0) / rows.weights.sum()
    is_atom = jnp.minimum(tied, ATOM / 4).sum() > ATOM
    return jnp.where(is_atom, tied / tied.sum(), 0)


def _beyond(rows: Rows, threshold: Any) -> tuple[Array, Array]:
    weights = rows.weights * (rows.scores >= threshold)
    excess = (rows.scores - threshold) / getattr(rows, "units", 1)
    return jnp.where(weights > 0, excess, jnp.inf), weights / weights.sum()
