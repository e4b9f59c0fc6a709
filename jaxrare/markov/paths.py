"""A batch of a chain's paths, of which only the present state and a summary are kept."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrare.markov.chain import Dynamics, measure
from jaxrare.primitives.fusion import unfused
from jaxrare.primitives.pytrees import pytree, take
from jaxrare.primitives.streams import Seeds

# XLA divides by a constant through its reciprocal, so that ``n / 41`` is below 1 at ``n = 41``.
NEARLY_ONE = 1 - 2.0**-22


def reaches_one(heights: Array) -> Array:
    """Whether heights are at least 1, up to rounding."""
    return heights >= NEARLY_ONE


@pytree
class Paths:
    """Where each path is.

    Attributes:
        heights: The coordinate of each state; NaN if the path has diverged.
        peaks: The largest height so far.
        ages: The steps made so far.
        records: If they are kept, the largest value of the user's coordinate since the start.
    """

    states: Any
    heights: Float[Array, " lanes"]
    peaks: Float[Array, " lanes"]
    ages: Int[Array, " lanes"]
    records: Float[Array, " lanes"] | None = None

    @classmethod
    def begin(cls, chain: Dynamics, coordinate: Callable[[Any], Any], seeds: Seeds) -> "Paths":
        """One new path for each seed."""
        return cls.at(coordinate, chain.begin(seeds))

    @classmethod
    def at(cls, coordinate: Callable[[Any], Any], states: Any) -> "Paths":
        """One from each state."""
        heights = measure("coordinate", coordinate, states)
        return cls(states, heights, heights, jnp.zeros(len(heights), jnp.int32))

    def advance(self, chain: Dynamics, coordinate: Callable[[Any], Any], seeds: Seeds) -> "Paths":
        """Each path, one step later."""
        states = unfused(lambda old: chain.advance(seeds, old), self.states, self.ages[0])
        heights = measure("coordinate", coordinate, states)
        heights = jnp.where(chain.stuck(self.states), jnp.nan, heights)
        return Paths(states, heights, jnp.maximum(self.peaks, heights), self.ages + 1, self.records)

    def recorded(self, reading: Callable[[Any], Any] | None) -> "Paths":
        """With the present value of a reading, if there is one, among their records."""
        if reading is None:
            return self
        values = measure("coordinate", reading, self.states)
        records = values if self.records is None else jnp.maximum(self.records, values)
        return dataclasses.replace(self, records=records)

    def diverged_state(self) -> Any:
        """The state of a path that has diverged, if one has."""
        return take(self.states, jnp.argmax(jnp.isnan(self.heights)))
