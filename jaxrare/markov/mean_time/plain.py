"""Plain paths to a target that is not rare."""

import jax.numpy as jnp

from jaxrare.markov.averages import Paths
from jaxrare.markov.chain import Chain
from jaxrare.markov.derived import Clock, TargetSet
from jaxrare.markov.jump_process import plain_steps
from jaxrare.primitives.pytrees import pytree
from jaxrare.primitives.streams import Seeds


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
        states = plain_steps(self.clock.process or self.chain, seeds, legs.states)
        times, heights = legs.times + self.clock.durations(legs.states), self.target.heights(states)
        arrived = heights >= self.target.threshold
        broken = jnp.isnan(heights) | self.chain.stuck(legs.states)
        return Paths(states, legs.ages + 1, times, jnp.log(times), arrived, broken)
