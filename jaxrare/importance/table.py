"""A part of the proposal that makes the rare values of discrete inputs common, each by itself.

A fault tree can have more cut sets than a mixture has components. Here each part fails
independently with a fitted chance, which gives every small cut set its share of the draws.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.primitives import noise
from jaxrare.primitives.masks import count, sums
from jaxrare.primitives.pytrees import pytree

_SHARE, _MOST_CHANCE = 0.35, 0.9
# At least this many inputs are expected to take their rare value in a draw.
_FAILURES = 2.0


@pytree
class Table:
    """Standard normals, each replaced with some chance by a draw from beyond its edge.

    Half of the draws use the least chance throughout. The fitted ones follow the likeliest cut
    set, and alone they would starve those that do without its parts.

    Attributes:
        edges: Where each input's rare values begin, on either side of zero; zero if it has none.
    """

    edges: Float[Array, " inputs"]
    chances: Float[Array, " inputs"]

    @classmethod
    def of(cls, edges: Array) -> "Table":
        """Before any fit."""
        return cls(edges, cls(edges, edges).least_chances)

    @property
    def share(self) -> Array:
        """Its part of the draws."""
        return _SHARE * (self.edges != 0).any()

    @property
    def least_chances(self) -> Array:
        """No fit goes below this, so a cut set that it has not seen is still drawn."""
        return (self.edges != 0) * _FAILURES / (count(self.edges != 0) + 2 * _FAILURES)

    def fitted(self, points: Array, weights: Array) -> "Table":
        """With each chance set to its frequency in the target, as cross-entropy has it."""
        (shares,) = sums(weights * (self._beyond(points) > 0))
        chances = jnp.clip(shares, self.least_chances, _MOST_CHANCE)
        return replace(self, chances=chances * (self.edges != 0))

    def place(self, key: Array, normals: Array) -> Array:
        """Standard normals as draws. Beyond an edge ``e`` they are exponential with rate ``e``."""
        uniforms, edges = noise.uniform(key, normals.shape, stream=2), self.edges[:, None]
        plain = noise.uniform(key, normals.shape[1:], stream=3) < 0.5
        shares = uniforms / jnp.where(plain, self.least_chances[:, None], self.chances[:, None])
        return jnp.where(shares < 1, edges - jnp.log(shares) / edges, normals)

    def log_ratio(self, points: Array) -> Array:
        """The log of its density over the standard normal one."""
        beyond = self._beyond(points)
        chances = jnp.stack([self.chances, self.least_chances])[..., None]
        height = jnp.log(chances * abs(self.edges[:, None]) * math.sqrt(math.tau))
        rare = jnp.where(beyond > 0, height - beyond + points**2 / 2, -jnp.inf)
        halves = sums(*jnp.logaddexp(jnp.log1p(-chances), rare), axis=0)
        return jnp.logaddexp(*halves) - math.log(2)

    def _beyond(self, points: Array) -> Array:
        return (points - self.edges[:, None]) * self.edges[:, None]
