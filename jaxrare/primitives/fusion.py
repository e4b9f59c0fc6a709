"""Keeps XLA from computing an array again inside everything that reads it.

On a CPU, XLA fuses through ``lax.optimization_barrier``. It does not fuse through a conditional,
provided that it cannot decide the branch. On an accelerator the barrier holds, and a conditional
would wait for the host.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.platforms import by_platform
from jaxrare.primitives.pytrees import raw

T = TypeVar("T")


def once(compute: Callable[[], T], unknown: Array) -> T:
    """New arrays, computed exactly once. ``unknown`` is a number or key only known at run time."""
    traced = jax.jit(compute, inline=True)
    blank = functools.partial(jax.tree.map, jnp.zeros_like, traced.eval_shape())
    return by_platform(
        lambda: jax.lax.cond(_always(unknown), traced, blank),
        lambda: jax.lax.optimization_barrier(traced()),
    )


def unfused(update: Callable[[T], T], value: T, unknown: Array) -> T:
    """The same for ``update(value)``, which can then reuse the buffers of ``value``."""
    traced = jax.jit(update, inline=True)
    return by_platform(
        lambda: jax.lax.cond(_always(unknown), traced, lambda same: same, value),
        lambda: traced(value),
    )


def _always(unknown: Array) -> Array:
    unknown = jnp.asarray(raw(unknown)).ravel()[0]
    bits = jax.lax.bitcast_convert_type(unknown, f"uint{8 * unknown.dtype.itemsize}")
    return bits * bits != 2  # No square is 2 modulo 4.
