"""The tail probability as a function of the level."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrare.primitives.pytrees import pytree, take
from jaxrare.results.intervals import critical_value


@pytree
class TailCurve:
    """The tail of the score at a sequence of levels that runs towards the threshold.

    For a question about the lower tail, read "below" for "beyond".

    Attributes:
        levels: In the units of the score.
        log_beyond: The log-probability of a score strictly beyond each level.
        log_at_or_beyond: The same with the level included. The two differ at an atom.
        relative_error: Of each probability.
    """

    levels: Any
    log_beyond: Any
    log_at_or_beyond: Any
    relative_error: Any

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of a score strictly beyond each level, in float64."""
        return np.exp(np.asarray(self.log_beyond, np.float64))

    def band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A pointwise confidence band for ``probabilities``."""
        factor = np.exp(critical_value(level, np.inf) * np.asarray(self.relative_error))
        return self.probabilities / factor, np.minimum(self.probabilities * factor, 1.0)


def join(pieces: Sequence[TailCurve], threshold: float) -> TailCurve:
    """On the host, one run's pieces in order of level, without gaps or repeats."""
    columns = zip(*(vars(piece).values() for piece in pieces), strict=True)
    curve = TailCurve(*(np.concatenate(column, axis=None, dtype=float) for column in columns))
    # A strict event ends one float past its threshold.
    curve = replace(curve, levels=np.minimum(curve.levels, threshold))
    curve = take(curve, np.isfinite(curve.levels))
    return take(curve, np.unique(curve.levels, return_index=True)[1])


def pinned(curve: TailCurve, change: float, error: float) -> TailCurve:
    """On the host, the curve given a far better estimate of its end, ``change`` away in logs.

    The curve's errors add up like a random walk, so each point moves by its share of the last
    one's variance, and keeps the variance of a Brownian bridge.
    """
    variances = np.fmax.accumulate(np.nan_to_num(curve.relative_error, posinf=0) ** 2)
    shares = variances / variances[-1] if variances[-1] > 0 else 1 + variances
    beyond, at_least = (
        np.minimum(side + shares * change, 0) for side in (curve.log_beyond, curve.log_at_or_beyond)
    )
    errors = np.sqrt(variances * (1 - shares) + (shares * error) ** 2)
    return TailCurve(curve.levels, beyond, at_least, errors)


def average(curves: Sequence[TailCurve]) -> TailCurve:
    """On the host, the mean of independent curves at the levels of the first."""
    levels = curves[0].levels
    curves = [curve for curve in curves if len(curve.levels)]
    if len(curves) < 2 or not len(levels):
        return curves[0] if len(levels) else TailCurve(levels, levels, levels, levels)

    def read(curve: TailCurve, side: Any) -> np.ndarray:
        # Between two points the tail runs from beyond the first to at-or-beyond the second.
        after = np.minimum(np.searchsorted(curve.levels, levels), len(curve.levels) - 1)
        before = np.maximum(after - 1, 0)
        start, end = curve.log_beyond[before], curve.log_at_or_beyond[after]
        with np.errstate(all="ignore"):
            way = (levels - curve.levels[before]) / (curve.levels[after] - curve.levels[before])
            between = np.where(after > 0, start + np.minimum(way, 1) * (end - start), end)
        return np.where(curve.levels[after] == levels, side[after], between)

    def mean(name: str) -> np.ndarray:
        logs = [np.nan_to_num(read(c, getattr(c, name)), nan=-np.inf) for c in curves]
        return np.logaddexp.reduce(logs) - np.log(len(curves))

    errors = [np.interp(levels, curve.levels, curve.relative_error) for curve in curves]
    error = np.linalg.norm(errors, axis=0) / len(curves)
    return TailCurve(levels, mean("log_beyond"), mean("log_at_or_beyond"), error)
