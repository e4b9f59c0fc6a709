"""A Gibbs sweep for accelerators, which redraws a group of variables in each turn.

The variables of a group share no clause, so what each flip would do to the score does not depend
on the others, and one pass over their literals finds it for all. They do share the slack above the
level, which they draw on in turn. The sweep is thus an ordinary one, in another order.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxrare.primitives import bits
from jaxrare.primitives.pytrees import pytree, static

# Drawing on the slack is unrolled over a group.
_LARGEST_GROUP = 32
# Groups are formed among this many variables at a time, which keeps that work linear.
_WINDOW = 2048
_MOST_PADDING = 4


@pytree
class Groups:
    """The variables in groups, with a row of literals for each group.

    Attributes:
        variables: From zero. A short group is padded with the spare row of the assignments.
        member: Which variable of its group a literal is of.
        clause: The literal's clause.
        sign: 1 or -1, and 0 for padding.
        counter: An integer type that holds the length of any clause.
    """

    variables: Int[Any, "groups members"]
    member: Int[Any, "groups slots"]
    clause: Int[Any, "groups slots"]
    sign: Int[Any, "groups slots"]
    clauses: int = static()
    counter: str = static()

    @classmethod
    def of(cls, clause: np.ndarray, literal: np.ndarray, variables: int) -> "Groups | None":
        """Group by greedy colouring. ``None`` if the rows would be mostly padding."""
        if not len(literal):
            return None
        variable = np.abs(literal) - 1
        order = np.argsort(variable, kind="stable")
        cuts = np.searchsorted(variable[order], np.arange(1, variables))
        group = _colours([part.tolist() for part in np.split(clause[order], cuts)])
        member, slot = _places(group), _places(group[variable])
        shape = group.max() + 1, slot.max() + 1
        if shape[0] * shape[1] > _MOST_PADDING * len(literal) + 1024:
            return None
        members = np.full((shape[0], member.max() + 1), variables, np.int32)
        members[group, member] = np.arange(variables)
        rows = np.zeros((3, *shape), np.int32)
        rows[:, group[variable], slot] = member[variable], clause, np.sign(literal)
        counter = "int8" if np.bincount(clause).max() < 128 else "int32"
        return cls(
            members, rows[0], rows[1], rows[2].astype(counter), int(clause.max()) + 1, counter
        )

    def sweep(
        self, start: Array, coins: Array, slack: Array, direction: Array
    ) -> tuple[Array, Array]:
        """Flip each variable whose coin says so and whose flip the slack allows."""

        def is_true(values: Array, group: Groups) -> Array:
            """1 for each true literal and lane."""
            own = values[jnp.take_along_axis(group.variables, group.member, -1)]
            own = (own ^ bits.everywhere(group.sign < 0)) & bits.everywhere(group.sign != 0)
            return _flags(own).astype(self.counter)

        def added(counts: Array, group: Groups, steps: Array) -> Array:
            """No clause comes twice, which spares a GPU its slow atomic additions of bytes."""
            rows = jnp.where(group.sign != 0, group.clause, self.clauses + jnp.arange(len(steps)))
            return counts.at[rows].set(
                counts[group.clause] + steps, mode="drop", unique_indices=True
            )

        def enter(counts: Array, group: Groups) -> tuple[Array, None]:
            return added(counts, group, is_true(start, group)), None

        def visit(carry: tuple[Array, Array, Array], group: Groups) -> Any:
            values, counts, slack = carry
            true, present = is_true(values, group), abs(group.sign)[:, None, None]
            steps = (1 - 2 * true) * present
            # A literal decides its clause when no other literal of it is true.
            gains = jnp.where(counts[group.clause] == true, steps, 0).astype(jnp.bfloat16)
            owns = (group.member == jnp.arange(len(group.variables))[:, None]).astype(gains.dtype)
            gains = jnp.tensordot(owns, gains, 1, preferred_element_type=jnp.float32)
            gains = direction * gains.astype(jnp.int32)
            real = bits.everywhere(group.variables < len(values) - 1)
            taken = []
            for gain, heads in zip(gains, _flags(coins[group.variables] & real), strict=True):
                taken.append(heads & (slack + gain >= 0))
                slack += gain * taken[-1]
            # Fused into a gather, the stack would be a choice among all members for each literal.
            flips = jax.lax.optimization_barrier(jnp.stack(taken))
            new = values[group.variables] ^ bits.pack(jnp.moveaxis(flips, 1, 0))
            counts = added(counts, group, steps * flips[group.member])
            return (values.at[group.variables].set(new), counts, slack), None

        counts, _ = jax.lax.scan(enter, jnp.zeros((self.clauses, *slack.shape), self.counter), self)
        (values, _, slack), _ = jax.lax.scan(visit, (start, counts, slack), self)
        return values, slack


def _flags(packed: Array) -> Array:
    """Packed rows as ``[..., 8, bytes]``."""
    return jnp.moveaxis(bits.unpack(packed), 0, -2)


def _colours(clauses_of: list[list[int]]) -> np.ndarray:
    """Put each variable, commonest first, in the first group with room and none of its clauses."""
    group, groups = np.zeros(len(clauses_of), int), 0
    order = sorted(range(len(clauses_of)), key=lambda variable: -len(clauses_of[variable]))
    for first in range(0, len(order), _WINDOW):
        # Sets of groups are the bits of an integer.
        used, full = collections.defaultdict[int, int](int), 0
        sizes = collections.Counter[int]()
        for variable in order[first : first + _WINDOW]:
            barred = full
            for clause in clauses_of[variable]:
                barred |= used[clause]
            bit = ~barred & (barred + 1)
            for clause in clauses_of[variable]:
                used[clause] |= bit
            sizes[bit] += 1
            full |= bit * (sizes[bit] == _LARGEST_GROUP)
            group[variable] = groups + bit.bit_length() - 1
        groups += len(sizes)
    return group


def _places(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    order, places = np.argsort(labels, kind="stable"), np.empty_like(labels)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places
