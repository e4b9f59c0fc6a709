"""Monotone cubics from a standard normal to a law, checked against the law and split where off."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from scipy import interpolate

from jaxrare.models.laws import Law, UnfitLawError
from jaxrare.models.tail_tables import KNOTS_A_SIGMA, MIDDLE, SIGMAS, Quantiles

# Near the median a cdf has 16 digits, so normals closer than this are not told apart.
FINEST_NORMAL = 2.0**-44
# How much of a piece's own mass may be misplaced, in the body and beyond 6 sigma.
_TOLERANCE, _FAR_TOLERANCE = 5e-4, 3e-3
_MOST_ROUNDS, _MOST_PIECES = 100, 2**20
_WAYS = np.linspace(0, 1, 5)
# Turns values at the ways into the slopes there of the polynomial through them.
_SLOPES = (np.arange(5) * _WAYS[:, None] ** np.arange(-1, 4).clip(0)) @ np.linalg.inv(
    np.vander(_WAYS, increasing=True)
)


@dataclasses.dataclass(frozen=True)
class Table:
    """One law's cubics, running outwards from the median on the lower side and the upper.

    Attributes:
        knots: Where each cubic starts, in steps of the even grid, and where the last one ends.
        cubics: Four coefficients, and whether they give the distance from the median.
        reaches: The sigmas up to which the table holds.
    """

    knots: list[np.ndarray]
    cubics: list[np.ndarray]
    reaches: list[float]
    median: float

    @classmethod
    def of(cls, law: Law) -> "Table":
        """Tabulate a continuous law in the working precision."""
        # Past this size a cubic's coefficients would overflow, so the value reads as infinite.
        largest = min(float(jnp.finfo(jnp.result_type(float)).max) / 16, 1e290)
        quantiles = Quantiles.of(law, largest)
        line, reaches = quantiles.completed(law, largest)
        steps = np.arange(len(line))
        slopes = interpolate.PchipInterpolator(steps, line)(steps, nu=1)
        noise = np.nan_to_num(quantiles.noise)
        noise = 4 * np.max([np.roll(noise, shift) for shift in range(-4, 5)], axis=0)
        pieces = np.stack([np.stack([v[:-1], v[1:]], -1) for v in (SIGMAS, line, slopes, noise)])
        known = (steps[:-1] > MIDDLE - quantiles.known(-1)) & (
            steps[1:] < MIDDLE + quantiles.known(1)
        )
        checked = known & (abs(pieces[1]).max(1) < largest)
        refined = _refined(pieces[:, checked], quantiles, law, line[MIDDLE])
        pieces = np.concatenate([pieces[:, ~checked], refined], axis=1)
        pieces = pieces[:, np.argsort(pieces[0, :, 0])]
        lower = pieces[:, pieces[0, :, 0] < 0][:, ::-1, ::-1] * np.reshape(
            [-1, 1, -1, 1], (4, 1, 1)
        )
        sides = lower, pieces[:, pieces[0, :, 0] >= 0]
        return cls(
            [np.append(side[0, :, 0], side[0, -1, 1]) * KNOTS_A_SIGMA for side in sides],
            [_coefficients(side, line[MIDDLE], largest) for side in sides],
            reaches,
            line[MIDDLE],
        )


def _refined(pieces: np.ndarray, quantiles: Quantiles, law: Law, median: float) -> np.ndarray:
    """Split pieces until each holds its law. A gap ends up as pieces of no width, which go.

    ``pieces`` has the shape ``[4, pieces, 2]``: the normal, the value, the value's slope along the
    piece, and the gauge's noise, at both ends.
    """
    real, done, total = jnp.finfo(jnp.result_type(float)), [], 0
    for _ in range(_MOST_ROUNDS):
        values = pieces[1]
        digits = real.eps / 4 * np.minimum(abs(values), abs(values - median)).min(1)
        point = np.ptp(values, axis=1) <= np.maximum(digits, 1e-14 * abs(values).max(1))
        point |= abs(values).max(1) < real.tiny
        done.append(pieces[:, point])
        pieces = pieces[:, ~point]
        whole = ~_has_gap(pieces, law)
        fits = whole & _fits(pieces, _gauged(pieces, _on_cubic(pieces, _WAYS[1:-1]), quantiles))
        done.append(pieces[:, fits])
        pieces, whole = pieces[:, ~fits], whole[~fits]

        values = pieces[1, :, :1] * (1 - _WAYS) + pieces[1, :, 1:] * _WAYS
        sigmas = _gauged(pieces, values[:, 1:-1], quantiles)
        straight = whole & _fits(pieces, sigmas)
        pieces[2] = np.diff(pieces[1])
        done.append(pieces[:, straight])
        pieces = _quarters(pieces[:, ~straight], values[~straight], sigmas[~straight])
        total += pieces.shape[1]
        if total > (_MOST_PIECES // 64 if law.smooth else _MOST_PIECES):
            raise UnfitLawError(
                "its cdf is too rough to tabulate. Smooth it, or pass your own transform="
            )
        if not pieces.size:
            break
    return np.concatenate([*done, pieces], axis=1)


def _gauged(pieces: np.ndarray, values: np.ndarray, quantiles: Quantiles) -> np.ndarray:
    sigmas = quantiles.gauge(values.ravel()).reshape(values.shape)
    return np.maximum.accumulate(sigmas.clip(pieces[0, :, :1], pieces[0, :, 1:]), axis=1)


def _fits(pieces: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Whether the law puts three inner points at the quarters of each piece, as the table does."""
    normals, values, _, noise = pieces
    width, size = np.ptp(normals, axis=1), abs(normals).max(1)
    rounding = 4 * np.spacing(abs(values).max(1)) / np.ptp(values, axis=1)
    share = np.where(size < 6, _TOLERANCE, _FAR_TOLERANCE) + rounding
    floor = np.maximum(jnp.finfo(jnp.result_type(float)).eps * size, FINEST_NORMAL) + noise.max(1)
    off = abs(sigmas - normals[:, :1] - width[:, None] * _WAYS[1:-1]).max(1)
    return off <= share * width + floor


def _has_gap(pieces: np.ndarray, law: Law) -> np.ndarray:
    """Whether the density is zero in part of a piece, however small a part."""
    if law.smooth or law.log_density is None or not pieces.size:
        return np.zeros(pieces.shape[1], bool)
    ways = _WAYS.clip(1e-9, 1 - 1e-9)
    values = pieces[1, :, :1] * (1 - ways) + pieces[1, :, 1:] * ways
    logs = law.log_density(values.ravel()).reshape(values.shape)
    return (logs == -np.inf).any(1) & (logs > -700).any(1)


def _quarters(pieces: np.ndarray, values: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Four pieces for each, with knots that the device can hold."""
    sigmas = np.concatenate([pieces[0, :, :1], inner, pieces[0, :, 1:]], axis=1)
    # The rate of the normal along a piece, over that along each quarter, is the inverse slope.
    rates = (sigmas - sigmas[:, :1]) @ _SLOPES.T / 4
    held = (np.round(sigmas / FINEST_NORMAL) * FINEST_NORMAL).astype(jnp.result_type(float))
    noise = np.repeat(pieces[3, :, :1], 5, axis=1)
    parts = np.stack([np.stack([v[:, :-1], v[:, 1:]], -1) for v in (held, values, rates, noise)])
    steepness = np.nan_to_num(np.diff(sigmas)[..., None] / parts[2].clip(0), nan=1.0)
    # Fritsch and Carlson, "Monotone piecewise cubic interpolation": up to 3, a cubic never falls.
    parts[2] = np.diff(parts[1]) * steepness.clip(0, 3)
    return parts[:, parts[0, ..., 1] > parts[0, ..., 0]]


def _powers(pieces: np.ndarray) -> list[np.ndarray]:
    """Hermite's cubic with the given ends and slopes, highest power first."""
    (start, end), (first, last) = pieces[1].T, pieces[2].T
    return [first + last - 2 * (end - start), 3 * (end - start) - 2 * first - last, first, start]


def _on_cubic(pieces: np.ndarray, ways: np.ndarray) -> np.ndarray:
    return np.stack(_powers(pieces), -1) @ np.vander(ways, 4).T


def _coefficients(pieces: np.ndarray, median: float, largest: float) -> np.ndarray:
    *powers, start = _powers(pieces)
    central = abs(start - median) < abs(start) / 2
    cubics = np.stack([*powers, start - central * median, central], -1)
    ends = pieces[1, :, 1]
    overflow = abs(ends) >= largest
    cubics[overflow] = 0
    cubics[overflow, 3] = np.copysign(np.inf, ends[overflow])
    return cubics
