"""What an engine may know of a model without being compiled for it."""

from typing import Any

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from jaxrare.models.cubics import FINEST_NORMAL
from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import pytree, static


@pytree
class Outline:
    """The standard normals behind a model, without its laws or its score.

    Attributes:
        tabulated: For each normal, whether its input is read from a table.
        cholesky: The factor of the copula's correlation matrix, or ``None``.
        rare_edges: For each independent normal, where its input's rare values begin, or zero;
            ``None`` if no input is discrete.
    """

    tabulated: Any
    cholesky: Any
    rare_edges: Any
    dimension: int = static()

    @property
    def size(self) -> int:
        """The numbers in one state."""
        return self.dimension

    def sample(self, key: Array, walks: int) -> Float[Array, "walks dimension"]:
        """Independent standard normals."""
        return noise.normal(key, (walks, self.dimension))

    def crowded(self, states: Float[Array, "walks dimension"]) -> Array:
        """Whether walks crowd on so few floats of a table's normal that rounding sets their mass.

        That happens in a deep valley of a law, where one float of the normal spans many values.
        """
        pairs = min(len(states) // 2, 256)
        if pairs < 16:
            return jnp.bool_(False)
        states = states[:: len(states) // (2 * pairs)][: 2 * pairs]
        normals = states if self.cholesky is None else states @ self.cholesky.T
        first, second = normals.reshape(2, pairs, -1)
        spacing = jnp.maximum(jnp.finfo(states.dtype).eps * abs(first), FINEST_NORMAL)
        return (((abs(first - second) <= 16 * spacing).sum(0) > pairs // 8) & self.tabulated).any()


def failed(points: Float[Array, "inputs points"], edges: Array) -> Array:
    """Where an input has a rare value, given the ``rare_edges``."""
    return (points - edges[:, None]) * edges[:, None] > 0


def rare_chances(edges: Array) -> Array:
    """The chance of each input's rare values; a half if it has none."""
    return special.erfc(abs(edges) / 2**0.5) / 2
