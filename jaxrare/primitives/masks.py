"""Ranks, compaction and balanced resampling of boolean masks, without sorting."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int


def count(mask: Array) -> Int[Array, ""]:
    """The number of true entries, as int32 whatever the working precision."""
    return mask.sum(dtype=jnp.int32)


def ratio(part: ArrayLike, whole: ArrayLike) -> Array:
    """A quotient of counts in the working precision. ``/`` on int32 always gives float32."""
    return jnp.asarray(part, float) / whole


def sums(*arrays: Array, axis: int = -1) -> tuple[Array, ...]:
    """Sum arrays of one shape along an axis, in one pass. Masks are counted as int32.

    On a CPU this is one kernel, where each separate sum is four, and kernels are what compile
    time goes on. Floats are added in order, so keep it to short rows or rough totals.
    """
    operands = [array.astype(jnp.int32) if array.dtype == bool else array for array in arrays]
    zeros = [np.zeros((), operand.dtype) for operand in operands]
    return tuple(jax.lax.reduce(operands, zeros, _add_pairs, (axis % arrays[0].ndim,)))


def _add_pairs(left: list[Array], right: list[Array]) -> list[Array]:
    return [first + second for first, second in zip(left, right, strict=True)]


def ranks(mask: Bool[Array, "*batch size"]) -> Int[Array, "*batch size"]:
    """How many true entries come before each position.

    XLA's ``cumsum`` is slow on a CPU, so the running sum is over words of 32 entries, and a
    population count does the rest.
    """
    *batch, size = mask.shape
    bit = np.uint32(1) << np.arange(32, dtype=np.uint32)
    rows = jnp.pad(mask, [(0, 0)] * len(batch) + [(0, -size % 32)]).reshape(*batch, -1, 32)
    words = jnp.where(rows, bit, 0).sum(-1, dtype=jnp.uint32)
    totals = jax.lax.population_count(words).astype(jnp.int32)
    within = jax.lax.population_count(words[..., None] & (bit - 1)).astype(jnp.int32)
    return (_sums_before(totals)[..., None] + within).reshape(*batch, -1)[..., :size]


def _sums_before(totals: Array) -> Array:
    """An exclusive running sum from small triangles, which compiles faster than ``cumsum``."""
    *batch, size = totals.shape
    if size <= 160:
        earlier = jnp.arange(size) < jnp.arange(size)[:, None]
        return sums(jnp.where(earlier, totals[..., None, :], 0))[0]
    blocks = jnp.pad(totals, [(0, 0)] * len(batch) + [(0, -size % 32)]).reshape(*batch, -1, 32)
    before = _sums_before(sums(blocks)[0])[..., None] + _sums_before(blocks)
    return before.reshape(*batch, -1)[..., :size]


def grouped(first: Bool[Array, " size"], second: Bool[Array, " size"]) -> Int[Array, " size"]:
    """The indices in one mask, then those in another that is disjoint from it, then the rest."""
    index = jnp.arange(first.size, dtype=jnp.int32)
    in_first, in_second = ranks(jnp.stack([first, second]))
    firsts, seconds = in_first[-1] + first[-1], in_second[-1] + second[-1]
    later = firsts + jnp.where(second, in_second, seconds + index - in_first - in_second)
    slots = jnp.where(first, in_first, later)
    return jnp.zeros_like(index).at[slots].set(index, unique_indices=True, mode="promise_in_bounds")


def positions(mask: Bool[Array, " size"]) -> Int[Array, " size"]:
    """The indices of the true entries in order, followed by those of the false entries."""
    return grouped(mask, jnp.zeros_like(mask))


def spread(key: Array, members: Array, size: int) -> Int[Array, " picks"]:
    """Pick ``size`` of the numbers below ``members``, each as evenly often as can be.

    Every single pick is uniform, and every prefix of the picks is spread over the whole range.
    That matters because the last pass of a fill uses only a prefix of the lanes.
    """
    members = jnp.maximum(members, 1)
    # A fresh key's own bits are random, and cost no further kernel.
    start = (jax.random.key_data(key)[-1] % members.astype(jnp.uint32)).astype(jnp.int32)
    turns = _golden_order(size)
    evenly = turns * (members // size) + (turns * (members % size / size)).astype(jnp.int32)
    return (start + evenly) % members


def _golden_order(size: int) -> Int[Array, " size"]:
    """The numbers below ``size`` in strides of about 0.618 of it, built from two short tables."""
    stride = next(s for s in range(round(0.618 * size), 2 * size + 1) if math.gcd(s, size) == 1)
    coarse, fine = (
        np.arange(*ends) * stride % size for ends in ((0, size, 8192), (min(size, 8192),))
    )
    return (jnp.asarray(coarse, jnp.int32)[:, None] + fine.astype(np.int32)).ravel()[:size] % size


def length(columns: Array) -> Array:
    """The Euclidean norm along the first axis, with no square that overflows or underflows."""
    unit = abs(columns).max(0, initial=1e-37)
    return unit * jnp.linalg.norm(columns / unit, axis=0)
