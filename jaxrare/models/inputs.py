"""From standard normals to the user's variables."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.models.correlation import cholesky
from jaxrare.models.cubics import FINEST_NORMAL
from jaxrare.models.marginals import Marginal, Spline, Steps, tabulate
from jaxrare.models.numpyro_laws import is_numpyro
from jaxrare.primitives.pytrees import pytree, static

MOST_INPUTS = 10**7


@pytree
class InputMap:
    """Maps one vector of independent standard normals to a pytree of variables.

    Attributes:
        entries: A ``Marginal`` or a constant for each leaf; ``None`` for plain standard normals.
        cholesky: The factor of the copula's correlation matrix, or ``None``.
        starts: Where each entry's normals begin, in the order in which the user wrote them.
    """

    entries: list[Any] | None
    cholesky: Any
    dimension: int = static()
    structure: Any = static(default=None)
    starts: tuple[int, ...] = static(default=())

    @classmethod
    def of(cls, inputs: Any, **correlations: Any) -> "InputMap":
        """Check and tabulate a count of standard normals, or a pytree of distributions."""
        if isinstance(inputs, numbers.Number):
            whole = isinstance(inputs, numbers.Integral) and not isinstance(inputs, bool)
            if not (whole and 1 <= int(inputs) <= MOST_INPUTS):  # type: ignore[call-overload]
                raise ValueError(
                    f"inputs must be a count from 1 to {MOST_INPUTS:,}, or a pytree of frozen "
                    f"SciPy distributions; got {inputs!r}."
                )
            size = int(inputs)  # type: ignore[call-overload]
            return cls(None, cholesky(correlations, [], size), size)
        leaves, structure = jax.tree.flatten_with_path(inputs, is_leaf=is_numpyro)
        tables: dict[int, Any] = {}
        names = ["inputs" + jax.tree_util.keystr(path) for path, _ in leaves]
        for name, (_, leaf) in zip(names, leaves, strict=True):
            if id(leaf) not in tables:
                tables[id(leaf)] = _entry(name, leaf)
        entries = [tables[id(leaf)] for _, leaf in leaves]
        starts, size = [0] * len(entries), 0
        for index in sorted(range(len(leaves)), key=lambda i: _written(inputs, leaves[i][0])):
            starts[index] = size
            size += math.prod(entries[index].shape) if isinstance(entries[index], Marginal) else 0
        if size == 0:
            raise ValueError(f"inputs holds no distribution, so nothing is random; got {inputs!r}.")
        placed = [p for p in zip(names, entries, starts, strict=True) if isinstance(p[1], Marginal)]
        return cls(entries, cholesky(correlations, placed, size), size, structure, tuple(starts))

    def crowded(self, states: Float[Array, "walks dimension"]) -> Array:
        """Whether walks crowd on so few floats of a table's normal that rounding sets their mass.

        That happens in a deep valley of a law, where one float of the normal spans many values.
        """
        columns = [
            column
            for entry, start in zip(self.entries or (), self.starts, strict=True)
            if isinstance(entry, Spline | Steps)
            for column in range(start, start + math.prod(entry.shape))
        ]
        pairs = min(len(states) // 2, 256)
        if not columns or pairs < 16:
            return jnp.bool_(False)
        states = states[:: len(states) // (2 * pairs)][: 2 * pairs]
        normals = states if self.cholesky is None else states @ self.cholesky.T
        first, second = normals[:, np.array(columns)].reshape(2, pairs, -1)
        grain = jnp.maximum(jnp.finfo(states.dtype).eps * abs(first), FINEST_NORMAL)
        return ((abs(first - second) <= 16 * grain).sum(0) > pairs // 8).any()

    def __call__(self, normals: Float[Array, " dimension"]) -> Any:
        if self.cholesky is not None:
            normals = jnp.matmul(self.cholesky, normals, precision="highest")
        if self.entries is None:
            return normals
        return self.structure.unflatten(
            entry(normals[start : start + math.prod(entry.shape)].reshape(entry.shape))
            if isinstance(entry, Marginal)
            else entry
            for entry, start in zip(self.entries, self.starts, strict=True)
        )

    @property
    def has_steps(self) -> bool:
        """Whether any input is discrete."""
        return any(isinstance(entry, Steps) for entry in self.entries or ())

    def rare_edges(self) -> Float[Array, " dimension"]:
        """For each independent normal, where its input's rare values begin; zero if none do."""
        edges = jnp.zeros(self.dimension)
        for entry, start in zip(self.entries or (), self.starts, strict=True):
            if isinstance(entry, Steps) and self.cholesky is None:
                own = entry.rare_edges().ravel()
                edges = edges.at[start : start + own.size].set(own)
        return edges

    def correlated(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the host, each row's normals ``z`` with their correlation ``C``, and ``C^-1 z``."""
        if self.cholesky is None:
            return states, states
        factor = np.asarray(self.cholesky)
        return states @ factor.T, states @ np.linalg.inv(factor)

    def by_name(self, values: np.ndarray) -> Any:
        """A number for each normal, laid out as the inputs are. A constant gets zero."""
        values = np.asarray(values, float)
        if self.entries is None:
            return values
        return self.structure.unflatten(
            values[start : start + math.prod(entry.shape)].reshape(entry.shape)[()]
            if isinstance(entry, Marginal)
            else np.zeros(np.shape(entry))[()]
            for entry, start in zip(self.entries, self.starts, strict=True)
        )


def _written(tree: Any, path: tuple[Any, ...]) -> list[int]:
    """A leaf's place as the user wrote it. JAX sorts a dict's keys, which a user would not."""
    place = []
    for step in path:
        children, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node, t=tree: node is not t)  # type: ignore[misc]
        index = next(i for i, (key, _) in enumerate(children) if key[0] == step)
        place.append(list(tree).index(step.key) if isinstance(tree, dict) else index)
        tree = children[index][1]
    return place


def _entry(name: str, leaf: Any) -> Any:
    if isinstance(leaf, numbers.Real | np.ndarray | np.generic | jax.Array):
        return jnp.asarray(leaf)
    if (marginal := tabulate(name, leaf)) is None:
        raise TypeError(
            f"{name} must be a frozen SciPy distribution such as stats.norm(0, 1), one of the "
            "newer kind such as stats.Normal(), a gaussian_kde, a multivariate_normal, a "
            f"univariate distribution of NumPyro, or a numeric constant; got {leaf!r}. For any "
            "other law, map standard normals to it with transform=."
        )
    return marginal
