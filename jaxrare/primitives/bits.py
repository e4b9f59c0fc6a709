"""Booleans packed 32 lanes to a word, so that one logical operation serves 32 walks.

With ``words`` words to a row, lane ``bit * words + word`` lives in that bit of that word. Numbers
that belong to the lanes are then laid out as ``[32, words]`` by a plain reshape.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

_BITS = np.arange(32, dtype=np.uint32)


def fold(values: Array) -> Array:
    """Split the lanes on the first axis into ``[32, words]``, padded with zeros."""
    lanes, *rest = values.shape
    padded = jnp.pad(values, [(0, -lanes % 32)] + [(0, 0)] * len(rest))
    return padded.reshape(32, len(padded) // 32, *rest)


def unfold(values: Array, lanes: int) -> Array:
    """The inverse of ``fold``."""
    return values.reshape(32 * values.shape[1], *values.shape[2:])[:lanes]


def pack(flags: Bool[Array, "32 ..."]) -> UInt32[Array, "..."]:
    """One word from each 32 flags along the first axis."""
    return (flags.astype(jnp.uint32) << _along_first(flags.ndim - 1)).sum(0, dtype=jnp.uint32)


def unpack(words: UInt32[Array, "..."]) -> Bool[Array, "32 ..."]:
    """The inverse of ``pack``."""
    return (words[None] >> _along_first(words.ndim)) & 1 == 1


def everywhere(flags: Array) -> UInt32[Array, "... 1"]:
    """Words that hold a flag in all their lanes, ready to broadcast along a row."""
    return jnp.where(flags, ~np.uint32(0), np.uint32(0))[..., None]


def tally(rows: UInt32[Array, "rows words"]) -> Int[Array, "32 words"]:
    """In how many of up to 255 rows each lane's bit is set.

    The four bytes of a word count four lanes at once.
    """
    spread = ((row >> _BITS[:8, None]) & np.uint32(0x01010101) for row in rows)
    totals = functools.reduce(operator.add, spread)
    counts = (totals >> _BITS[::8, None, None]) & 0xFF
    return counts.reshape(32, -1).astype(jnp.int32)


def _along_first(trailing: int) -> np.ndarray:
    return _BITS.reshape(32, *[1] * trailing)
