"""Ranks, compaction and balanced resampling of boolean masks, without sorting."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


def count(mask: Array) -> Int[Array, ""]:
    """The number of true entries, as int32 whatever the working precision."""
    return mask.sum(dtype=jnp.int32)


def ranks(mask: Bool[Array, " size"]) -> Int[Array, " size"]:
    """How many true entries come before each position.

    XLA's ``cumsum`` is slow on a CPU, so it runs on words of 32 entries, and a population count
    does the rest.
    """
    size = mask.shape[0]
    bit = jnp.uint32(1) << jnp.arange(32, dtype=jnp.uint32)
    rows = jnp.pad(mask, (0, -size % 32)).reshape(-1, 32)
    words = jnp.where(rows, bit, 0).sum(1, dtype=jnp.uint32)
    totals = jax.lax.population_count(words).astype(jnp.int32)
    within = jax.lax.population_count(words[:, None] & (bit - 1)).astype(jnp.int32)
    return ((jnp.cumsum(totals) - totals)[:, None] + within).reshape(-1)[:size]


def positions(mask: Bool[Array, " size"]) -> Int[Array, " size"]:
    """The indices of the true entries in order, followed by those of the false entries."""
    index = jnp.arange(mask.shape[0], dtype=jnp.int32)
    before = ranks(mask)
    slots = jnp.where(mask, before, count(mask) + index - before)
    return jnp.zeros_like(index).at[slots].set(index, unique_indices=True)


def spread(key: Array, members: Array, size: int) -> Int[Array, " picks"]:
    """Pick ``size`` of the numbers below ``members``, each as evenly often as can be.

    Every single pick is uniform, so any subset of the picks is a fair sample too.
    """
    members = jnp.maximum(members, 1)
    start = jax.random.randint(key, (), 0, members, jnp.int32)
    return (start + jnp.arange(size, dtype=jnp.int32)) % members
