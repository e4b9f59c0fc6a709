"""From standard normals to the user's variables."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.models.marginals import Marginal, is_distribution, tabulate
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
    def of(cls, inputs: Any, correlation: Any) -> "InputMap":
        """Check and tabulate a count of standard normals, or a pytree of distributions."""
        if isinstance(inputs, numbers.Number):
            whole = isinstance(inputs, numbers.Integral) and not isinstance(inputs, bool)
            if not (whole and 1 <= int(inputs) <= MOST_INPUTS):  # type: ignore[call-overload]
                raise ValueError(
                    f"inputs must be a count from 1 to {MOST_INPUTS:,}, or a pytree of frozen "
                    f"SciPy distributions; got {inputs!r}."
                )
            size = int(inputs)  # type: ignore[call-overload]
            return cls(None, _cholesky(correlation, size), size)
        leaves, structure = jax.tree.flatten_with_path(inputs)
        tables: dict[int, Any] = {}
        for path, leaf in leaves:
            if id(leaf) not in tables:
                tables[id(leaf)] = _entry("inputs" + jax.tree_util.keystr(path), leaf)
        entries = [tables[id(leaf)] for _, leaf in leaves]
        starts, size = [0] * len(entries), 0
        for index in sorted(range(len(leaves)), key=lambda i: _written(inputs, leaves[i][0])):
            starts[index] = size
            size += math.prod(entries[index].shape) if isinstance(entries[index], Marginal) else 0
        if size == 0:
            raise ValueError(f"inputs holds no distribution, so nothing is random; got {inputs!r}.")
        return cls(entries, _cholesky(correlation, size), size, structure, tuple(starts))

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
    if is_distribution(leaf):
        return tabulate(name, leaf)
    if isinstance(leaf, numbers.Real | np.ndarray | np.generic | jax.Array):
        return jnp.asarray(leaf)
    raise TypeError(
        f"{name} must be a frozen SciPy distribution, such as stats.norm(0, 1), or a numeric "
        f"constant; got {leaf!r}."
    )


def _cholesky(correlation: Any, size: int) -> Array | None:
    if correlation is None:
        return None
    matrix = np.asarray(correlation, float)
    if matrix.shape != (size, size):
        fault = (
            f"it must have shape {(size, size)}, a row for each random input, not {matrix.shape}"
        )
    elif not np.isfinite(matrix).all():
        fault = "it has entries that are not finite"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6):
        fault = "it is not symmetric"
    elif not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-6):
        fault = "its diagonal is not all ones (divide a covariance by the standard deviations)"
    elif (least := np.linalg.eigvalsh(matrix)[0]) <= 1e-12:
        fault = f"it is not positive definite (its least eigenvalue is {least:.3g})"
    else:
        return jnp.asarray(np.linalg.cholesky(matrix))
    raise ValueError(f"correlation is not a usable correlation matrix: {fault}.")
