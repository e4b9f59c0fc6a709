"""One SciPy distribution as a function of a standard normal, tabulated for the device.

Tables are built in float64, each tail on its own, and are indexed by the normal itself.
A float32 cdf, which saturates near 5 sigma, is never formed.
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import interpolate, special, stats

from jaxrare.models.tail_tables import KNOTS_A_SIGMA, Side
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

    To keep their digits, the cubics run outwards from the median on each side, and those near it
    give the distance from it, as the last coefficient says. Beyond ``limits`` the value is NaN.
    """

    coefficients: Float[Array, "rows 2 knots 5"]
    limits: Float[Array, "rows 2"]
    rows: Array
    loc: Array
    median: Array
    scale: Array
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        side = (normals > 0).astype(jnp.int32)
        scaled = jnp.minimum(jnp.abs(normals) * KNOTS_A_SIGMA, self.coefficients.shape[2] - 1)
        knot = jnp.floor(scaled)
        cubic, way = self.coefficients[self.rows, side, knot.astype(jnp.int32)], scaled - knot
        value = ((cubic[..., 0] * way + cubic[..., 1]) * way + cubic[..., 2]) * way + cubic[..., 3]
        value = jnp.where(cubic[..., 4] > 0, self.median, self.loc) + self.scale * value
        return jnp.where(jnp.abs(normals) <= self.limits[self.rows, side], value, jnp.nan)


@pytree
class Steps(Marginal):
    """A discrete law: the value steps up where the normal passes an edge."""

    edges: Array
    values: Array
    rows: Array
    loc: Array
    shape: tuple[int, ...] = static()

    def __call__(self, normals: Array) -> Array:
        index = jnp.zeros(self.shape, jnp.int32)
        for bit in reversed(range((self.edges.shape[1] - 1).bit_length())):
            index += (normals > self.edges[self.rows, index + (1 << bit) - 1]) << bit
        return self.values[self.rows, index] + self.loc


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
    columns = np.stack([*shapes, np.zeros(shape)], -1).reshape(loc.size, -1)
    distinct, rows = np.unique(columns, axis=0, return_inverse=True)
    laws, rows = [family(*row) for row in distinct], rows.reshape(shape)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # SciPy complains in the far tails; what it gets wrong there is not used.
        warnings.simplefilter("ignore")
        if isinstance(family, stats.rv_discrete):
            edges, values = _step_tables(name, laws)
            both = np.append(values, loc)
            kind = jnp.int32 if (both == both.round()).all() and abs(both).max() < 2**30 else float
            tables = jnp.asarray(edges), jnp.asarray(values, kind)
            return Steps(*tables, jnp.asarray(rows), jnp.asarray(loc, kind), shape)
        cubics, limits, medians = map(
            np.array, zip(*(_spline_table(name, law) for law in laws), strict=True)
        )
    return Spline(
        coefficients=jnp.asarray(cubics),
        limits=jnp.asarray(limits),
        rows=jnp.asarray(rows),
        loc=jnp.asarray(loc, float),
        median=jnp.asarray(loc + scale * medians[rows], float),
        scale=jnp.asarray(scale, float),
        shape=shape,
    )


def _spline_table(name: str, law: Any) -> tuple[np.ndarray, tuple[float, float], float]:
    # Past this size a cubic's coefficients would overflow, so the value reads as infinite.
    largest = float(jnp.finfo(jnp.result_type(float)).max) / 16
    (lower, lower_reach), (upper, upper_reach) = (side.table(largest) for side in Side.both(law))
    if min(lower_reach, upper_reach) < 4:
        raise ValueError(f"SciPy cannot invert the tails of {name}. Pass your own transform=.")
    line = np.maximum.accumulate(np.concatenate([-lower[:0:-1], upper])).clip(-largest, largest)
    knots, middle = np.arange(len(line)), len(upper) - 1
    derivatives = interpolate.PchipInterpolator(knots, line)(knots, nu=1)
    values = np.stack([line[middle::-1], line[middle:]])
    slopes = np.stack([-derivatives[middle::-1], derivatives[middle:]])
    start, rise, first, last = values[:, :-1], np.diff(values), slopes[:, :-1], slopes[:, 1:]
    central = abs(start - line[middle]) < abs(start) / 2
    constant = start - central * line[middle]
    cubics = np.stack(
        [first + last - 2 * rise, 3 * rise - 2 * first - last, first, constant, central], -1
    )
    overflow = abs(values[:, 1:]) >= largest
    cubics[overflow] = 0
    cubics[overflow, 3] = np.copysign(np.inf, values[:, 1:][overflow])
    return cubics, (lower_reach, upper_reach), line[middle]


def _step_tables(name: str, laws: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each tail is summed from its own end, since SciPy often forms ``1 - cdf``."""
    supports = [_support(name, law) for law in laws]
    width = 1 << max(len(points) - 1 for points, _ in supports).bit_length()
    edges, values = np.full((len(supports), width), np.inf), []
    for row, (points, log_masses) in enumerate(supports):
        below = np.logaddexp.accumulate(log_masses)[:-1]
        above = np.logaddexp.accumulate(log_masses[::-1])[::-1][1:]
        steps = np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
        edges[row, : len(steps)] = np.maximum.accumulate(steps)
        values.append(np.pad(points, (0, width - len(points)), "edge"))
    return edges, np.stack(values)


def _support(name: str, law: Any) -> tuple[np.ndarray, np.ndarray]:
    """Every value whose mass has not underflowed, and the logs of those masses."""
    if hasattr(law.dist, "xk"):
        return law.dist.xk, np.log(law.dist.pk)
    (bottom, top), median = law.support(), float(law.median())
    reaches = []
    for room, direction in ((median - bottom, -1), (top - median, 1)):
        reach = 1
        # A short support is taken whole, in case its mass dips and rises again.
        while reach < min(room, MOST_SUPPORT_POINTS) and (
            room < 2**14 or law.logpmf(median + direction * reach) > -745
        ):
            reach *= 2
        reaches.append(min(reach, room))
    if sum(reaches) >= MOST_SUPPORT_POINTS:
        raise ValueError(
            f"{name} takes more than {MOST_SUPPORT_POINTS:,} values. Use a continuous "
            "distribution and round it in the score, or pass your own transform=."
        )
    points = median + np.arange(-reaches[0], reaches[1] + 1)
    return points, law.logpmf(points)
