"""The quantiles of a continuous law, at even steps of a standard normal.

They are roots of the law's *gauge*, ``ndtri(cdf(x))``, which each tail computes from its own end.
Many families form ``1 - cdf`` and break down near 7 sigma, and some have only a density. The gauge
then comes from integrating the density.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from jaxrare.models.laws import Function, Law, UnfitLawError
from jaxrare.models.quadrature import LEAST_MASS, CellMasses, both_sums

# The normal's tail underflows float64 just past 37.5.
REACH, KNOTS_A_SIGMA = 37.5, 64
MIDDLE = int(REACH * KNOTS_A_SIGMA)
SIGMAS = np.arange(-MIDDLE, MIDDLE + 1) / KNOTS_A_SIGMA
# The relative error in probability at which trust in a tail ends.
_TOLERANCE = 1e-3
_BEYOND, _LEAST_REACH, _ANCHOR, _FARTHEST = 40.0, 4, 5, 1e300


@dataclasses.dataclass(frozen=True)
class Quantiles:
    """A law's value at each of ``SIGMAS``, with NaN from where a tail cannot be trusted.

    Attributes:
        gauge: The standard normal with the same probability below it as a value.
        noise: How far the gauge is from each sigma at the value found for it.
    """

    gauge: Function
    values: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, law: Law, largest: float) -> "Quantiles":
        """By the quicker of the law's tails and its density, and else by the other."""
        if not law.bottom < law.centre < law.top:
            inside = np.clip(0, law.bottom + 1, law.top - 1)
            middle = (law.bottom + law.top) / 2
            law = dataclasses.replace(law, centre=middle if np.isfinite(middle) else inside)
        routes = [_by_tails] * (law.cdf is not None) + [_by_density] * (law.log_density is not None)
        reasons = []
        for route in routes[::-1] if law.dear_tails else routes:
            try:
                found = route(law, largest)
                if min(found.completed(law, largest)[1]) >= _LEAST_REACH:
                    return found
                reasons.append(f"its tails cannot be computed out to {_LEAST_REACH} sigma")
            except UnfitLawError as error:
                reasons.append(str(error))
        raise UnfitLawError(
            f"{', and '.join(dict.fromkeys(reasons)) or 'it has neither a cdf nor a density'}. "
            "Give it an accurate cdf and sf, or pass your own transform="
        )

    def known(self, side: int) -> int:
        """How many knots in a row are known, from the median downwards (-1) or upwards (1)."""
        return int(np.argmax(np.append(np.isnan(self.values[MIDDLE::side]), True)))

    def completed(self, law: Law, largest: float) -> tuple[np.ndarray, list[float]]:
        """Rising values with each tail's last one repeated, and the sigmas that hold each way."""
        values, reaches = self.values.copy(), []
        for side, end in ((-1, law.bottom), (1, law.top)):
            known, tail = self.known(side), values[MIDDLE::side]
            last, before = tail[max(known - 1, 0)], tail[max(known - 1 - KNOTS_A_SIGMA, 0)]
            tail[known:], width = last, abs(last - values[MIDDLE])
            # At the end of the support, declared or not, or past the largest float, all is known.
            still = max(1e-6 * width * (known > 6 * KNOTS_A_SIGMA), 1e-9 * abs(last))
            stopped = known > _LEAST_REACH * KNOTS_A_SIGMA and abs(last - before) <= still
            settled = stopped or abs(end - last) <= 1e-6 * width or width > largest
            reaches.append(np.inf if settled else (known - 1) / KNOTS_A_SIGMA)
        return np.maximum.accumulate(values).clip(-largest, largest), reaches


def _by_tails(law: Law, largest: float) -> Quantiles:
    gauge = _own_gauge(law)

    def goes_on(x: np.ndarray) -> np.ndarray:
        return (abs(gauge(x)) <= REACH) & (abs(x) < 1e3 * largest)

    found = _inverted(gauge, _grid(law, goes_on), law, np.ones(len(SIGMAS), bool))
    if law.log_density is not None:
        for side in (-1, 1):
            found = _continued(law, found, side, largest)
    return found


def _own_gauge(law: Law) -> Function:
    def gauge(x: np.ndarray) -> np.ndarray:
        sigmas = np.empty(x.shape)
        for part, sign, tail in ((x <= law.centre, 1, law.cdf), (x > law.centre, -1, law.sf)):
            if tail is not None and part.any():
                sigmas[part] = sign * special.ndtri(np.nan_to_num(tail(x[part])).clip(0, 1))
        return sigmas.clip(-_BEYOND, _BEYOND)

    return gauge


def _by_density(law: Law, largest: float) -> Quantiles:
    integral, held = _integrated(law, _grid(law, _has_mass(law, law.centre, largest)), 0.0, (-1, 1))

    def gauge(x: np.ndarray) -> np.ndarray:
        below, above = np.array(integral.log_tails(x)) - integral.log_above[0]
        sigmas = np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))
        return sigmas.clip(-_BEYOND, _BEYOND)

    found = _inverted(gauge, integral.edges, law, held)
    checked = (abs(SIGMAS) <= 3) & (SIGMAS % 1 == 0) & ~np.isnan(found.values)
    if law.cdf is not None:
        off = abs(_own_gauge(law)(found.values[checked]) - SIGMAS[checked])
        if (off > _TOLERANCE).any():
            raise UnfitLawError("its density and its cdf disagree")
    return found


def _continued(law: Law, found: Quantiles, side: int, largest: float) -> Quantiles:
    """Carry one tail on by the density, from before where its own function fails."""
    known, tail = found.known(side), found.values[MIDDLE::side]
    end = law.top if side > 0 else law.bottom
    sound, last = _agreeing(law, tail[:known]), tail[max(known - 1, 0)]
    at_end = abs(end - last) <= 1e-8 * abs(last) + 1 / largest**1.05 or abs(last) > largest
    if sound == known and (known == len(tail) or at_end):
        return found
    if law.smooth:
        found = dataclasses.replace(found, values=found.values.copy())
        found.values[MIDDLE::side][sound:] = np.nan
    anchor = min(_ANCHOR * KNOTS_A_SIGMA, sound - KNOTS_A_SIGMA)
    if anchor < 0 or (start := tail[anchor]) == end:
        return found
    grid = np.unique(_outwards(start, end, _has_mass(law, start, largest)))
    log_tail = special.log_ndtr(-anchor / KNOTS_A_SIGMA)
    try:
        integral, held = _integrated(law, grid, log_tail, (side,))
    except UnfitLawError:
        return found

    def gauge(x: np.ndarray) -> np.ndarray:
        far, sigmas = side * (x - start) > 0, np.empty(x.shape)
        sigmas[~far] = found.gauge(x[~far])
        sigmas[far] = -side * special.ndtri_exp(integral.log_tails(x[far])[side > 0].clip(max=0))
        return sigmas.clip(-_BEYOND, _BEYOND)

    far = side * SIGMAS * KNOTS_A_SIGMA > anchor
    further = _inverted(gauge, integral.edges, law, far & held)
    joined = Quantiles(
        gauge,
        np.where(far, further.values, found.values),
        np.where(far, further.noise, found.noise),
    )
    return joined if joined.known(side) >= found.known(side) else found


def _agreeing(law: Law, tail: np.ndarray) -> int:
    """How many knots of a tail come before its cells stop holding the mass of the density."""
    assert law.log_density is not None
    cells = np.arange(3 * KNOTS_A_SIGMA, len(tail) - 1, 8)
    if len(cells) < 4:
        return len(tail)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    start, half = tail[cells], (tail[cells + 1] - tail[cells]) / 2
    logs = law.log_density((start + half * (1 + nodes[:, None])).ravel()).reshape(4, -1)
    masses = weights @ np.exp(logs + np.log(abs(half)))
    shares = masses / (
        stats.norm.sf(SIGMAS[MIDDLE + cells]) - stats.norm.sf(SIGMAS[MIDDLE + cells + 1])
    )
    off = (
        (abs(shares - 1) > 2 * _TOLERANCE) & (logs.min(0) > -700) & (abs(half) > 1e-11 * abs(start))
    )
    # A kink or a spike upsets one cell, and a faulty tail all of them.
    faulty = np.convolve(off, np.ones(4), "valid") == 4
    return int(cells[faulty.argmax()]) if faulty.any() else len(tail)


def _integrated(
    law: Law, grid: np.ndarray, log_total: float, sides: tuple[int, ...]
) -> tuple[CellMasses, np.ndarray]:
    """The density's integral over a grid, and the sigmas at which its tails on ``sides`` hold."""
    assert law.log_density is not None
    slack = 1e-4 if law.smooth or log_total < 0 else law.slack
    for parts in (1,) if law.smooth else (4, 64):
        # Mass that is missing may be a narrow hump between the nodes.
        edges = np.interp(np.arange(0, len(grid) - 1 + 1e-9, 1 / parts), np.arange(len(grid)), grid)
        edges = np.unique(edges)
        integral = CellMasses.of(
            law.log_density, edges, len(edges) + (2**11 if law.smooth else 2**16)
        )
        if (off := abs(integral.log_above[0] - log_total)) <= slack + 1e-11:
            break
    if not off <= slack + 1e-7:
        raise UnfitLawError(f"its density integrates to {np.exp(integral.log_above[0]):.9g}, not 1")
    errors, edges = integral.log_errors.copy(), integral.edges
    for side in sides:
        cell = -1 if side > 0 else 0
        if edges[cell] not in (law.bottom, law.top):
            # The grid was cut short, and a power law would hold this much beyond it.
            beyond = law.log_density(edges[[cell]])[0] + np.log(10 * abs(edges[cell] - law.centre))
            errors[cell] = np.logaddexp(
                errors[cell], np.nan_to_num(beyond, nan=-np.inf, posinf=-np.inf)
            )
    (below, above), held = (
        np.array(both_sums(errors)) - np.log(_TOLERANCE),
        np.ones(len(SIGMAS), bool),
    )
    if -1 in sides:
        held &= special.log_ndtr(SIGMAS) >= _least_trusted(integral.log_below, below)
    if 1 in sides:
        held &= special.log_ndtr(-SIGMAS) >= _least_trusted(integral.log_above[::-1], above[::-1])
    return integral, held


def _least_trusted(log_tails: np.ndarray, log_needed: np.ndarray) -> float:
    """From one end inwards: the least tail from which on each is as large as its error needs."""
    short = np.flatnonzero(log_needed[1:] > log_tails[:-1])
    return log_needed[short[-1] + 1] if len(short) else -np.inf


def _has_mass(law: Law, start: float, largest: float) -> Callable[[np.ndarray], np.ndarray]:
    """Where a search for mass goes on. Only a smooth law's ends where its density does."""

    def has_mass(x: np.ndarray) -> np.ndarray:
        if not law.smooth or law.log_density is None:
            return abs(x) / 1e20 < largest
        # A first step may be tiny.
        log_mass = law.log_density(x) + np.log(np.maximum(abs(x - start), 1))
        return (log_mass > LEAST_MASS - 15) & (abs(x) / 1e20 < largest)

    return has_mass


def _grid(law: Law, goes_on: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    return np.unique(
        np.concatenate([_outwards(law.centre, end, goes_on) for end in (law.bottom, law.top)])
    )


def _outwards(start: float, end: float, goes_on: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Steps that double from ``start``, or halve towards a finite ``end``, up to a failure."""
    if np.isfinite(end):
        halves = (end - start) * 0.5 ** np.arange(1, 1000)
        points = np.concatenate(
            [start + halves[12:0:-1], (end - halves)[end - halves != end], [end]]
        )
    else:
        steps = 2.0 ** np.arange(np.log2(abs(start) or 1) - 20, np.log2(_FARTHEST))
        points = start + np.copysign(steps, end)
    # A function may be slow or fragile far beyond its mass, so it is not asked about all at once.
    stop = 0
    while stop < len(points):
        block = points[stop : stop + max(8, stop // 2)]
        if not (good := goes_on(block)).all():
            return np.append(start, points[: stop + good.argmin() + 1])
        stop += len(block)
    return np.append(start, points)


def _inverted(gauge: Function, grid: np.ndarray, law: Law, wanted: np.ndarray) -> Quantiles:
    """The roots of the gauge that the grid brackets and the gauge confirms."""
    values, noise = np.full((2, len(SIGMAS)), np.nan)
    after = np.searchsorted(np.maximum.accumulate(gauge(grid)), SIGMAS)
    knots = np.flatnonzero(wanted & (after > 0) & (after < len(grid)))
    if not len(knots):
        return Quantiles(gauge, values, noise)
    sigmas = SIGMAS[knots]
    # A valley at the median can hold all its digits there, so that root needs them too.
    scales = abs(sigmas) + 1e-5
    root = elementwise.find_root(
        lambda x, sigma, scale: (gauge(x.ravel()).reshape(x.shape) - sigma) / scale,
        (grid[after[knots] - 1], grid[after[knots]]),
        args=(sigmas, scales),
        tolerances={"fatol": 1e-10},
        maxiter=200,
    )
    off = abs(root.f_x) * scales
    close = off * np.maximum(abs(sigmas), 1) <= _TOLERANCE
    # A jump of the cdf is an atom, unless it is as small as the steps of 1 - cdf.
    atom = (root.status != -1) & (abs(sigmas) < 5.5) & (not law.smooth)
    values[knots], noise[knots] = np.where(close | atom, root.x, np.nan), np.where(close, off, 0)
    return Quantiles(gauge, values, noise)
