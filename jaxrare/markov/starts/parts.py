"""The parts of the wide law's mixture, and their densities over that of standard normals."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

from jaxrare.primitives.pytrees import pytree, take

# Each part's share, how many normals it spreads, and how far it shifts all of them together.
_SHARES = 0.5, 0.19, 0.19, 0.03, 0.03, 0.03, 0.03
_SPREAD = 0, 1, 3, 0, 0, 0, 0
_DISTANCES = 0, 0, 0, -5.5, -3, 3, 5.5


@pytree
class Parts:
    """For each part, the chance that it spreads a normal, and what it adds to any other."""

    chances: Array
    shifts: Array

    @classmethod
    def of(cls, fewest: int, usual: int) -> "Parts":
        """For a start that draws so many numbers."""
        chances = np.minimum(np.divide(_SPREAD, max(fewest, 1)), 1)
        shifts = np.divide(_DISTANCES, math.sqrt(max(usual, 1)))
        return cls(jnp.asarray(chances, float), jnp.asarray(shifts, float))

    def pick(self, key: Array) -> "Parts":
        """One of them, by their shares."""
        return take(self, (jax.random.uniform(key) >= np.cumsum(_SHARES)[:-1]).sum())

    def at_points(self, normals: Array, reach: Any) -> Float[Array, "parts numbers"]:
        """The log ratio of densities at each normal, if some are spread out to this ``reach``."""
        spread = normals**2 / 2 + jnp.log(math.sqrt(2 * math.pi) / (2 * reach))
        shifted = self.shifts[:, None] * (normals - self.shifts[:, None] / 2)
        return self.mixed(jnp.where(abs(normals) <= reach, spread, -jnp.inf), shifted)

    def in_bins(self, low: Array, high: Array, reach: float) -> Float[Array, "parts numbers"]:
        """The log ratio of the chances of lying between two edges."""
        shifts = jnp.append(self.shifts, 0)[:, None]
        masses = _log_masses(low - shifts, high - shifts)
        spread = jnp.log((high.clip(-reach, reach) - low.clip(-reach, reach)) / (2 * reach))
        return self.mixed(spread - masses[-1], masses[:-1] - masses[-1])

    def mixed(self, spread: Array, shifted: Any) -> Float[Array, "parts numbers"]:
        """The same from the log ratios for a number that is spread, and for one that is not."""
        chances = self.chances[:, None]
        return jnp.logaddexp(jnp.log1p(-chances) + shifted, jnp.log(chances) + spread)

    @staticmethod
    def log_weight(log_ratios: Float[Array, " parts"]) -> Array:
        """That of a state, from each part's log ratio for all of its numbers."""
        return -jax.nn.logsumexp(log_ratios + jnp.log(jnp.array(_SHARES)))


def _log_masses(low: Array, high: Array) -> Array:
    """Of a standard normal, from the nearer tail."""
    edges = jnp.where(low > 0, jnp.stack([-high, -low]), jnp.stack([low, high]))
    below, upto = special.log_ndtr(edges.clip(-60, 60))
    return upto + jnp.log(-jnp.expm1(below - upto))
