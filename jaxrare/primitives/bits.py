"""Booleans packed eight lanes to a byte, so that one vector instruction serves hundreds of walks.

Numbers that belong to the lanes are folded to ``[8, bytes]``. With bytes rather than wider words,
a count for each lane is as narrow as the rows that it counts, and XLA vectorises all of it.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt8

from jaxrare.primitives import noise
from jaxrare.primitives.fusion import once

_BITS = (1 << np.arange(8)).astype(np.uint8)
# Rows are whole vectors, because a remainder runs in scalar code and can take most of the time.
_ALIGNMENT = 32


def row_bytes(lanes: int) -> int:
    """The length of a packed row."""
    return -(-lanes // (8 * _ALIGNMENT)) * _ALIGNMENT


def coins(key: Array, rows: int, lanes: int, stream: Any = 0) -> UInt8[Array, "rows bytes"]:
    """Packed fair coins, at one random bit each."""
    words = once(lambda: noise.words(key, (rows, row_bytes(lanes) // 4), stream)[0], key)
    return jax.lax.bitcast_convert_type(words, jnp.uint8).reshape(rows, -1)


def fold(values: Array) -> Array:
    """Split the lanes on the first axis into ``[8, bytes]``, padded with zeros."""
    lanes, *rest = values.shape
    padded = jnp.pad(values, [(0, 8 * row_bytes(lanes) - lanes)] + [(0, 0)] * len(rest))
    return padded.reshape(8, row_bytes(lanes), *rest)


def unfold(values: Array, lanes: int) -> Array:
    """The inverse of ``fold``."""
    return values.reshape(8 * values.shape[1], *values.shape[2:])[:lanes]


def pack(flags: Bool[Array, "8 ..."]) -> UInt8[Array, "..."]:
    """Bytes from folded flags."""
    return _total(flag.astype(jnp.uint8) * bit for flag, bit in zip(flags, _BITS, strict=True))


def unpack(packed: UInt8[Array, "..."]) -> Bool[Array, "8 ..."]:
    """The inverse of ``pack``."""
    return packed & _BITS.reshape(8, *[1] * packed.ndim) != 0


def everywhere(flags: Array) -> UInt8[Array, "... 1"]:
    """Bytes that hold a flag in all their lanes, ready to broadcast along a row."""
    return jnp.where(flags, np.uint8(255), np.uint8(0))[..., None]


def tally(rows: UInt8[Array, "rows bytes"]) -> UInt8[Array, "8 bytes"]:
    """In how many of up to 255 rows each lane's bit is set."""
    return _total(unpack(row).astype(jnp.uint8) for row in rows)


def _total(terms: Iterable[Array]) -> Array:
    """An unrolled sum, which fuses with what follows where a reduction would not."""
    return functools.reduce(operator.add, terms)
