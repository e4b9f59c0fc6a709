"""A double well in two dimensions, and its mean escape time on a grid.

The wells lie at (-1, -1) and (1, 1), and the escape ends when ``y`` reaches 1. The barrier is in
``x``, and ``y`` only follows on a weak spring. So most paths that raise ``y`` lead nowhere.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import jaxrare as rare

TIME_STEP = 0.04
_REACH = 7


def _start(key: jax.Array, temperature: Any) -> jax.Array:
    return jnp.array([-1.0, -1.0])


def _force(point: Any, temperature: Any) -> jax.Array:
    """Of the potential ``(x**2 - 1)**2 + (y - x)**2 / 2``."""
    x, y = point
    return jnp.array([4 * x * (1 - x**2) + y - x, x - y])


def _noise(point: Any, temperature: Any) -> jax.Array:
    return jnp.sqrt(2 * temperature)


def height(point: jax.Array) -> jax.Array:
    """The given coordinate, ``y``."""
    return point[1]


def chain(temperature: float) -> rare.Chain:
    """The Euler scheme."""
    return rare.SDE(_start, _force, _noise, temperature).chain(TIME_STEP)


def mean_steps(temperature: float, cells: int = 20) -> float:
    """The scheme's mean steps to escape, by the midpoint rule with that many cells to a unit."""
    xs = np.arange(-1.8 * cells, 1.8 * cells + 1) / cells
    ys = (np.arange(-2.8 * cells, 2 * cells) + 0.5) / cells
    points = np.stack(np.meshgrid(xs, ys[ys < 1], indexing="ij")).reshape(2, -1)
    points = np.column_stack([points, [-1.0, -1.0]])
    means = points + TIME_STEP * np.asarray(_force(points, temperature), float)
    spread = np.sqrt(2 * temperature * TIME_STEP)
    along = []
    for grid, centres in zip((xs, ys), means, strict=True):
        scores = (grid - centres[:, None]) / spread
        weights = np.exp(-(scores**2) / 2) * (abs(scores) < _REACH)
        along.append(weights / weights.sum(1, keepdims=True))
    rows = (np.outer(x, y[ys < 1]).ravel() for x, y in zip(*along, strict=True))
    moves = sparse.vstack([sparse.csr_array(row[None]) for row in rows], "csr")
    system = sparse.eye_array(moves.shape[1]) - moves[:-1]
    return float(
        1 + (moves @ linalg.spsolve(system.tocsc(), np.ones(moves.shape[1]), "NATURAL"))[-1]
    )
