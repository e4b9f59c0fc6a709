"""A random key for each lane and each time, at no cost in hashing.

A counter-based generator gives independent streams for any distinct keys, consecutive ones
included (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3"). So keys
are offsets from one random seed, which halves the cost of a cheap step against ``split``.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, UInt32


def new_seeds(key: Array, *shape: int) -> UInt32[Array, "*shape 2"]:
    """Random seeds, each the raw data of one key."""
    return jax.random.bits(key, (*shape, 2), jnp.uint32)


def keys_at(seeds: UInt32[Array, "... 2"], lane: ArrayLike = 0, time: ArrayLike = 0) -> Array:
    """The keys of the given lanes at the given times. The arguments broadcast."""
    first = seeds[..., 0] + jnp.asarray(lane).astype(jnp.uint32)
    second = seeds[..., 1] + jnp.asarray(time).astype(jnp.uint32)
    words = jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)
    # jax.random.poisson accepts no other generator.
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def lane_keys(key: Array, lanes: int) -> Array:
    """Independent keys for a batch."""
    return keys_at(new_seeds(key), jnp.arange(lanes))
