"""Normal and uniform variates for hot loops.

``jax.random.normal`` stops at 5.3 sigma in float32 and is coarse beyond 4.5, which biases a long
wait on a plateau. These reach 6.7 sigma. They use JAX's own cipher, Threefry-2x32, unrolled so
that a CPU runs it as one vector loop, about twice as fast as through ``jax.random``.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxrare.primitives.fusion import once

_KEY_STREAM = 2**30
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def words(key: Array, shape: tuple[int, ...], stream: int = 0) -> tuple[Array, Array]:
    """Two flat arrays of random uint32. A key has many independent streams, which saves splits."""
    data = jax.random.key_data(key)
    if data.shape != (2,):
        data = jax.random.bits(key, (2,), jnp.uint32)
    if math.prod(shape) > 2**32:
        raise ValueError(f"Cannot draw {shape} numbers on one device. Use fewer walks on each.")
    # A flat index vectorises, however short the last axis is. JAX's own counters start with 0.
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    return threefry((data[0], data[1]), jnp.full_like(index, stream + 1), index)


def threefry(key: tuple[Array, Array], left: Array, right: Array) -> tuple[Array, Array]:
    """The 20-round block cipher of Salmon et al., "Parallel random numbers: as easy as 1, 2, 3"."""
    # These are traced a hundred times for each draw, and lax traces far faster than jax.numpy.
    add, word = lax.add, np.uint32
    schedule = (*key, key[0] ^ key[1] ^ word(0x1BD11BDA))
    left, right = add(left, key[0]), add(right, key[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = add(left, right)
            halves = (
                lax.shift_left(right, word(bits)),
                lax.shift_right_logical(right, word(32 - bits)),
            )
            right = lax.bitwise_xor(lax.bitwise_or(*halves), left)
        left = add(left, schedule[group % 3])
        right = add(right, add(schedule[(group + 1) % 3], word(group)))
    return left, right


def mixed(words: Any) -> Array:
    """The finaliser of MurmurHash3, for a choice that is not worth a cipher."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return words ^ (words >> 16)


def split(key: Array, number: int) -> Array:
    """New keys, in one kernel where ``jax.random.split`` compiles a dozen."""
    data = once(lambda: words(key, (number, 2), _KEY_STREAM)[0], key)
    return jax.random.wrap_key_data(data.reshape(number, 2), impl="threefry2x32")


def uniform(key: Array, shape: tuple[int, ...], stream: int = 0) -> Array:
    """Uniform on (0, 1], and fine near zero so that its log is a good exponential."""
    return once(lambda: _unit(words(key, shape, 2 * stream)[0]), key).reshape(shape)


def normal(key: Array, shape: tuple[int, ...], stream: int = 0) -> Array:
    """Standard normals in the working precision, by Box and Muller's transform."""
    if jnp.result_type(float) == jnp.float64:
        return jax.random.normal(jax.random.fold_in(key, stream), shape)
    return once(lambda: _box_muller(*words(key, shape, 2 * stream + 1)), key).reshape(shape)


def _box_muller(radial: Array, angular: Array) -> Array:
    angle = (_unit(angular) - 0.5) * math.pi
    # XLA's sine does not vectorise on a CPU. On this range the series is exact to 6e-8.
    series: Array | float = 1.0
    for order in (11, 9, 7, 5, 3):
        series = 1 - series * angle**2 * (1 / (order * (order - 1)))
    return jnp.sqrt(-2 * jnp.log(_unit(radial))) * angle * series


def _unit(word: Array) -> Array:
    return (word.astype(float) + 0.5) * 2.0**-32
