"""The quantiles of one tail of a continuous SciPy distribution, at even steps of a normal.

SciPy's ``ppf`` and ``isf`` are used as far as its ``cdf`` and ``sf`` confirm them. Many families
form ``1 - cdf`` and break down near 8 sigma, and some invert by a slow root search. Their quantiles
come from integrating the density instead.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, special, stats

# The normal's tail underflows float64 just past 37.5.
REACH, KNOTS_A_SIGMA = 37.5, 64
_SIGMAS = np.arange(int(REACH * KNOTS_A_SIGMA) + 1) / KNOTS_A_SIGMA
_TAILS = special.ndtr(-_SIGMAS)


@dataclasses.dataclass(frozen=True)
class Side:
    """One tail, mirrored if need be so that it runs up to ``end``."""

    quantile: Callable[[Any], Any]
    tail: Callable[[Any], Any]
    log_density: Callable[[Any], Any]
    end: float
    slow: bool

    @classmethod
    def both(cls, law: Any) -> tuple["Side", "Side"]:
        """The lower and the upper tail."""
        bottom, top = law.support()
        slow = type(law.dist)._ppf is stats.rv_continuous._ppf
        mirrored = (lambda p: -law.ppf(p)), (lambda x: law.cdf(-x)), (lambda x: law.logpdf(-x))
        return cls(*mirrored, -bottom, slow), cls(law.isf, law.sf, law.logpdf, top, slow)

    def table(self, largest: float) -> tuple[np.ndarray, float]:
        """Rising quantiles, and how many sigmas of them can be trusted."""
        values = self._by_density(0) if self.slow else None
        if values is None:
            values = self._by_quantile()
            anchor = 5 * KNOTS_A_SIGMA
            if np.isnan(values[-1]) and not np.isnan(values[anchor]):
                further = self._by_density(anchor)
                if further is not None and np.isnan(further).sum() < np.isnan(values).sum():
                    values[anchor:] = further
        good = int(np.argmax(np.append(np.isnan(values), True)))
        if good == 0:
            return values, 0.0
        values[good:] = values[good - 1]
        # Next to the end of the support, or past the largest float, there is nothing left to know.
        width = abs(values[-1] - values[0])
        settled = self.end - values[-1] <= 1e-6 * width or width > largest
        return np.maximum.accumulate(values), np.inf if settled else _SIGMAS[good - 1]

    def _by_quantile(self) -> np.ndarray:
        """Quantiles that the tail function confirms to 1%; NaN from the first that it does not."""
        values = np.full(len(_TAILS), np.nan)
        for start in range(0, len(_TAILS), KNOTS_A_SIGMA):
            block = slice(start, start + KNOTS_A_SIGMA)
            try:
                found = self.quantile(_TAILS[block])
            except (ValueError, RuntimeError, OverflowError):
                break
            values[block] = np.where(self._confirms(found, _TAILS[block], 0.01), found, np.nan)
            if np.isnan(values[block]).any():
                break
        return values

    def _confirms(self, values: np.ndarray, tails: np.ndarray, tolerance: float) -> np.ndarray:
        slack = 1e-9 * abs(values)
        not_high = self.tail(values - slack) >= (1 - tolerance) * tails
        return (
            not_high & (self.tail(values + slack) <= (1 + tolerance) * tails) & np.isfinite(values)
        )

    def _by_density(self, anchor: int) -> np.ndarray | None:
        """The quantiles from knot ``anchor`` on, or ``None`` if they disagree with the tail."""
        start = float(self.quantile(_TAILS[anchor]))
        bounded = np.isfinite(self.end)
        unit = self.end - start if bounded else _TAILS[anchor] / np.exp(self.log_density(start))
        if not 0 < unit < np.inf:
            return None

        def at(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Points, and the log of the mass per step. Power laws are linear in these steps."""
            signed = -steps if bounded else steps
            points = start + unit * abs(np.expm1(signed))
            return points, self.log_density(points) + np.log(unit) + signed

        steps = np.geomspace(1e-2, 25 if bounded else 600, 256)
        usable = np.cumprod(np.nan_to_num(at(steps)[1], nan=-np.inf, posinf=-np.inf) > -740)
        if not usable[0]:
            return None
        steps = steps[usable.sum() - 1] * np.linspace(0, 1, 8192) ** 2
        points, log_masses = at(steps)
        falls = -np.diff(log_masses)
        cells = log_masses[:-1] + np.log(np.diff(steps) * special.exprel(-falls))
        rest = log_masses[-1] + np.log(np.diff(steps)[-1] / falls[-1])
        log_tails = np.logaddexp.accumulate(np.append(cells, rest)[::-1])[::-1]
        if not abs(log_tails[0] - np.log(_TAILS[anchor])) < 1e-4:
            return None
        sigmas, first = np.unique(-special.ndtri_exp(log_tails), return_index=True)
        curve = interpolate.PchipInterpolator(sigmas, points[first])
        values = np.where(_SIGMAS[anchor:] <= sigmas[-1], curve(_SIGMAS[anchor:]), np.nan)
        checked = slice(0, max(4 * KNOTS_A_SIGMA - anchor, 1), 16)
        agree = self._confirms(values[checked], _TAILS[anchor:][checked], 1e-4)
        return values if agree.all() else None
