"""A random key for each lane and each time, at no cost in hashing.

A counter-based generator gives independent streams for any distinct keys, consecutive ones
included (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3"). So keys
are offsets from one random seed, which halves the cost of a cheap step against ``split``.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, subjaxprs
from jaxtyping import Array, ArrayLike, UInt32

Seeds = UInt32[Array, "... 2"]
# The generators whose keys a user's function may be given. Every draw works with the first.
KEY_KINDS = "threefry2x32", "philox4x32"


def new_seeds(key: Array, *shape: int) -> Seeds:
    """Random seeds, each the raw data of one key."""
    return jax.random.bits(key, (*shape, 2), jnp.uint32)


def offset(seeds: Seeds, lane: ArrayLike = 0, time: ArrayLike = 0) -> Seeds:
    """The seeds of the given lanes at the given times. The arguments broadcast."""
    lane, time = (jnp.asarray(index).astype(jnp.uint32) for index in (lane, time))
    # Were one word constant in time, XLA would store its round keys, which is slower than adding.
    first, second = seeds[..., 0] + time + lane, seeds[..., 1] + time
    return jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)


def as_keys(seeds: Seeds) -> Array:
    """Philox keys, which on a CPU draw small batches five times faster than JAX's default."""
    # JAX 0.10 cannot compile Philox's wide multiplication inside shard_map or pmap.
    sharded = bool(jax.sharding.get_abstract_mesh().manual_axes)
    return jax.random.wrap_key_data(seeds, impl="threefry2x32" if sharded else "philox4x32")


def map_keyed(function: Callable[..., Any], seeds: Seeds, *batches: Any) -> Any:
    """``function(key, *rows)`` for each seed, with threefry keys if its draws need them.

    ``jax.random.poisson`` refuses other keys. With them, ``gamma`` and all that is built on it,
    such as ``beta`` and ``t``, run lane by lane.
    """
    batched, keys = jax.jit(jax.vmap(function), inline=True), as_keys(seeds)
    with contextlib.suppress(NotImplementedError):
        if not _draws_gamma(batched.trace(keys, *batches).jaxpr.jaxpr):
            return batched(keys, *batches)
    return batched(jax.random.wrap_key_data(seeds, impl="threefry2x32"), *batches)


def _draws_gamma(program: Jaxpr) -> bool:
    here = any(equation.primitive.name == "random_gamma" for equation in program.eqns)
    return here or any(map(_draws_gamma, subjaxprs(program)))
