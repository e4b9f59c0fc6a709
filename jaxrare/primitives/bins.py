"""Sums within bins, which stay quick when many values share a bin.

A GPU's scatter adds floats by atomic operations. Their order differs from run to run, and in jaxlib
0.10.2 and 0.11.0 they are up to 2000 times slower when they collide (JAX's issue 38806).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrare.primitives.platforms import by_platform


def counts_by_bin(
    masks: Bool[Array, "values ..."], bins: Int[Array, " values"], size: int
) -> Int[Array, "size ..."]:
    """How many true entries each bin has. Integers add exactly and quickly on any device."""
    return jax.ops.segment_sum(masks.astype(jnp.int32), bins, size, mode="promise_in_bounds")


def sums_by_bin(
    values: Float[Array, " values"], bins: Int[Array, " values"], size: int
) -> Float[Array, " size"]:
    """The sum of each bin's values."""
    return by_platform(
        lambda: jax.ops.segment_sum(values, bins, size, mode="promise_in_bounds"),
        lambda: _sorted_sums(values, bins, size),
    )


def log_sums_by_bin(
    logs: Float[Array, " values"], bins: Int[Array, " values"], size: int
) -> Float[Array, " size"]:
    """``logsumexp`` within each of a few bins."""

    def scattered() -> Array:
        tops = jax.ops.segment_max(logs, bins, size)
        tops = jnp.where(jnp.isfinite(tops), tops, 0)
        return tops + jnp.log(jax.ops.segment_sum(jnp.exp(logs - tops[bins]), bins, size))

    def masked() -> Array:
        return jax.nn.logsumexp(jnp.where(bins == jnp.arange(size)[:, None], logs, -jnp.inf), 1)

    return by_platform(scattered, masked)


def _sorted_sums(values: Array, bins: Array, size: int) -> Array:
    """Sort by bin, and take running sums within each by strides that double (Hillis and Steele)."""
    bins, values = jax.lax.sort((bins, values), num_keys=1)
    index = jnp.arange(len(bins), dtype=jnp.int32)

    def double(turn: Array, totals: Array) -> Array:
        before = index - (1 << turn)
        same = (before >= 0) & (bins[before] == bins)
        return totals + jnp.where(same, totals[before], 0)

    totals = jax.lax.fori_loop(np.int32(0), np.int32((len(bins) - 1).bit_length()), double, values)
    is_last = jnp.append(bins[1:] != bins[:-1], True)
    return jnp.zeros(size, values.dtype).at[jnp.where(is_last, bins, size)].set(totals, mode="drop")
