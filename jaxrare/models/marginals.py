"""One SciPy distribution as a function of a standard normal, tabulated for the device.

Tables are built from SciPy's own ``ppf`` and ``isf`` in float64, each on its own tail, and are
indexed by the normal itself. A float32 cdf, which saturates near 5 sigma, is never formed.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import interpolate, special, stats

from jaxrare.primitives.pytrees import pytree, static

# The normal's tail underflows float64 just past 37.5.
_REACH, _KNOTS_A_SIGMA = 37.5, 64
_KNOTS = np.linspace(-_REACH, _REACH, int(2 * _REACH * _KNOTS_A_SIGMA) + 1)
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
        scaled = jnp.clip(normals, -_REACH, _REACH - 1 / _KNOTS_A_SIGMA) * _KNOTS_A_SIGMA
        knot = jnp.floor(scaled)
        cubic = self.coefficients[self.rows, knot.astype(jnp.int32) + len(_KNOTS) // 2]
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
    arrays = (np.stack(coefficients), np.array(limits), rows, loc * 1.0, scale * 1.0)
    return Spline(*map(jnp.asarray, arrays), shape)  # type: ignore[call-arg]


def _spline_table(name: str, law: Any) -> tuple[np.ndarray, tuple[float, float]]:
    middle = len(_KNOTS) // 2
    tails = special.ndtr(-_KNOTS[middle:])
    bottom, top = law.support()
    lower, lower_reach = _outward(lambda p: -law.ppf(p), lambda x: law.cdf(-x), tails, -bottom)
    upper, upper_reach = _outward(law.isf, law.sf, tails, top)
    if min(lower_reach, upper_reach) < 4:
        raise ValueError(f"SciPy cannot invert the tails of {name}. Pass your own transform=.")
    values = np.concatenate([-lower[:0:-1], upper])
    # Past this size a cubic's coefficients would overflow, so the value reads as infinite.
    largest = float(jnp.finfo(jnp.result_type(float)).max) / 16
    spline = interpolate.PchipInterpolator(np.arange(len(values)), values.clip(-largest, largest))
    coefficients = spline.c.T.copy()
    overflow = np.maximum(abs(values[:-1]), abs(values[1:])) >= largest
    coefficients[overflow] = 0
    coefficients[overflow, 3] = np.copysign(np.inf, values[:-1][overflow])
    return coefficients, (-lower_reach, upper_reach)


def _outward(quantile: Any, tail: Any, tails: np.ndarray, end: float) -> tuple[np.ndarray, float]:
    """Rising quantiles of one tail, and how many sigmas of them can be trusted."""
    values = np.full(len(tails), np.nan)
    for start in range(0, len(tails), _KNOTS_A_SIGMA):
        block = slice(start, start + _KNOTS_A_SIGMA)
        values[block] = _invert(quantile, tail, tails[block])
        if np.isnan(values[block]).any():
            break
    good = int(np.argmax(np.append(np.isnan(values), True)))
    if good == 0:
        return values, 0.0
    values[good:] = values[good - 1]
    # Next to the end of the support, or past the largest float, there is nothing left to know.
    width = abs(values[good - 1] - values[0])
    settled = end - values[good - 1] <= 1e-6 * width or width > float(
        jnp.finfo(jnp.result_type(float)).max
    )
    reach = np.inf if settled or good == len(tails) else (good - 1) / _KNOTS_A_SIGMA
    return np.maximum.accumulate(values), reach


def _invert(quantile: Any, tail: Any, tails: np.ndarray) -> np.ndarray:
    """Quantiles that the tail function confirms to 1%; NaN elsewhere."""
    try:
        values = quantile(tails)
    except (ValueError, RuntimeError, OverflowError):
        return np.full(len(tails), np.nan)
    slack = 1e-9 * abs(values)
    confirmed = (tail(values + slack) <= 1.01 * tails) & (tail(values - slack) >= 0.99 * tails)
    return np.where(confirmed & np.isfinite(values), values, np.nan)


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
