"""The curves of a solved process. Those of a hit take a solution for each point."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare.markov import pilots
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.solving.elimination import Unsolvable
from jaxrare.markov.solving.equations import ChanceInTime
from jaxrare.markov.solving.solve import Solved
from jaxrare.markov.solving.states import BATCH, Kind, System
from jaxrare.results.curve import TailCurve
from jaxrare.results.outcome import Outcome

# A curve of a large process has fewer points, so that it costs only a few solutions.
_STATES_IN_ALL, _FEWEST_POINTS, _MOST_POINTS = 2**19, 4, 32
_TICKS_A_SOLUTION = 256


def share_curve(solved: Solved, outcome: Outcome) -> TailCurve:
    """The share of time beyond each height under the threshold."""
    states, law = solved.states, solved.solution.law
    assert law is not None
    levels, places = np.unique(states.seen["height"][states.solved], return_inverse=True)
    with np.errstate(divide="ignore"):
        logs = np.log(np.append(np.bincount(places, law)[::-1].cumsum()[::-1].clip(max=1), 0))
    kept = np.flatnonzero(levels < states.target.threshold)
    points = levels[kept], logs[kept + 1], logs[kept], np.full(len(kept), outcome.error)
    return _ending(np.transpose(points), _just_under(states.target), outcome)


def level_curve(solved: Solved, own: TargetSet, outcome: Outcome) -> Callable[[], TailCurve]:
    """Returns the chance of rising beyond some levels of the user's ``own`` coordinate."""
    states = solved.states
    size = len(states.seen)
    batches = map(states.states, np.resize(np.arange(size), (-(-size // BATCH), BATCH)))
    heights = np.concatenate([pilots.call(TargetSet.heights, own, b) for b in batches])[:size]
    lowest = heights[states.starts[states.masses.argmax()]]
    steps = np.unique(heights[(heights >= lowest) & (states.seen["kind"] != Kind.HIT)])
    picks = np.unique(
        np.linspace(0, len(steps) - 1, _points(solved) * bool(len(steps))).astype(int)
    )

    @functools.cache
    def reaching(step: int) -> tuple[float, float]:
        system = states.system(states.rates, heights >= np.append(steps, np.inf)[step])
        return _log_and_error(copy.copy(solved.equations), system, outcome)

    def curve() -> TailCurve:
        sides = np.reshape([(*reaching(step + 1), *reaching(step)) for step in picks], (-1, 4)).T
        points = steps[picks], sides[0], sides[2], np.maximum(sides[1], sides[3])
        return _ending(np.transpose(points), _just_under(own), outcome)

    return curve


def time_curve(solved: Solved, horizon: float, outcome: Outcome) -> TailCurve:
    """The chance of a hit by some earlier times."""
    system, points = solved.states.system(solved.states.rates), []
    for time in np.linspace(0, horizon, _points(solved) + 1)[1:-1]:
        log, error = _log_and_error(ChanceInTime(time), system, outcome)
        points.append((time, log, log, error))
    return _ending(np.array(points), horizon, outcome)


def _points(solved: Solved) -> int:
    ticks = solved.solution.ticks
    work = solved.states.size * (1 + len(ticks.arrivals) / _TICKS_A_SOLUTION if ticks else 1)
    return int(np.clip(_STATES_IN_ALL // work, _FEWEST_POINTS, _MOST_POINTS))


def _just_under(target: TargetSet) -> float:
    return float(np.nextafter(float(target.threshold), -np.inf))


def _log_and_error(equations: Any, system: System, outcome: Outcome) -> tuple[float, float]:
    try:
        with np.errstate(all="ignore"):
            found = equations(system)
            return np.log(found.value), found.gap / found.value + found.rounding + outcome.error
    except Unsolvable:
        return np.nan, np.nan


def _ending(points: np.ndarray, level: float, outcome: Outcome) -> TailCurve:
    """The points that are known, and then the answer."""
    last = level, outcome.log_scale, outcome.log_scale, outcome.error
    return TailCurve(*np.vstack([points[points[:, 3] < 1], last]).T)
