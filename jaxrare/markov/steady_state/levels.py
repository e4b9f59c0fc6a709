"""Levels and splitting factors for recurrent multilevel splitting, chosen on the host.

Numbers refer to Bisewski, Crommelin and Mandjes, "Rare event simulation for steady-state
probabilities via recurrency cycles".
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxrare.markov.steady_state.recurrent import MOST_LEVELS, MOST_PATHS, Design
from jaxrare.markov.steady_state.stages import SUBLEVELS

# The root of exp(1/c) = 2c / (2c - 1). The best stage probability is exp(-1/c) = 0.2032 (B.2).
LEVELS_PER_NAT = 0.6275005
_PILOT_LEVELS = 20
_PILOT_SUCCESSES = 200
_PILOT_PATIENCE = 1000
_FEWEST_ROOTS = 256
# The cycle rate is cheap, so it gets a small share of the variance.
_RATE_SHARE = 1 / 16
_MOST_WINDOWS = 256


@dataclasses.dataclass(frozen=True)
class Setting:
    """What is known before the pilot.

    Attributes:
        window: A number of steps that spans many cycles and correlation times.
        rate: A first estimate of the cycles per step.
    """

    recurrency_level: float
    threshold: float
    burn_in: int
    window: int
    rate: float
    copies: int
    capacity: int

    def design(
        self, levels: Any, factors: Any, roots: int, batch_steps: int, enough: int = 2**31 - 1
    ) -> Design:
        """Pad levels and factors to their fixed size, and thin the origins to half the capacity."""
        levels = np.append(self.recurrency_level, levels)
        factors = np.minimum(factors, MOST_PATHS).astype(np.int32)
        origins = self.rate * self.copies * batch_steps
        return Design(
            burn_in=np.int32(self.burn_in),
            batch_steps=np.int32(batch_steps),
            stride=np.int32(math.ceil(2 * origins / self.capacity)),
            roots=np.int32(roots),
            stages=np.int32(len(levels) - 1),
            levels=np.pad(levels, (0, MOST_LEVELS + 1 - len(levels)), mode="edge"),
            factors=np.pad(factors, (0, MOST_LEVELS + 1 - len(factors)), constant_values=1),
            enough=np.int32(enough),
            worths=np.zeros((2, _PILOT_LEVELS * SUBLEVELS), np.float32),
        )


def pilot_design(setting: Setting) -> Design:
    """Even levels, each tried until a fixed number of paths have succeeded."""
    levels = np.linspace(setting.recurrency_level, setting.threshold, _PILOT_LEVELS + 1)[1:]
    first = math.ceil(_PILOT_PATIENCE * _PILOT_SUCCESSES / setting.capacity)
    factors = [first, *[_PILOT_PATIENCE] * (_PILOT_LEVELS - 1), 2]
    return setting.design(levels, factors, setting.capacity, setting.window, _PILOT_SUCCESSES)


def optimal_design(setting: Setting, pilot: dict[str, Any], relative_error: float) -> Design:
    """The cheapest design for the error (4.2), or the largest that fits the capacity."""
    heights, logs = rise(pilot)
    levels, chances = even_levels(heights, logs)
    spreads = np.append(np.sqrt((1 - chances) / chances), pilot["stay_spread"])
    factors, paths = whole_factors(chances, spreads)
    variance = (spreads**2 / paths).sum()  # (4.1), for one path in the first stage
    fitting = setting.capacity / 8 / (paths[:-1] * chances).max()
    wanted = variance / ((1 - _RATE_SHARE) * relative_error**2)
    first = math.ceil(min(max(wanted, _FEWEST_ROOTS), fitting))
    factors[0] = math.ceil(first / setting.capacity)
    allowed = _RATE_SHARE * max(variance / first, relative_error**2)
    windows = np.clip(pilot["cycle_rate_error"] ** 2 / allowed, 1, _MOST_WINDOWS)
    batch_steps = min(int(windows * setting.window), 2**29)
    design = setting.design(levels, factors, math.ceil(first / factors[0]), batch_steps)
    return dataclasses.replace(design, worths=np.array([heights, -logs], np.float32))


def rise(pilot: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The pilot's sublevels, and the log of the chance that a cycle rises to each."""
    logs = np.log(pilot["reached"][:_PILOT_LEVELS].astype(float))
    logs += np.append(0, np.cumsum(logs[:-1, -1]))[:, None]
    return pilot["sublevels"][:_PILOT_LEVELS].ravel(), logs.ravel()


def even_levels(heights: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levels with nearly equal stage probabilities, and those probabilities.

    Levels are picked among the heights, since interpolating is wrong when the coordinate has ties.
    """
    stages = int(np.clip(round(-LEVELS_PER_NAT * logs[-1]), 1, MOST_LEVELS))
    targets = logs[-1] * np.arange(1, stages) / stages
    picks = np.unique(abs(logs - targets[:, None]).argmin(1))
    picks = np.append(picks[(logs[picks] < 0) & (logs[picks] > logs[-1])], -1)
    return heights[picks], np.exp(np.diff(logs[picks], prepend=0))


def whole_factors(chances: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole splitting factors, and the mean paths in each stage for one path in the first.

    Each stage should have paths in proportion to its spread. Rounding makes up for the stages
    before it, so that its errors do not compound. That saves a chain with coarse steps 40%.
    """
    factors, paths = [1], [1.0]
    for chance, spread in zip(chances, spreads[1:] / max(spreads[0], 1), strict=True):
        factors.append(max(round(spread / (paths[-1] * chance)), 1))
        paths.append(paths[-1] * chance * factors[-1])
    return np.array(factors), np.array(paths)
