"""The integral of a density from either end, to the same relative accuracy everywhere.

Cells are halved until a Chebyshev series fits the density in each (Clenshaw and Curtis, "A method
for numerical integration on an automatic computer"). Masses are kept in logs, so that a far tail
or a deep valley has as many digits as the body.
"""

import dataclasses

import numpy as np
from numpy.polynomial import chebyshev

from jaxrare.models.laws import Function

_NODES = chebyshev.chebpts2(13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TOLERANCE, _MOST_HALVINGS = 1e-5, 128
# Below these logs a density has lost digits to underflow, and a mass is beyond any table.
_LEAST_DENSITY, LEAST_MASS = -700.0, -730.0


@dataclasses.dataclass(frozen=True)
class CellMasses:
    """A density's mass in each cell between ``edges``.

    Attributes:
        log_errors: An estimate of the error of each mass, for the cells that misfit.
        shares: For each cell, the series of the share of its mass below a point of [-1, 1].
        log_below, log_above: The mass on either side of each edge.
    """

    edges: np.ndarray
    log_masses: np.ndarray
    log_errors: np.ndarray
    shares: np.ndarray
    log_below: np.ndarray
    log_above: np.ndarray

    @classmethod
    def of(cls, log_density: Function, edges: np.ndarray, most_cells: int) -> "CellMasses":
        """Integrate between rising edges. Cells that still misfit at the limit keep their error."""
        low, high, parts, cells = edges[:-1], edges[1:], [], len(edges)
        for halvings in range(_MOST_HALVINGS + 1):
            fits, *found = _fit(log_density, low, high)
            cells += int((~fits).sum())
            fits |= cells > most_cells or halvings == _MOST_HALVINGS
            parts.append([values[fits] for values in (low, *found)])
            if fits.all():
                break
            low, middle, high = low[~fits], (low / 2 + high / 2)[~fits], high[~fits]
            low, high = np.append(low, middle), np.append(middle, high)
        starts, *columns = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(starts)
        masses, errors, shares = (values[order] for values in columns)
        return cls(np.append(starts[order], edges[-1]), masses, errors, shares, *both_sums(masses))

    def log_tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logs of the mass below and above each point."""
        cell = np.clip(np.searchsorted(self.edges, x, "right") - 1, 0, len(self.log_masses) - 1)
        low, high, mass = self.edges[cell], self.edges[cell + 1], self.log_masses[cell]
        way = np.clip(2 * (x - low) / (high - low) - 1, -1, 1)
        share = chebyshev.chebval(way, self.shares[cell].T, tensor=False).clip(0, 1)
        share = np.where(abs(way) == 1, way > 0, share)
        return (
            np.logaddexp(self.log_below[cell], mass + np.log(share)),
            np.logaddexp(self.log_above[cell + 1], mass + np.log1p(-share)),
        )


def both_sums(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logs of the sums of the terms before and after each gap, the two ends included."""
    before, after = np.append(-np.inf, logs), np.append(logs, -np.inf)
    return np.logaddexp.accumulate(before), np.logaddexp.accumulate(after[::-1])[::-1]


def _fit(log_density: Function, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """Whether each cell's series fits, its log mass, its log error, and its shares."""
    half = high / 2 - low / 2
    points = (low[:, None] + half[:, None] * (1 + _NODES)).clip(max=high[:, None])
    logs = log_density(points.ravel()).reshape(points.shape)
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    peak = logs.max(1)
    heights = np.nan_to_num(np.exp(logs - peak[:, None]))
    series = heights @ _TO_SERIES.T
    integral = chebyshev.chebint(series, lbnd=-1, axis=1)
    mass, error = integral.sum(1).clip(1e-300), abs(series[:, -2:]).sum(1)
    unit = peak + np.log(half)
    # The nodes of a narrow cell are themselves rounded.
    rounding = 16 * np.spacing(np.maximum(abs(low), abs(high))) / half
    # Against the lowest density, so that any part of the cell is as good as the whole.
    error = np.where(error <= _TOLERANCE * heights.min(1), 0, error)
    fits = (error <= rounding * mass) | (rounding >= 1)
    fits |= (peak < _LEAST_DENSITY) | (unit < LEAST_MASS)
    return fits, unit + np.log(mass), unit + np.log(error), integral / mass[:, None]
