"""A surrogate for each limit state of a system, which together stand in for its margin."""

from typing import Any

import numpy as np

from jaxrare.findings import states
from jaxrare.models.log_columns import columns_of
from jaxrare.surrogates.calls import Calls
from jaxrare.surrogates.gaussian_process import Rows
from jaxrare.surrogates.inversion import normals_of
from jaxrare.surrogates.surrogate import Surrogate

# In the units of a warp. A state that is on its limit at the origin gets this scale.
_LEAST_SCALE = 0.05
_FAR = 1e6


class _Constant:
    """For a state that no call has moved, or that cannot cross its limit."""

    warped_level, origin_margin = 0.0, 1.0

    def __init__(self, has_passed: bool) -> None:
        self._margin = _FAR if has_passed else -_FAR

    def choose_latest(self, number: int) -> None:
        pass

    def predict(self, points: Rows) -> tuple[np.ndarray, np.ndarray]:
        return self.raised(0, points), np.full(len(points), 1 / _FAR)

    def covariance(self, points: Rows) -> tuple[np.ndarray, float]:
        return np.zeros((len(points), len(points))), _FAR**-2

    def raised(self, deviations: float, points: Rows) -> np.ndarray:
        return np.full(len(points), self._margin)

    def is_safe(self, points: Rows) -> np.ndarray:
        return self.raised(0, points) < 0

    def unexplained(self) -> int:
        return 0


class Surrogates:
    """It answers as one ``Surrogate`` does. Each state is smooth, though their extreme has kinks.

    At a point, the state that *decides* is the one most surely past its limit in a series system,
    and least surely in a parallel one. A prediction is that state's margin.
    """

    warped_level = 0.0

    def __init__(self, calls: Calls, level: float) -> None:
        assert calls.system is not None
        self._calls, self._system, self.level = calls, calls.system, level
        floors = (self._system.sign * self._system.limits).astype(calls.real)
        floors = np.nextafter(floors, np.inf) if self._system.strict else floors
        self._floors, self._each = floors.tolist(), list[Any]([None] * len(floors))
        self._levels = self._scales = np.ones(len(floors))

    def fit(self, afresh: bool) -> None:
        """Each by itself."""
        margins = self._system.margins(self._system.sign * self._calls.outputs)
        for place, (state, floor) in enumerate(zip(self._calls.states, self._floors, strict=True)):
            passed = np.unique(self._system.passed(margins[~np.isnan(state.scores), place]))
            if len(passed) < 2 and (state.is_constant or np.isinf(self._system.limits[place])):
                self._each[place] = _Constant(bool(passed.any()))
                continue
            if not isinstance(self._each[place], Surrogate):
                self._each[place] = Surrogate(state, floor)
            self._each[place].fit(afresh)
        self._levels = np.array([own.warped_level for own in self._each])
        margins = [own.origin_margin for own in self._each]
        self._scales = np.nan_to_num(margins, posinf=1).clip(_LEAST_SCALE)

    def choose_latest(self, number: int) -> None:
        """For each."""
        for own in self._each:
            own.choose_latest(number)

    def predict(self, points: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of the state that decides."""
        means, deviations = self._predictions(points)
        picks = np.arange(len(points)), self._deciding(means / deviations)
        return means[picks], deviations[picks]

    def covariance(self, points: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The states' errors are taken to be independent."""
        deciding = self._deciding(np.divide(*self._predictions(points)))
        covariance, noise = np.zeros((len(points), len(points))), np.zeros(len(points))
        for place in np.unique(deciding):
            rows, unit = np.flatnonzero(deciding == place), self._scales[place] ** 2
            own, variance = self._each[place].covariance(points[rows])
            covariance[np.ix_(rows, rows)], noise[rows] = own / unit, variance / unit
        return covariance, noise

    def raised(self, deviations: float, points: Rows) -> np.ndarray:
        """The system's margin, once each state is raised by some of its deviations."""
        return self._system.joined(self._margins(deviations, points))

    def is_safe(self, points: Rows) -> np.ndarray:
        """Where a failure would be an upset."""
        return ~self._system.joined(np.transpose([~own.is_safe(points) for own in self._each]))

    def unexplained(self) -> int:
        """Of all states together."""
        return sum(own.unexplained() for own in self._each)

    def findings(self, rows: Any, design_points: Any, error: float) -> dict[str, Any]:
        """Each state's share of weighted failures, and the state of each design point."""
        found = states.shares(self._system, self._margins(0, rows.states), rows.weights, error)
        if design_points is None:
            return found
        points = normals_of(self._calls.model, columns_of(design_points, None)[1])
        return found | states.of_modes(self._system, self._margins(0, np.nan_to_num(points)))

    def _margins(self, deviations: float, points: Rows) -> np.ndarray:
        return np.transpose([own.raised(deviations, points) for own in self._each]) / self._scales

    def _predictions(self, points: Rows) -> tuple[np.ndarray, np.ndarray]:
        means, deviations = np.transpose([own.predict(points) for own in self._each], (1, 2, 0))
        return (means - self._levels) / self._scales, deviations / self._scales

    def _deciding(self, sides: np.ndarray) -> np.ndarray:
        return sides.argmax(1) if self._system.series else sides.argmin(1)
