"""Discrete sites that are summed out: independent in their plates, and Markov in their ``scan``.

A run of the model gives every element the same value, so as many runs as there are values give all
terms of the sum. In a ``scan`` the even steps get one value and the odd steps another, which
gives every term of the forward algorithm.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.models import site_counts

Tables = Float[Array, "steps before value *batch"]


@dataclasses.dataclass(frozen=True)
class Labels:
    """Sites of one shape that share terms of the density. A *value* is one of them all together.

    Attributes:
        ranges: Each site's own values.
        terms: The sites whose log densities depend on them.
        lengths: That of their ``scan``, if there is one.
    """

    ranges: dict[str, np.ndarray]
    terms: frozenset[str]
    lengths: tuple[int, ...]
    batch: tuple[int, ...]

    @property
    def values(self) -> int:
        """How many there are."""
        return math.prod(map(len, self.ranges.values()))

    @property
    def runs(self) -> int:
        """Those that a sum takes."""
        return self.values ** (1 + len(self.lengths))

    @property
    def shape(self) -> tuple[int, ...]:
        """With one step if there is no ``scan``."""
        return math.prod(self.lengths), *self.batch

    def in_run(self, run: Array) -> Array:
        """The value of each element."""
        first, second = jnp.divmod(run % self.runs, self.values)
        return jnp.broadcast_to(jnp.where(self._is_odd, first, second), self.shape)

    def sites(self, values: Array) -> dict[str, Array]:
        """Each site's part of these values."""
        digits = jnp.unravel_index(values, [len(own) for own in self.ranges.values()])
        return {
            name: (own[0] + digit).astype(own.dtype).reshape(self.lengths + self.batch)
            for (name, own), digit in zip(self.ranges.items(), digits, strict=True)
        }

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether each element of a term of this shape belongs to one element of the sites."""
        scanned, own = shape[: len(self.lengths)], shape[len(self.lengths) :]
        pairs = zip(self.batch[::-1], (*own[::-1], *[1] * len(self.batch)), strict=False)
        return scanned == self.lengths and all(size in (1, other) for size, other in pairs)

    def gathered(self, terms: dict[str, Array]) -> Array:
        """For each element, the sum of its terms."""

        def own(term: Array) -> Array:
            term = term if self.lengths else term[None]
            sizes = (1,) * term.ndim + self.batch
            return term.sum([-k for k in range(1, term.ndim) if sizes[-k] == 1]).reshape(self.shape)

        parts = jnp.stack([own(terms[name]) for name in sorted(self.terms)])
        # A value that cannot occur may leave the later terms undefined.
        return jnp.where((parts == -jnp.inf).any(0), -jnp.inf, parts.sum(0))

    def tables(self, gathered: Float[Array, "runs steps *batch"]) -> Tables:
        """Each step's log density, for each value before it and each value of its own."""
        pairs = gathered[: self.runs].reshape(-1, self.values, *self.shape)
        pairs = jnp.where(self._is_odd, pairs.swapaxes(0, 1), pairs) if self.lengths else pairs
        return jnp.moveaxis(pairs, 2, 0)

    def looked_up(self, tables: Tables, values: Array) -> Array:
        """What ``gathered`` is at these values, if the sites are what they seem."""
        before = jnp.roll(values, 1, axis=0) % tables.shape[1]
        rows = jnp.take_along_axis(tables, before[:, None, None], axis=1)[:, 0]
        return jnp.take_along_axis(rows, values[:, None], axis=1)[:, 0]

    def log_total(self, tables: Tables) -> Array:
        """The log of the sum over all values."""
        return jax.nn.logsumexp(self._forward(tables)[0], axis=0).sum()

    def drawn(self, tables: Tables, normals: Array) -> Array:
        """Values with their law given all else, from the last step back."""

        def chosen(logs: Array, normals: Array) -> Array:
            return site_counts.chosen(jnp.moveaxis(logs, 0, -1), normals)

        def step(later: Array, rows: Any) -> tuple[Array, Array]:
            logs, table, own = rows
            column = jnp.take_along_axis(table, later[None, None], axis=1)[:, 0]
            return (chosen(logs + column, own),) * 2

        (last, earlier), normals = self._forward(tables), normals.reshape(self.shape)
        final = chosen(last, normals[-1])
        if not self.lengths:
            return final[None]
        rest = jax.lax.scan(step, final, (earlier, tables[1:], normals[:-1]), reverse=True)[1]
        return jnp.concatenate([rest, final[None]])

    @property
    def _is_odd(self) -> np.ndarray:
        return (np.arange(self.shape[0]) % 2 == 1).reshape(-1, *[1] * len(self.batch))

    def _forward(self, tables: Tables) -> tuple[Array, Any]:
        """The log density of all up to a step, for each value there: the last, and the others."""

        def step(logs: Array, table: Array) -> tuple[Array, Array]:
            return jax.nn.logsumexp(logs[:, None] + table, axis=0), logs

        return (
            jax.lax.scan(step, tables[0, 0], tables[1:]) if self.lengths else (tables[0, 0], None)
        )
