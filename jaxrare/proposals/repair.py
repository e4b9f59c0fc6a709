"""One search for a least cut: repair failed parts wherever the system stays down.

Parts are tried in groups, which grow after a repair that changed nothing and shrink after one that
mended the system. So a short cut among many failed parts takes few calls.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrare.primitives.masks import count, ranks
from jaxrare.primitives.pytrees import pytree


@pytree
class Repair:
    """A point of the event, in which repaired inputs are zero.

    Attributes:
        pending: The failed parts that have not been settled, of which a ``group`` is tried next.
        free: The inputs with no rare value, until they have been tried. They go first, as one.
    """

    point: Float[Array, " inputs"]
    pending: Bool[Array, " inputs"]
    free: Bool[Array, " inputs"]
    group: Array

    @classmethod
    def start(cls, point: Array, failed: Array, free: Array, running: Array) -> "Repair":
        """From a point of the event. With no failed part there is nothing to repair."""
        running &= failed.any()
        group = jnp.maximum(count(failed) // 4, 1)
        return cls(point * (failed | free), failed & running, free & running, group)

    @property
    def running(self) -> Array:
        """Whether anything is left to try."""
        return (self.pending | self.free).any(-1)

    @property
    def trial(self) -> Array:
        """The point to try next."""
        return self.point * ~self._tried

    def move(self, down: Array) -> "Repair":
        """Go on, given whether the trial point is in the event."""
        tried, first = self._tried, self.free.any()
        settled = tried & (down | (count(tried) == 1))
        group = jnp.where(down, count(tried) * 3 // 2 + 1, jnp.maximum(count(tried) // 2, 1))
        return Repair(
            self.point * ~(tried & down),
            self.pending & ~settled,
            self.free & False,
            jnp.where(first, self.group, group),
        )

    @property
    def _tried(self) -> Array:
        group = self.pending & (ranks(self.pending) < self.group[..., None])
        return jnp.where(self.free.any(-1, keepdims=True), self.free, group)
