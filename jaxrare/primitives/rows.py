"""Reading and writing rows inside a hot loop, without copies, bounds checks or threads."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.pytrees import pytree


def row(array: Array, index: Any) -> Array:
    """``array[index]`` without the arithmetic for negative indices."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def set_row(array: Array, new: Array, index: Any) -> Array:
    """The array with one row replaced."""
    return jax.lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


def rows(table: Array, index: Array) -> Array:
    """Rows of a table, counted across all its leading axes. The indices must be in range."""
    flat = table.reshape(-1, table.shape[-1])
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class Scratch:
    """A loop-carried place for one intermediate array of a step.

    On a CPU, XLA recomputes a small intermediate in each consumer, and hands kernels of a
    microsecond to other threads, which takes longer than running them. It does neither to an
    update in place. The spare row and the index that it cannot foresee keep the update one.
    """

    buffer: Array

    @classmethod
    def like(cls, value: Array) -> "Scratch":
        """A place that holds ``value``."""
        return cls(jnp.stack([value, value]))

    @property
    def value(self) -> Array:
        """What was last stored."""
        return self.buffer[0]

    def store(self, value: Array, step: Array) -> "Scratch":
        """Replace the value. ``step`` is the loop's counter, which is never negative."""
        return Scratch(set_row(self.buffer, value, jnp.minimum(step, 0)))
