"""A process that is fitted to the calls, and what its errors on them say about it."""

from typing import Any

import numpy as np

from jaxrare.surrogates import gaussian_process
from jaxrare.surrogates.gaussian_process import Process, Rows
from jaxrare.surrogates.scored import Scored

# A fit takes any call while it has fewer than the first number, and none beyond the second.
# Between them, each fit takes in up to the third number of the calls that it needs most.
_ROOMY, _FULL, _ADMITTED = 128, 320, 24
# A failure this many deviations above its prediction belongs to a mode that was not known.
_SURPRISE = 3.5
# A call lies at a jump if the others mispredict it by over this many deviations, and if their
# number times the error is over this many times the origin's margin. Kinks reach about 1.3.
_JUMP_DEVIATIONS, _JUMP_SIZE = 5.0, 2.0
# A scout that fails this many deviations above its prediction is an upset.
_UPSET = 2.0
# A score so many times as far out as the level and all other scores is a code, as for a collapse.
_CODE = 100.0


class Surrogate:
    """Predictions are in the units of the process's warp.

    Attributes:
        level: The least signed score in the event.
        caution: How many times larger the errors of the last predictions were than claimed.
    """

    def __init__(self, calls: Scored, level: float) -> None:
        self._calls, self.level, self.caution = calls, level, 1.0
        self._process: Process | None = None
        self._has_steps = False
        self._errors, self._rows, self._chosen = list[np.ndarray](), np.zeros(0, int), list[int]()

    @property
    def process(self) -> Process:
        """The latest fit."""
        assert self._process is not None
        return self._process

    @property
    def warped_level(self) -> float:
        """The level. Where the score has steps, it lies between two of them."""
        scores, level = self._calls.scores, self.level
        if self._has_steps:
            finite = scores[np.isfinite(scores)]
            below, above = finite[finite < level], finite[finite >= level]
            level = (below.max() + above.min()) / 2 if len(below) and len(above) else level
        return float(self.process.warp(level))

    def aim(self, warped_level: float) -> None:
        """Move the level."""
        self.level = float(self.process.warp.inverse(warped_level))

    def fit(self, afresh: bool) -> None:
        """Take in the calls that were chosen, and as many of the others as are of use."""
        points, scores = self._calls.points, self._calls.scores
        self._has_steps = self._calls.has_steps
        finite = np.flatnonzero(~self._sided())
        rows = np.intersect1d(np.append(self._rows, self._chosen), finite).astype(int)
        others = np.setdiff1d(finite, rows)[::-1]
        number = max(_ROOMY - len(rows), 0)
        if self._process is not None and len(others) > number:
            mean, deviation = self.process.predict(points[others])
            values = self.process.warp(scores[others])
            needs = (abs(values - mean) + deviation) / (abs(values - self.warped_level) + 1e-9)
            others = others[np.argsort(-needs)]
            number = max(number, min((needs > 0.5).sum(), _ADMITTED, _FULL - len(rows)))
        self._rows = np.append(rows, others[:number])
        known = points[self._rows], scores[self._rows]
        known = known if len(self._rows) else (points[:1], np.zeros(1))
        self._process = gaussian_process.fit(known[0], known[1], self._process, afresh)

    def choose_latest(self, number: int) -> None:
        """Take so many calls into the next fit, and see how well this one predicts them."""
        rows = np.arange(len(self._calls.scores))[-number:]
        mean, deviation = self.process.predict(self._calls.points[rows])
        self._chosen += rows.tolist()
        errors = (self.process.warp(self._calls.scores[rows]) - mean) / deviation
        errors = errors[~self._sided()[rows]]
        self._errors = [*self._errors[-2:], errors]
        errors = np.concatenate(self._errors)
        self.caution = max(np.sqrt(np.minimum(errors**2, 25).sum() / max(len(errors), 1)), 1)

    def predict(self, points: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the deviation with the caution in it."""
        mean, deviation = self.process.predict(points)
        return mean, self.caution * deviation

    def covariance(self, points: Rows) -> tuple[np.ndarray, Any]:
        """That of the warped scores, and the variance of their noise."""
        return self.process.covariance(points), self.process.kernel.noise

    def raised(self, deviations: float, points: Rows) -> np.ndarray:
        """How far above the level the prediction is, once it is raised by some deviations."""
        mean, deviation = self.predict(points) if deviations else (self.process.mean(points), 0.0)
        return mean + deviations * deviation - self.warped_level

    def is_safe(self, points: Rows) -> np.ndarray:
        """Where a failure would be an upset. Far out a process claims too much for a near miss."""
        mean, deviation = self.process.predict(points)
        return self.warped_level - mean > np.maximum(_UPSET * deviation, self.origin_margin / 4)

    def unexplained(self) -> int:
        """The calls on a side that the others give no hint of, and those at a jump.

        A process smooths a jump over and stays sure of itself, so its doubt misses what is there.
        """
        calls, level, margin = self._calls, self.warped_level, self.origin_margin
        values = self.process.warp(calls.scores)
        mean, deviation = self.process.predict(calls.points)
        errors, sided = abs(values - mean), self._sided()
        # Of the many calls outside the fit, some are bound to be near misses.
        counts = (errors > margin / 4) & (errors > abs(values - level) / 2) | sided
        if len(rows := self._rows):
            residuals, deviation[rows] = self.process.left_out()
            mean[rows], errors[rows], counts[rows] = values[rows] - residuals, abs(residuals), True
        unforeseen = calls.scores >= self.level
        unforeseen &= level - mean > _SURPRISE * self.caution * deviation
        # As where a relief valve opens. But far out, a call that breaks down says nothing.
        spared = np.isin(np.arange(len(sided)), self._chosen) | np.isfinite(values)
        spared &= sided & (calls.scores < self.level)
        unforeseen |= spared & (mean - level > _SURPRISE * self.caution * deviation)
        jumps = ~sided & (errors > _JUMP_DEVIATIONS * deviation)
        jumps &= errors**2 > _JUMP_SIZE * margin * deviation
        return int((counts & (unforeseen | jumps)).sum())

    def _sided(self) -> np.ndarray:
        """The calls that tell only a side. In the fit, a plateau's edge would bend all the rest."""
        scores = self._calls.scores
        sided = ~np.isfinite(scores) | (self._calls.tied & (not self._has_steps))
        if (~sided).sum() < 3:
            return sided
        centre = np.median(scores[~sided])
        reach = np.fmax(np.sort(abs(scores[~sided] - centre))[-2], abs(self.level - centre))
        return sided | (abs(scores - centre) > _CODE * reach)

    @property
    def origin_margin(self) -> float:
        """How far the prediction at the origin is from the level."""
        return abs(self.process.mean(0 * self._calls.points[:1])[0] - self.warped_level)
