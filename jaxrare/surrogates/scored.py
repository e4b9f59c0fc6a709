"""Points with one score each, and the plateaus among them."""

import numpy as np
from scipy import stats

# A score is stepped if this share of its calls tie, or the rest of them on several plateaus.
_MOSTLY = 0.8
# Plateaus that are this share of the scores' spread apart come from rounding.
_ROUNDING = 0.05


class Scored:
    """Standard normals with their signed scores. A score that is not finite tells only a side."""

    points: np.ndarray
    scores: np.ndarray

    @property
    def is_constant(self) -> bool:
        """Whether all that are defined are equal."""
        return len(np.unique(self.scores[~np.isnan(self.scores)])) < 2

    @property
    def step(self) -> float:
        """The usual gap between the score's plateaus, or zero if it has at most two."""
        return float(np.median(gaps)) if len(gaps := np.diff(self._plateaus)) > 1 else 0.0

    @property
    def tied(self) -> np.ndarray:
        """The calls on a plateau. A score's printed digits tie too, but are only noise to a fit."""
        values = np.unique(self.scores[np.isfinite(self.scores)])
        is_rounded = self.step > 0 and self.step < _ROUNDING * stats.iqr(values)
        return np.isin(self.scores, self._plateaus) & (not is_rounded)

    @property
    def has_steps(self) -> bool:
        """Whether the score moves in steps, which no smooth process can follow.

        One that is clipped, or gives a fixed number for a collapse, has only a plateau or two.
        """
        tied = self.tied
        plateaus = len(np.unique(self.scores[tied]))
        return bool(tied.mean() > _MOSTLY or (plateaus > 2 and tied.mean() > 1 - _MOSTLY))

    @property
    def _plateaus(self) -> np.ndarray:
        """The finite scores that several points share."""
        distinct = self.scores[np.unique(self.points.round(6), axis=0, return_index=True)[1]]
        values, repeats = np.unique(distinct[np.isfinite(distinct)], return_counts=True)
        return values[repeats > 1]
