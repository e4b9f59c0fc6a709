"""Keeps XLA from computing an array again inside everything that reads it.

On a CPU, XLA fuses through ``lax.optimization_barrier``. It does not fuse through a conditional,
provided that it cannot decide the branch.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.pytrees import raw

T = TypeVar("T")


def once(compute: Callable[[], T], unknown: Array) -> T:
    """New arrays, computed exactly once. ``unknown`` is a number or key only known at run time."""
    traced = jax.jit(compute, inline=True)
    shapes = traced.eval_shape()
    return jax.lax.cond(_always(unknown), traced, lambda: jax.tree.map(jnp.zeros_like, shapes))


def unfused(update: Callable[[T], T], value: T, unknown: Array) -> T:
    """The same for ``update(value)``, which can then reuse the buffers of ``value``."""
    return jax.lax.cond(_always(unknown), update, lambda same: same, value)


def _always(unknown: Array) -> Array:
    unknown = raw(unknown).ravel()[0]
    bits = jax.lax.bitcast_convert_type(unknown, f"uint{8 * unknown.dtype.itemsize}")
    return bits * bits != 2  # No square is 2 modulo 4.
