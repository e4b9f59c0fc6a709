"""From solutions of what simplification left to solutions of the formula as given."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrare.counting.simplify.parts import Part
from jaxrare.counting.simplify.state import State
from jaxrare.primitives import bits
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.primitives.rows import row, set_row


@pytree
class Extension:
    """Draws the free variables and the tiny parts uniformly, and computes the defined variables.

    Row 0 of the working values is always true. Arrays are padded with steps that change nothing.

    Attributes:
        kept: The original name of each variable that is left.
        members: For each variable of a tiny part, its name, its part and its bit.
        spans: For each part, where its ``solutions`` start and how many there are.
        steps: For each literal of the definitions, last first: the literal, whether it ends a
            term, and the variable whose definition it ends, or 0.
    """

    kept: Any
    members: Any
    spans: Any
    solutions: Any
    steps: Any
    variables: int = static()

    @classmethod
    def of(cls, state: State, parts: list[Part], kept: np.ndarray, variables: int) -> "Extension":
        """Lay out what a simplification recorded."""
        tables = {id(part.solutions): part.solutions for part in parts}
        starts = dict(
            zip(tables, itertools.accumulate(map(len, tables.values()), initial=0), strict=False)
        )
        members = [
            (v, p, bit) for p, part in enumerate(parts) for bit, v in enumerate(part.variables)
        ]
        spans = [(starts[id(part.solutions)], len(part.solutions)) for part in parts]
        steps = []
        for variable, terms in reversed(state.definitions):
            for term in terms:
                steps += [(literal, 0, 0) for literal in term[:-1]] + [
                    (term[-1] if term else 0, 1, 0)
                ]
            steps.append((0, 0, variable))
        return cls(
            kept.astype(np.int32),
            _padded(members, (variables + 1, 0, 0)),
            _padded(spans, (0, 1)),
            _padded(np.concatenate([[], *tables.values()]), 0),
            _padded(steps, (0, 0, 0)),
            variables,
        )

    @jax.jit
    def __call__(self, key: Array, left: Bool[Array, "rows kept"]) -> Bool[Array, "rows variables"]:
        (coin_key, pick_key), rows = jax.random.split(key), len(left)
        starts, sizes = self.spans.T[..., None]
        picks = self.solutions[starts + jax.random.randint(pick_key, (len(sizes), rows), 0, sizes)]
        names, parts, places = self.members.T
        values = bits.coins(coin_key, self.variables + 2, rows).at[0].set(255)
        values = values.at[names].set(_packed(picks[parts] >> places[:, None] & 1 > 0))
        values = values.at[self.kept].set(_packed(left.T))

        def step(carry: Any, step: Array) -> Any:
            (values, term, found), (literal, ends_term, variable) = carry, step
            term &= row(values, abs(literal)) ^ bits.everywhere(literal < 0)
            found |= term & bits.everywhere(ends_term > 0)
            # The spare last row takes the writes of the steps that define nothing.
            values = set_row(values, found, jnp.where(variable > 0, variable, self.variables + 1))
            term |= bits.everywhere(ends_term > 0)
            return (values, term, found & bits.everywhere(variable == 0)), None

        start = values, values[0], ~values[0]
        values = jax.lax.scan(step, start, self.steps)[0][0]
        return bits.unfold(bits.unpack(values[1:-1].T), rows)


def _packed(flags: Bool[Array, "variables rows"]) -> Array:
    return bits.pack(bits.fold(flags.T)).T


def _padded(rows: Any, filler: Any) -> np.ndarray:
    """At a round length, so that similar formulas share a compiled program."""
    step = max(64, 1 << max(len(rows).bit_length() - 3, 0))
    table = np.full((len(rows) // step * step + step, *np.shape(filler)), filler, np.int32)
    table[: len(rows)] = np.reshape(rows, (-1, *np.shape(filler)))
    return table
