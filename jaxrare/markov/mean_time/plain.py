"""A mean time: from plain paths to a target that is not rare, or from the rate of arrivals."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.markov import chains
from jaxrare.markov.averages import Averages, Paths
from jaxrare.markov.chain import Chain
from jaxrare.markov.derived import Clock, TargetSet
from jaxrare.markov.jump_process import JumpProcess, quick_steps
from jaxrare.primitives.pytrees import pytree
from jaxrare.primitives.streams import Seeds
from jaxrare.results.outcome import Outcome

# Paths of a small state take about this many steps in all, within limits on their number.
_STEPS, _FEWEST_PATHS, _MOST_PATHS = 2**23, 1024, 16_384
_SMALL, _MOST_NARROWING = 16, 8


@pytree
class Plain:
    """A path scores the time that it takes. There is one term, which holds nothing."""

    chain: Chain
    target: TargetSet
    clock: Clock

    def begin(self, term: None, seeds: Seeds) -> Paths:
        """New paths."""
        states, times = self.chain.begin(seeds), jnp.zeros(len(seeds))
        heights, ages = self.target.heights(states), jnp.zeros(len(seeds), jnp.int32)
        arrived = heights >= self.target.threshold
        return Paths(states, ages, times, jnp.log(times), arrived, jnp.isnan(heights))

    def advance(self, term: None, seeds: Seeds, legs: Paths) -> Paths:
        """Each path, one step later."""
        states = self.chain.advance(seeds, legs.states)
        times, heights = legs.times + self.clock.durations(legs.states), self.target.heights(states)
        arrived = heights >= self.target.threshold
        broken = jnp.isnan(heights) | self.chain.stuck(legs.states)
        return Paths(states, legs.ages + 1, times, jnp.log(times), arrived, broken)


def plain_engine(
    model: Chain | JumpProcess,
    target: TargetSet,
    found: dict[str, Any],
    growth: int,
    lanes: int,
    max_steps: Any,
) -> Averages:
    """The engine for paths of about so many ``"steps"``, on states of some ``"size"``."""
    sampler = Plain(quick_steps(model), target, Clock(chains.with_time(model)))
    dearer = max(found.get("size", 0) // _SMALL, 1)
    fewest = max(_FEWEST_PATHS // dearer, _FEWEST_PATHS // 2)
    paths = growth * np.clip([_STEPS / dearer / found["steps"]], fewest, _MOST_PATHS)
    # Few paths on many lanes would leave most of those waiting for the longest.
    lanes = max(lanes // min(dearer, _MOST_NARROWING), 1)
    numbers = paths.astype(np.int32), np.full(1, -np.inf, np.float32), max_steps
    return Averages(sampler, None, *numbers, growth * _MOST_PATHS, lanes)


def reciprocal(rate: Outcome) -> Outcome:
    """The mean time, from the rate of arrivals. A run that fell short sets it no upper bound."""
    seen = rate.mantissa > 0
    return dataclasses.replace(
        rate,
        mantissa=float(seen),
        error=rate.error / rate.mantissa if seen else 0.0,
        log_scale=-rate.log_scale - np.log(rate.mantissa) if seen else 0.0,
        log_bound=np.where(np.isnan(rate.log_bound), np.nan, np.inf),
    )
