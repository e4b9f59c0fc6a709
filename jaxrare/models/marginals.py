"""One entry of the inputs as a function of standard normals, tabulated for the device.

Tables are built in float64, each tail on its own, and are indexed by the normal itself.
A float32 cdf, which saturates near 5 sigma, is never formed.
"""

import contextlib
import dataclasses
import math
import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxrare.models.cubics import Table
from jaxrare.models.laws import Family, Function, Law, UnfitLawError, from_scipy
from jaxrare.models.numpyro_laws import from_numpyro, is_numpyro
from jaxrare.models.quadrature import both_sums
from jaxrare.models.supports import values_and_log_masses
from jaxrare.models.tail_tables import KNOTS_A_SIGMA, MIDDLE
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.runtime.progress import ProgressBar

# In deviations of the normal behind a discrete input.
# Beyond the last of these, the chance of a value is too small to draw from in float32.
_EVEN_EDGE, RARE_EDGE, _LONG_PLATEAU, _FARTHEST_EDGE = 1e-6, 1.25, 1.2, 10.5
# Two laws are the same if they are this few deviations of the normal apart.
_SLACK = 1e-5


class Marginal:
    """A map from standard normals of shape ``shape`` to one entry of the inputs."""

    shape: tuple[int, ...]

    def __call__(self, normals: Array) -> Array:
        raise NotImplementedError

    def summary(self, points: int) -> list[tuple[Any, Any]]:
        """On the host, numbers that tell this law from others, each with its slack.

        They do not depend on the form of a table, which is read at so many ``points`` a side.
        """
        raise NotImplementedError


@pytree
class Affine(Marginal):
    """A normal law, which needs no table."""

    loc: Any
    scale: Any
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        return self.loc + self.scale * normals

    def centre_and_spread(self) -> tuple[Any, Any]:
        """On the host, each element's median and deviation."""
        return np.asarray(self.loc), np.asarray(self.scale)

    def summary(self, points: int) -> list[tuple[Any, Any]]:
        """The mean and the deviation."""
        return [(self.loc, _SLACK * self.scale), (self.scale, _SLACK * self.scale)]


@pytree
class Joint(Marginal):
    """A multivariate normal law, whose covariance is ``factor @ factor.T``."""

    loc: Any
    factor: Any
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        return self.loc + jnp.matmul(self.factor, normals, precision="highest")

    def centre_and_spread(self) -> tuple[Any, Any]:
        """On the host, each element's median and deviation."""
        return np.asarray(self.loc), np.linalg.norm(np.asarray(self.factor), axis=1)

    def summary(self, points: int) -> list[tuple[Any, Any]]:
        """The mean and the factor."""
        slack = _SLACK * self.centre_and_spread()[1]
        return [(self.loc, slack), (self.factor, slack[:, None])]


@pytree
class Spline(Marginal):
    """Monotone cubics between the knots. Elements that differ only in loc and scale share a row.

    To keep their digits, the cubics run outwards from the median on each side, and those near it
    give the distance from it, as the last coefficient says. Beyond ``limits`` the value is NaN.

    Knots are evenly spaced unless the law needed more. They are then listed in ``knots``, and
    ``firsts`` names the first cubic in each even step, of at most ``2**depth``.
    """

    coefficients: Float[Array, "rows 2 cubics 5"]
    limits: Any
    rows: Any
    loc: Any
    median: Any
    scale: Any
    knots: Float[Array, "rows 2 knots"] | None
    firsts: Int[Array, "rows 2 steps"] | None
    depth: int = static()
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        side = (normals > 0).astype(jnp.int32)
        scaled = jnp.minimum(jnp.where(side, normals, -normals) * KNOTS_A_SIGMA, MIDDLE - 1)
        index, way = jnp.floor(scaled).astype(jnp.int32), scaled - jnp.floor(scaled)
        if self.knots is not None and self.firsts is not None:
            index = self.firsts[self.rows, side, index]
            for bit in reversed(range(self.depth)):
                index += (scaled >= self.knots[self.rows, side, index + (1 << bit)]) << bit
            start, end = (self.knots[self.rows, side, index + step] for step in (0, 1))
            way = (scaled - start) / (end - start)
        cubic = self.coefficients[self.rows, side, index]
        value = ((cubic[..., 0] * way + cubic[..., 1]) * way + cubic[..., 2]) * way + cubic[..., 3]
        value = jnp.where(cubic[..., 4] > 0, self.median, self.loc) + self.scale * value
        return jnp.where(jnp.abs(normals) <= self.limits[self.rows, side], value, jnp.nan)

    def centre_and_spread(self) -> tuple[Any, Any]:
        """On the host, each element's median, and how far it moves in one deviation."""
        rows, median, loc, scale = map(np.asarray, (self.rows, self.median, self.loc, self.scale))
        index = (
            KNOTS_A_SIGMA
            if self.firsts is None
            else np.asarray(self.firsts)[rows, 1, KNOTS_A_SIGMA]
        )
        cubic = np.asarray(self.coefficients)[rows, 1, index]
        return median, abs(np.where(cubic[..., 4] > 0, 0, loc - median) + scale * cubic[..., 3])

    def summary(self, points: int) -> list[tuple[Any, Any]]:
        """Each element's quantiles, out into both tails. The slack moves them along the normal."""
        steps = np.unique((np.linspace(0, 1, points) ** 2 * 30 * KNOTS_A_SIGMA).astype(int))
        rows, median, loc, scale = (
            np.reshape(x, (-1, 1, 1)) for x in (self.rows, self.median, self.loc, self.scale)
        )
        sides = np.arange(2)[:, None]
        index = steps if self.firsts is None else np.asarray(self.firsts)[rows, sides, steps]
        cubics = np.asarray(self.coefficients)[rows, sides, index]
        with np.errstate(all="ignore"):
            values = np.where(cubics[..., 4] > 0, median, loc) + scale * cubics[..., 3]
            slack = _SLACK * KNOTS_A_SIGMA * abs(scale * cubics[..., :3].sum(-1))
            # What lies near the ends of float32's range depends on the table's precision.
            known = abs(cubics[..., 3]) < 1e30
            known &= steps <= KNOTS_A_SIGMA * np.asarray(self.limits)[rows, sides]
            return [(np.where(known, values, np.nan), slack + 1e-13 * abs(values) + 1e-36 * scale)]


@pytree
class Steps(Marginal):
    """A discrete law: the value steps up where the normal passes an edge."""

    edges: Any
    values: Any
    rows: Any
    loc: Any
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        return self.values[self.rows, self._index(self.edges, normals)] + self.loc

    def around(self, normals: Array) -> tuple[Array, Array]:
        """The edges below and above each normal."""
        edges = jnp.asarray(self.edges, float)
        index = self._index(edges, normals)
        return jnp.where(index > 0, edges[self.rows, index - 1], -jnp.inf), edges[self.rows, index]

    def _index(self, edges: Array, normals: Array) -> Array:
        index = jnp.zeros(self.shape, jnp.int32)
        for bit in reversed(range((edges.shape[1] - 1).bit_length())):
            index += (normals > edges[self.rows, index + (1 << bit) - 1]) << bit
        return index

    def rare_edges(self) -> Array:
        """The nearest edge that lies far out and after a long plateau, or else zero.

        The one edge of a law with two values always counts. An even chance is moved off zero.
        """
        edges = jnp.where(abs(self.edges) < _EVEN_EDGE, _EVEN_EDGE, self.edges)
        below = jnp.pad(edges[:, :-1], [(0, 0), (1, 0)], constant_values=-jnp.inf)
        above = jnp.pad(edges[:, 1:], [(0, 0), (0, 1)], constant_values=jnp.inf)
        inner = jnp.where(edges > 0, jnp.maximum(below, 0), jnp.minimum(above, 0))
        rare = (abs(edges) > RARE_EDGE) & (abs(edges - inner) > _LONG_PLATEAU)
        rare |= jnp.isfinite(edges).sum(1, keepdims=True) == 1
        rare &= abs(edges) < _FARTHEST_EDGE
        nearest = jnp.argmin(jnp.where(rare, abs(edges), jnp.inf), axis=1, keepdims=True)
        own = jnp.take_along_axis(jnp.where(rare, edges, 0), nearest, axis=1)[:, 0]
        return jnp.broadcast_to(own[self.rows], self.shape)

    def summary(self, points: int) -> list[tuple[Any, Any]]:
        """Every edge that a run could reach, and the values on its two sides."""
        edges, values = np.asarray(self.edges)[:, :-1], np.asarray(self.values)
        near = abs(edges) < 30
        medians = values[np.arange(len(values)), (edges < 0).sum(1)]
        exact = values[:, :-1][near], values[:, 1:][near], medians, self.rows, self.loc
        return [(edges[near], _SLACK), *((numbers, 0) for numbers in exact)]


def tabulate(name: str, leaf: Any) -> Marginal | None:
    """The table of a distribution, on the host and with all its digits; else ``None``."""
    if type(leaf).__name__ == "multivariate_normal_frozen":
        variances, axes = np.linalg.eigh(leaf.cov)
        factor = axes * np.sqrt(variances.clip(0)) @ axes.T
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(leaf.cov)
        return Joint(np.asarray(leaf.mean, float), np.asarray(factor, float), (len(factor),))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # SciPy complains in the far tails; what it gets wrong there is not used.
            warnings.simplefilter("ignore")
            family = from_numpyro(leaf) if is_numpyro(leaf) else from_scipy(leaf)
            return None if family is None else _marginal(family)
    except UnfitLawError as error:
        raise ValueError(f"{name} cannot be used: {error}.") from None


def _marginal(family: Family) -> Marginal:
    rows, loc, scale = np.broadcast_arrays(family.rows, family.loc, family.scale)
    if not family.laws:
        return Affine(np.asarray(loc, float), np.asarray(scale, float), rows.shape)
    with contextlib.closing(ProgressBar(None)) as bar:
        laws = (_Calls(bar, done, len(family.laws)).of(law) for done, law in enumerate(family.laws))
        if family.laws[0].discrete:
            return _steps([values_and_log_masses(law) for law in laws], rows, loc)
        return _spline([Table.of(law) for law in laws], rows, loc, scale)


def _spline(tables: list[Table], rows: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> Spline:
    knots = [side for table in tables for side in table.knots]
    firsts = np.stack([np.searchsorted(side, np.arange(MIDDLE + 1)) for side in knots])
    depth, most = int(np.diff(firsts).max() - 1).bit_length(), max(map(len, knots))

    def stacked(sides: list[np.ndarray], length: int, filler: float) -> Any:
        table = np.full((len(sides), length, *sides[0].shape[1:]), filler, sides[0].dtype)
        for row, side in zip(table, sides, strict=True):
            row[: len(side)] = side
        return np.asarray(table.reshape(len(tables), 2, *table.shape[1:]))

    return Spline(
        coefficients=stacked([side for table in tables for side in table.cubics], most - 1, 0),
        limits=np.asarray(np.array([table.reaches for table in tables])),
        rows=np.asarray(rows),
        loc=np.asarray(loc, float),
        median=np.asarray(loc + scale * np.array([table.median for table in tables])[rows], float),
        scale=np.asarray(scale, float),
        knots=stacked(knots, most + 2**depth, np.inf) if depth else None,
        firsts=stacked(list(firsts.astype(np.int32)), MIDDLE + 1, 0) if depth else None,
        depth=depth,
        shape=rows.shape,
    )


def _steps(
    supports: list[tuple[np.ndarray, np.ndarray]], rows: np.ndarray, loc: np.ndarray
) -> Steps:
    """Each tail is summed from its own end, since SciPy often forms ``1 - cdf``."""
    width = 1 << max(len(points) - 1 for points, _ in supports).bit_length()
    edges, values = np.full((len(supports), width), np.inf), []
    for row, (points, log_masses) in enumerate(supports):
        below, above = (sums[1:-1] for sums in both_sums(log_masses))
        steps = np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
        edges[row, : len(steps)] = np.maximum.accumulate(steps)
        values.append(np.pad(points, (0, width - len(points)), "edge"))
    both = np.append(values, loc)
    kind = np.int32 if (both == both.round()).all() and abs(both).max() < 2**30 else float
    tables = np.asarray(edges), np.asarray(np.stack(values), kind)
    return Steps(*tables, np.asarray(rows), np.asarray(loc, kind), rows.shape)


@dataclasses.dataclass
class _Calls:
    """Calls a law's functions in batches of about a second, between which the bar moves."""

    bar: ProgressBar
    done: int
    laws: int
    evaluations: int = 0

    def of(self, law: Law) -> Law:
        functions = {name: getattr(law, name) for name in ("cdf", "sf", "log_density")}
        batched: Any = {name: self._batched(f) for name, f in functions.items() if f is not None}
        return law if law.values is not None else dataclasses.replace(law, **batched)

    def _batched(self, function: Function) -> Function:
        size = 64

        def batched(x: np.ndarray) -> np.ndarray:
            nonlocal size
            results, start = np.empty(len(x)), 0
            while start < len(x):
                began, part = time.monotonic(), x[start : start + size]
                results[start : start + size] = _tolerant(function, part)
                start, self.evaluations = start + len(part), self.evaluations + len(part)
                if len(part) == size:
                    size = int(np.clip(size / (time.monotonic() - began + 1e-9), 64, 2**18))
                share = self.done - math.expm1(-self.evaluations / 5e4)
                self.bar.show(share / self.laws, self.evaluations)
            return results

        return batched


def _tolerant(function: Function, x: np.ndarray) -> np.ndarray:
    """NaN wherever the arithmetic of a function fails, as it may far into a tail."""
    try:
        return function(x)
    except (ArithmeticError, RuntimeError):
        if len(x) == 1:
            return np.full(1, np.nan)
        return np.concatenate([_tolerant(function, part) for part in np.array_split(x, 2)])
