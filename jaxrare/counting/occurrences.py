"""Where each variable occurs in a formula, laid out for loops of a fixed shape."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt8

from jaxrare.primitives import bits
from jaxrare.primitives.fusion import once
from jaxrare.primitives.loops import padded_loop
from jaxrare.primitives.pytrees import pytree
from jaxrare.primitives.rows import Scratch, row, rows, set_row

T = TypeVar("T")

_WIDEST_BLOCK = 32


@pytree
class Occurrences:
    """The literals of a formula, sorted by variable into blocks of equally many slots.

    Each variable has one block, or several if it is common. The literals of a clause are linked
    in the order of their variables. So a long clause or a common variable costs its own length
    and pads nothing else. The last block stays empty, and links that lead nowhere point into it.

    Attributes:
        variable: Each block's variable, from zero.
        sign: 1 or -1 for a literal, and 0 for an empty slot.
        previous: The slot of the clause's previous literal, counted across blocks.
        following: The slot of its next literal.
        used: The number of blocks in use. The shapes do not depend on it.
    """

    variable: Int[Any, " blocks"]
    sign: Int[Any, "blocks width"]
    previous: Int[Any, "blocks width"]
    following: Int[Any, "blocks width"]
    used: Any

    @classmethod
    def of(
        cls, clause: np.ndarray, literal: np.ndarray, variables: int, capacity: int
    ) -> "Occurrences":
        """Lay out at most ``capacity`` literals, given by clause and then by rising variable."""
        # A little above the mean degree, so that most variables take a single step.
        width = int(np.clip(1.3 * capacity / max(variables, 1), 2, _WIDEST_BLOCK))
        blocks = variables + capacity // width + 1
        variable = np.abs(literal) - 1
        degree = np.bincount(variable, minlength=variables)
        needed = np.maximum(-(-degree // width), 1)
        shift = (np.cumsum(needed) - needed) * width - (np.cumsum(degree) - degree)
        slot = np.empty_like(variable)
        slot[np.argsort(variable, kind="stable")] = np.arange(len(variable))
        slot += shift[variable]

        owner = np.full(blocks, variables, np.int32)
        owner[: needed.sum()] = np.repeat(np.arange(variables), needed)
        sign = np.zeros((blocks, width), np.int8)
        sign.flat[slot] = np.sign(literal)
        previous, following = np.full((2, blocks, width), blocks * width - 1, np.int32)
        linked = np.flatnonzero(clause[1:] == clause[:-1])
        previous.flat[slot[linked + 1]] = slot[linked]
        following.flat[slot[linked]] = slot[linked + 1]
        return cls(owner, sign, previous, following, np.int32(needed.sum()))

    def loop(self, visit: Callable[[Array, T], T], start: T) -> T:
        """Make a turn for each block. One for a block that is not in use must change nothing."""
        return padded_loop(self.used, len(self.variable), visit, start)

    def true_from_here(
        self, values: UInt8[Array, "variables bytes"]
    ) -> UInt8[Array, "blocks width bytes"]:
        """For each slot and lane, whether this or a later literal of the clause is true."""

        def look_back(step: Array, carry: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
            table, found = carry
            block = jnp.maximum(self.used - 1 - step, 0)
            sign, value = row(self.sign, block), row(values, row(self.variable, block))
            own = (value ^ bits.everywhere(sign < 0)) & bits.everywhere(sign != 0)
            found = found.store(own | rows(table, row(self.following, block)), step)
            return set_row(table, found.value, block), found

        table = jnp.zeros((*self.sign.shape, values.shape[1]), jnp.uint8)
        return self.loop(look_back, (table, Scratch.like(table[0])))[0]

    def satisfied(self, values: UInt8[Array, "variables bytes"]) -> Int[Array, "8 bytes"]:
        """The number of clauses with a true literal, in each lane."""
        table = self.true_from_here(values)
        first = bits.everywhere(self.previous == self.sign.size - 1)

        def add(block: Array, total: Array) -> Array:
            return total + bits.unpack(row(table, block) & row(first, block)).sum(1, jnp.int32)

        return self.loop(add, jnp.zeros((8, values.shape[1]), jnp.int32))


def pack_assignments(states: Array) -> UInt8[Array, "variables bytes"]:
    """A packed row for each variable, and a last row of false for the empty blocks."""
    return jnp.pad(_transpose(bits.pack(bits.fold(states))), ((0, 1), (0, 0)))


def unpack_assignments(values: UInt8[Array, "variables bytes"], lanes: int) -> Array:
    """The inverse of ``pack_assignments``."""
    return bits.unfold(bits.unpack(_transpose(values[:-1])), lanes)


def _transpose(packed: Array) -> Array:
    """A transpose by itself. Fused with the packing, it would make that scalar code."""
    if not packed.size:
        return packed.T
    return once(lambda: packed.T, packed[0, 0].astype(jnp.uint32))
