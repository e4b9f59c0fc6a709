"""One SciPy distribution as a function of a standard normal, tabulated for the device.

Tables are built in float64, each tail on its own, and are indexed by the normal itself.
A float32 cdf, which saturates near 5 sigma, is never formed.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import interpolate, special, stats

from jaxrare.models.tail_tables import KNOTS_A_SIGMA, REACH, Side
from jaxrare.primitives.pytrees import pytree, static

MOST_SUPPORT_POINTS = 2**20


class Marginal:
    """A map from standard normals of shape ``shape`` to one entry of the inputs."""

    shape: tuple[int, ...]

    def __call__(self, normals: Array) -> Array:
        raise NotImplementedError


@pytree
class Affine(Marginal):
    """A normal law, which needs no table."""

    loc: Array
    scale: Array
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        return self.loc + self.scale * normals


@pytree
class Spline(Marginal):
    """Monotone cubics between the knots. Elements that differ only in loc and scale share a row.

    Beyond ``limits`` SciPy's tail functions have broken down, and the value is NaN.
    """

    coefficients: Array
    limits: Array
    rows: Array
    loc: Array
    scale: Array
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        scaled = jnp.clip(normals, -REACH, REACH - 1 / KNOTS_A_SIGMA) * KNOTS_A_SIGMA
        knot = jnp.floor(scaled)
        cubic = self.coefficients[self.rows, knot.astype(jnp.int32) + int(REACH * KNOTS_A_SIGMA)]
        way = scaled - knot
        value = ((cubic[..., 0] * way + cubic[..., 1]) * way + cubic[..., 2]) * way + cubic[..., 3]
        known = (normals >= self.limits[self.rows, 0]) & (normals <= self.limits[self.rows, 1])
        return jnp.where(known, self.loc + self.scale * value, jnp.nan)


@pytree
class Steps(Marginal):
    """A discrete law: the value steps up where the normal passes an edge."""

    edges: Array
    values: Array
    rows: Array
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        index = jnp.zeros(self.shape, jnp.int32)
        for bit in reversed(range((self.edges.shape[1] - 1).bit_length())):
            index += (normals > self.edges[self.rows, index + (1 << bit) - 1]) << bit
        return self.values[self.rows, index]


def is_distribution(leaf: Any) -> bool:
    """Whether a leaf is a frozen univariate SciPy distribution."""
    return isinstance(getattr(leaf, "dist", None), stats.rv_continuous | stats.rv_discrete)


def tabulate(name: str, frozen: Any) -> Marginal:
    """Tabulate a frozen distribution, whose parameters may be arrays."""
    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    *shapes, loc, scale = np.broadcast_arrays(*(np.asarray(given[name]) for name in names))
    if np.isnan(frozen.support()).any() or not np.isfinite([loc, scale]).all():
        raise ValueError(f"{name} has parameters that {family.name} does not allow: {given}.")
    shape = loc.shape
    if isinstance(family, type(stats.norm)):
        return Affine(jnp.asarray(loc, float), jnp.asarray(scale, float), shape)
    discrete = isinstance(family, stats.rv_discrete)
    columns = [*shapes, loc if discrete else np.zeros(shape)]
    distinct, rows = np.unique(
        np.stack(columns, -1).reshape(loc.size, -1), axis=0, return_inverse=True
    )
    laws, rows = (family(*row) for row in distinct), rows.reshape(shape)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # SciPy complains in the far tails; what it gets wrong there is cut off below.
        warnings.simplefilter("ignore")
        if discrete:
            return Steps(*_step_tables(name, laws), jnp.asarray(rows), shape)
        coefficients, limits = zip(*(_spline_table(name, law) for law in laws), strict=True)
    tables = jnp.asarray(np.stack(coefficients)), jnp.asarray(limits)
    return Spline(
        *tables, jnp.asarray(rows), jnp.asarray(loc, float), jnp.asarray(scale, float), shape
    )


def _spline_table(name: str, law: Any) -> tuple[np.ndarray, tuple[float, float]]:
    # Past this size a cubic's coefficients would overflow, so the value reads as infinite.
    largest = float(jnp.finfo(jnp.result_type(float)).max) / 16
    (lower, lower_reach), (upper, upper_reach) = (side.table(largest) for side in Side.both(law))
    if min(lower_reach, upper_reach) < 4:
        raise ValueError(f"SciPy cannot invert the tails of {name}. Pass your own transform=.")
    values = np.concatenate([-lower[:0:-1], upper])
    values = np.maximum.accumulate(values)
    spline = interpolate.PchipInterpolator(np.arange(len(values)), values.clip(-largest, largest))
    coefficients = spline.c.T.copy()
    overflow = np.maximum(abs(values[:-1]), abs(values[1:])) >= largest
    coefficients[overflow] = 0
    coefficients[overflow, 3] = np.copysign(np.inf, values[:-1][overflow])
    return coefficients, (-lower_reach, upper_reach)


def _step_tables(name: str, laws: Iterator[Any]) -> tuple[Array, Array]:
    supports = [(law, _support_points(name, law)) for law in laws]
    width = 1 << max(len(points) - 1 for _, points in supports).bit_length()
    edges, values = np.full((len(supports), width), np.inf), []
    for row, (law, points) in enumerate(supports):
        below, above = law.cdf(points[:-1]), law.sf(points[:-1])
        steps = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        edges[row, : len(steps)] = np.maximum.accumulate(steps)
        values.append(np.pad(points, (0, width - len(points)), "edge"))
    table = np.stack(values)
    whole = (table == table.round()).all() and abs(table).max() < 2**31
    return jnp.asarray(edges), jnp.asarray(table.astype(np.int32) if whole else table)


def _support_points(name: str, law: Any) -> np.ndarray:
    """Every value whose tail has not underflowed."""
    if hasattr(law.dist, "xk"):
        return law.dist.xk - law.dist.xk[0] + law.support()[0]
    (bottom, top), median = law.support(), float(law.median())
    reaches = []
    for room, tail, direction in ((median - bottom, law.cdf, -1), (top - median, law.sf, 1)):
        reach = 1
        while reach < min(room, MOST_SUPPORT_POINTS) and tail(median + direction * reach) > 0:
            reach *= 2
        reaches.append(min(reach, room))
    if sum(reaches) >= MOST_SUPPORT_POINTS:
        raise ValueError(
            f"{name} takes more than {MOST_SUPPORT_POINTS:,} values. Use a continuous "
            "distribution and round it in the score, or pass your own transform=."
        )
    return median + np.arange(-reaches[0], reaches[1] + 1)
