"""A fixed number of rows, spread evenly over a sequence of unknown length."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxrare.primitives.pytrees import put, pytree, take

_EMPTY = np.iinfo(np.int32).max


@pytree
class Thinned:
    """Keeps the rows whose serial numbers have the most trailing zeros.

    Which rows stay depends on their serial numbers alone, never on their content.
    """

    rows: Any
    serials: Int[Array, " capacity"]

    @classmethod
    def empty(cls, like: Any, capacity: int) -> "Thinned":
        """Room for ``capacity`` rows shaped as ``like``."""
        rows = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), like)
        return cls(rows, jnp.full(capacity, _EMPTY, jnp.int32))

    def add(self, serial: Array, row: Any) -> "Thinned":
        """Offer the next row."""
        slot = jnp.argmin(_worth(self.serials))
        slot = jnp.where(_worth(serial) > _worth(self.serials[slot]), slot, len(self.serials))
        return put(self, slot, Thinned(row, serial))

    def in_order(self) -> Any:
        """On the host, the rows that were kept."""
        return take(self.rows, np.argsort(self.serials)[: np.sum(self.serials != _EMPTY)])


def _worth(serial: Array) -> Array:
    trailing_zeros = jax.lax.population_count((serial & -serial) - 1)
    return jnp.where(serial == _EMPTY, -1, trailing_zeros)
