"""From standard normals to the user's variables."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.models import copulas
from jaxrare.models.correlation import cholesky
from jaxrare.models.marginals import Affine, Joint, Marginal, Spline, Steps, tabulate
from jaxrare.models.numpyro_laws import is_numpyro
from jaxrare.models.outline import Outline
from jaxrare.models.seeds import FEWEST_NORMALS, Seed, Seeded
from jaxrare.primitives.pytrees import is_traced, pytree, static
from jaxrare.runtime.identity import Near

MOST_INPUTS = 10**7
# A factor in float32 cannot show a smaller share of its largest singular value.
_SINGULAR = 1e-6


@pytree
class InputMap:
    """Maps one vector of independent standard normals to a pytree of variables.

    Attributes:
        entries: A ``Marginal`` or a constant for each leaf; ``None`` for plain standard normals.
        cholesky: The factor of the copula's correlation matrix, or ``None``.
        starts: Where each entry's normals begin, in the order in which the user wrote them.
        copula: Any other copula's map from independent normals to dependent ones, or ``None``.
    """

    entries: list[Any] | None
    cholesky: Any
    dimension: int = static()
    structure: Any = static(default=None)
    starts: tuple[int, ...] = static(default=())
    copula: Any = None

    @classmethod
    def of(cls, inputs: Any, copula: Any = None, **correlations: Any) -> "InputMap":
        """Check and tabulate a count of standard normals, or a pytree of distributions."""
        if copula is not None:
            plain = cls.of(inputs, **correlations)
            if plain.cholesky is not None or any(isinstance(e, Joint) for e in plain.entries or ()):
                raise ValueError(
                    "copula= states all of the dependence, so leave out correlation=, pearson=, "
                    "spearman= and any multivariate normal."
                )
            if plain.seeds and plain.dimension > plain.laws:
                raise ValueError("copula= needs at least two random inputs besides a Seed.")
            return dataclasses.replace(plain, copula=copulas.map_of(copula, plain.dimension))
        if isinstance(inputs, numbers.Number):
            whole = isinstance(inputs, numbers.Integral) and not isinstance(inputs, bool)
            if not (whole and 1 <= int(inputs) <= MOST_INPUTS):  # type: ignore[call-overload]
                raise ValueError(
                    f"inputs must be a count from 1 to {MOST_INPUTS:,}, or a pytree of frozen "
                    f"SciPy distributions; got {inputs!r}."
                )
            size = int(inputs)  # type: ignore[call-overload]
            return cls(None, cholesky(correlations, [], size), size)
        found = cls.of_tree(inputs, "inputs", **correlations)
        if found.dimension == 0:
            raise ValueError(f"inputs holds no distribution, so nothing is random; got {inputs!r}.")
        return found

    @classmethod
    def of_tree(cls, inputs: Any, argument: str, **correlations: Any) -> "InputMap":
        """The same for a pytree, which errors call by the name of its ``argument``."""
        leaves, structure = jax.tree.flatten_with_path(inputs, is_leaf=is_numpyro)
        tables: dict[int, Any] = {}
        names = [argument + jax.tree_util.keystr(path) for path, _ in leaves]
        for name, (_, leaf) in zip(names, leaves, strict=True):
            if id(leaf) not in tables:
                tables[id(leaf)] = _entry(name, leaf)
        entries = [tables[id(leaf)] for _, leaf in leaves]
        seeds = [index for index, entry in enumerate(entries) if isinstance(entry, Seed)]
        if seeds and argument != "inputs":
            raise TypeError(f"{names[seeds[0]]} cannot be a Seed, which is an input of a Model.")
        starts, size = [0] * len(entries), 0
        for index in sorted(range(len(leaves)), key=lambda i: _written(inputs, leaves[i][0])):
            starts[index] = size
            size += math.prod(entries[index].shape) if isinstance(entries[index], Marginal) else 0
        placed = [p for p in zip(names, entries, starts, strict=True) if isinstance(p[1], Marginal)]
        factor = cholesky(correlations, placed, size)
        for number, index in enumerate(seeds):
            own = max(FEWEST_NORMALS - size, 0)
            entries[index], starts[index], size = Seeded(number, (own,)), size, size + own
            factor = None if own else factor
        return cls(entries, factor, size, structure, tuple(starts))

    @property
    def seeds(self) -> list[Seeded]:
        """The entries of the inputs that are a ``Seed``."""
        return [entry for entry in self.entries or () if isinstance(entry, Seeded)]

    @property
    def laws(self) -> int:
        """How many of the normals, the first, stand behind a law."""
        return self.dimension - sum(seed.shape[0] for seed in self.seeds)

    @property
    def outline(self) -> Outline:
        """What engines may know of these inputs."""
        tabulated, edges = np.zeros(self.dimension, bool), None
        for entry, start in zip(self.entries or (), self.starts, strict=True):
            if isinstance(entry, Spline | Steps):
                tabulated[start : start + math.prod(entry.shape)] = True
        if self.has_steps:
            edges = self.rare_edges()
        return Outline(tabulated, self.cholesky, edges, self.dimension)

    def __call__(self, independent: Float[Array, " dimension"]) -> Any:
        normals = independent
        if self.cholesky is not None:
            normals = jnp.matmul(self.cholesky, normals, precision="highest")
        if self.copula is not None:
            normals = self.copula(normals)
        if self.entries is None:
            return normals

        def variable(entry: Any, start: int) -> Any:
            if isinstance(entry, Seeded):
                return entry(independent)
            if not isinstance(entry, Marginal):
                return entry
            return entry(normals[start : start + math.prod(entry.shape)].reshape(entry.shape))

        return self.structure.unflatten(map(variable, self.entries, self.starts))

    def spacing(self) -> float:
        """The widest gap between the floats at an input's median, as a share of its spread."""
        gaps = [0.0]
        for entry in () if is_traced(self) else self.entries or ():
            if isinstance(entry, Affine | Spline | Joint):
                centre, spread = entry.centre_and_spread()
                gaps.append((abs(centre) / np.where(spread > 0, spread, np.inf)).max(initial=0))
        return max(gaps) * float(jnp.finfo(jnp.result_type(float)).eps)

    def summary(self) -> Near:
        """On the host, the laws as a checkpoint knows them."""
        points, parts = int(np.clip(2**17 // self.dimension, 8, 256)), list[Any]()
        for entry in self.entries or ():
            parts += entry.summary(points) if isinstance(entry, Marginal) else [(entry, 0)]
        # A copula's own table follows from its numbers.
        ties = jax.tree.leaves((self.cholesky, self.copula), lambda x: isinstance(x, Marginal))
        parts += [(x, 1e-6) for x in ties if not isinstance(x, Marginal)]
        return Near.joined([*parts, (self.starts, 0)])

    @property
    def has_steps(self) -> bool:
        """Whether any input is discrete."""
        return any(isinstance(entry, Steps) for entry in self.entries or ())

    @jax.jit
    def rare_edges(self) -> Float[Array, " dimension"]:
        """For each independent normal, where its input's rare values begin; zero if none do."""
        edges = jnp.zeros(self.dimension)
        for entry, start in zip(self.entries or (), self.starts, strict=True):
            if isinstance(entry, Steps) and self.cholesky is None and self.copula is None:
                own = entry.rare_edges().ravel()
                edges = edges.at[start : start + own.size].set(own)
        return edges

    def correlated(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the host, each row's normals ``z`` with their correlation ``C``, and ``C^-1 z``.

        That is NaN if ``C`` is singular, since no normal can then move by itself.
        """
        if self.cholesky is None:
            return states, states
        factor = np.asarray(self.cholesky)
        is_regular = np.linalg.matrix_rank(factor, rtol=_SINGULAR) == len(factor)
        pulls = states @ np.linalg.inv(factor) if is_regular else states * np.nan
        return states @ factor.T, pulls

    def by_name(self, values: np.ndarray) -> Any:
        """A number for each normal, laid out as the inputs are. A constant or a seed has 0."""
        values = np.asarray(values, float)
        if self.entries is None:
            return values
        return self.structure.unflatten(
            values[start : start + math.prod(entry.shape)].reshape(entry.shape)[()]
            if isinstance(entry, Marginal) and not isinstance(entry, Seeded)
            else np.zeros(() if isinstance(entry, Seeded) else np.shape(entry))[()]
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
    if isinstance(leaf, numbers.Real | np.ndarray | np.generic | jax.Array | Seed):
        return leaf
    if (marginal := tabulate(name, leaf)) is None:
        raise TypeError(
            f"{name} must be a frozen SciPy distribution such as stats.norm(0, 1), one of the "
            "newer kind such as stats.Normal(), an ecdf, a gaussian_kde, a multivariate_normal, a "
            f"univariate distribution of NumPyro, a Seed(), or a numeric constant; got {leaf!r}. "
            "For any other law, map standard normals to it with transform=."
        )
    return marginal
