"""Boolean formulas in conjunctive normal form, as models."""

import dataclasses
import hashlib
import itertools
import numbers
from collections.abc import Iterable
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrare.counting.gibbs import Gibbs
from jaxrare.counting.groups import Groups
from jaxrare.counting.occurrences import Occurrences, pack_assignments, unpack_assignments
from jaxrare.primitives import bits
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.runtime.settings import own_settings

MOST_VARIABLES = 1_000_000
# Scores are floats, and float32 holds every integer up to 2**24.
MOST_CLAUSES = 5_000_000
MOST_LITERALS = 10_000_000


@pytree
class Formula:
    """A CNF formula. A state is a uniform assignment, and its score the satisfied clauses.

    Make one with ``Formula.from_clauses`` or ``read_dimacs``. Formulas with the same numbers of
    variables, clauses and literals share their compiled programs.

    >>> formula = Formula.from_clauses([[1, -2], [2, 3]])
    >>> formula
    Formula(3 variables, 2 clauses)
    >>> formula.satisfied([[True, True, False], [False, True, False]]).tolist()
    [2, 1]
    """

    num_variables: int = static()
    num_clauses: int = static()
    # The clauses as given, each closed by a zero, and then zeros up to a round size.
    _literals: Any
    _tautologies: Any
    occurrences: Occurrences
    groups: Groups | None = None
    default_sampler: ClassVar[Gibbs] = Gibbs()
    nan: ClassVar[str] = "raise"

    @classmethod
    def from_clauses(
        cls, clauses: Iterable[Iterable[int]], variables: int | None = None
    ) -> "Formula":
        """A formula from clauses of literals: ``3`` is the third variable and ``-3`` its negation.

        Args:
            variables: The number of variables; by default the largest that occurs. Each variable
                that never occurs doubles the count.
        """
        flat: list[int] = []
        for index, clause in enumerate(clauses):
            if not isinstance(clause, Iterable):
                raise TypeError(f"clauses[{index}] must be a list of literals; got {clause!r}.")
            for literal in clause.tolist() if hasattr(clause, "tolist") else clause:
                if not (_is_integer(literal) and 0 < abs(literal) <= MOST_VARIABLES):
                    raise ValueError(
                        f"clauses[{index}] holds {literal!r}. A literal is an integer from 1 to "
                        f"{MOST_VARIABLES:,} or its negative, and a clause needs no closing 0."
                    )
                flat.append(literal)
            flat.append(0)
        return cls.from_literals(np.array(flat, np.int32), variables)

    @classmethod
    def from_literals(cls, flat: np.ndarray, variables: int | None = None) -> "Formula":
        """A formula from one integer array in which a zero closes each clause."""
        largest = int(np.abs(flat).max(initial=0))
        variables = largest if variables is None else variables
        if not (_is_integer(variables) and largest <= variables <= MOST_VARIABLES):
            raise ValueError(
                f"variables must be a whole number from {largest}, the largest in the clauses, "
                f"to {MOST_VARIABLES:,}; got {variables!r}."
            )
        if len(flat) and flat[-1] != 0:
            raise ValueError(f"The literals end with {flat[-1]}; close the last clause with 0.")
        literals = int(np.count_nonzero(flat))
        clauses = len(flat) - literals
        if clauses > MOST_CLAUSES or literals > MOST_LITERALS:
            raise ValueError(
                f"The formula has {clauses:,} clauses and {literals:,} literals; the limits are "
                f"{MOST_CLAUSES:,} and {MOST_LITERALS:,}. Simplify it first."
            )
        capacity = _round_up(literals)
        clause, literal, tautologies = _normalised(flat)
        return cls(
            int(variables),
            clauses,
            np.pad(flat.astype(np.int32), (0, capacity - literals)),
            np.int32(tautologies),
            Occurrences.of(clause, literal, int(variables), capacity),
        )

    @property
    def clauses(self) -> list[list[int]]:
        """The clauses as they were given."""
        flat = np.asarray(self._literals)
        ends = np.flatnonzero(flat == 0)[: self.num_clauses]
        literals, cuts = flat.tolist(), [-1, *ends.tolist()]
        return [literals[before + 1 : end] for before, end in itertools.pairwise(cuts)]

    def with_groups(self) -> "Formula":
        """The same with the groups that an accelerator sweeps by, whose shapes are its own."""
        clause, literal, _ = _normalised(np.asarray(self._literals))
        return dataclasses.replace(self, groups=Groups.of(clause, literal, self.num_variables))

    def distinct_clauses(self) -> list[tuple[int, ...]]:
        """The clauses without repeats or tautologies, each with its literals in rising order."""
        sets = map(set, self.clauses)
        kept = (tuple(sorted(c)) for c in sets if not any(-literal in c for literal in c))
        return list(dict.fromkeys(kept))

    @own_settings
    def satisfied(self, assignments: Any) -> Int[Array, " walks"]:
        """How many clauses each row of truth values satisfies. Column 0 is variable 1."""
        states = jnp.asarray(assignments, bool)
        if states.shape[1:] != (self.num_variables,):
            raise ValueError(
                f"assignments must have shape (rows, {self.num_variables}); got {states.shape}."
            )
        return _satisfied(self.occurrences, states) + self._tautologies

    @property
    def size(self) -> int:
        """The work of one draw. Packing makes a literal about a quarter of a number."""
        return self.num_variables + (len(self._literals) - self.num_clauses) // 4

    def sample(self, key: Array, walks: int) -> Bool[Array, "walks variables"]:
        """Uniform assignments, at one random bit for each value."""
        return unpack_assignments(bits.coins(key, self.num_variables + 1, walks), walks)

    def evaluate(self, states: Array, active: Array) -> tuple[Float[Array, " walks"], Array]:
        """The satisfied clauses of all lanes, active or not."""
        return self.satisfied(states).astype(float), jnp.zeros(len(states), bool)

    def variables(self, states: Array) -> Array:
        """The assignments themselves."""
        return states

    def fingerprint(self) -> dict[str, Any]:
        """The sizes, and a hash of the clauses."""
        flat = np.trim_zeros(np.asarray(self._literals, "<i4"), "b")
        return {
            "variables": self.num_variables,
            "clauses": self.num_clauses,
            "formula": hashlib.sha256(flat.tobytes()).hexdigest(),
        }

    def raise_failure(self, state: Any) -> NoReturn:
        """Only a faulty sampler can give an assignment a NaN score."""
        raise ValueError(f"The sampler returned a NaN score for the assignment {state}.")

    def __repr__(self) -> str:
        return f"Formula({self.num_variables} variables, {self.num_clauses} clauses)"


@jax.jit
def _satisfied(occurrences: Occurrences, states: Array) -> Array:
    if not len(states):
        return jnp.zeros(0, jnp.int32)
    return bits.unfold(occurrences.satisfied(pack_assignments(states)), len(states))


def _normalised(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Each literal's clause and the literal, sorted, and the number of tautologies.

    Repeats and tautologies are left out, since a sweep needs a variable at most once in a clause.
    """
    closing = flat == 0
    clause, literal = np.cumsum(closing)[~closing], flat[~closing].astype(np.int64)
    keys = np.sort(clause << 32 | np.abs(literal) << 1 | (literal < 0))
    keys = keys[np.diff(keys, prepend=-1) != 0]
    always = np.unique(keys[1:][np.diff(keys >> 1) == 0] >> 32)
    keys = keys[~np.isin(keys >> 32, always)]
    return keys >> 32, ((keys & 0xFFFFFFFF) >> 1) * (1 - 2 * (keys & 1)), len(always)


def _round_up(literals: int) -> int:
    """Round up by at most an eighth, so that formulas of nearly one size have one shape."""
    step = max(64, 1 << max(literals.bit_length() - 4, 0))
    return max(-(-literals // step), 1) * step


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
