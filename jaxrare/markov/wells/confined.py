"""A chain kept to one well: on coming to another core, or to a target, it starts again at home."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.markov.chain import Chain, conformed
from jaxrare.markov.derived import Clock
from jaxrare.markov.jump_process import JumpProcess, quick_steps, rates_of
from jaxrare.markov.wells.cores import BROKEN, NOWHERE, TARGET, Cores
from jaxrare.models.params import as_arguments
from jaxrare.primitives.loops import repeat
from jaxrare.primitives.pytrees import choose, pytree, take
from jaxrare.primitives.streams import Seeds, offset


@pytree
class Confined:
    """The well is data, so all wells share their compiled programs."""

    model: Any
    cores: Cores
    well: Any
    home: Any

    def as_model(self) -> Chain | JumpProcess:
        """A model of the same kind, on the same states."""
        if isinstance(self.model, JumpProcess):
            return JumpProcess(_start, _rates, _jump, self)
        return Chain(_start, _step, self, self.model.duration and _duration)

    def has_left(self, state: Any) -> Array:
        """Whether one state lies in another core, or in a target where paths end."""
        place = self.cores.places(take(state, None))[0]
        return (place != NOWHERE) & (place != BROKEN) & (place != self.well)

    def after(self, name: str, state: Any, *arguments: Any) -> Any:
        """What the model's own step or jump makes of a state, or else the home."""
        extra = as_arguments(self.model.params)
        moved = conformed(name, getattr(self.model, name)(*arguments, *extra), state, batch_axes=0)
        return choose(self.has_left(state), self.home, moved)


@pytree
class Towards:
    """A coordinate that is at least ``threshold`` in one core; or, for the target, the user's."""

    cores: Cores
    place: Any

    @property
    def threshold(self) -> float:
        """Its least value there."""
        cores = self.cores
        return float(cores.target.threshold if self.place == TARGET else -cores.radii[self.place])

    def __call__(self, state: Any) -> Array:
        states = take(state, None)
        nearness = -self.cores.distances(states)[0, self.place % TARGET]
        return jnp.where(self.place == TARGET, self.cores.target.heights(states)[0], nearness)


def tally(confined: Confined, seed: Seeds, states: Any, ticks: Array) -> tuple[Any, Array]:
    """Plain paths, which start again at the home when they leave the well.

    Returns for each its state and its totals: the arrivals at each place, the time in the event,
    and the time.
    """
    model, cores = confined.model, confined.cores
    chain, clock = quick_steps(model), Clock(model)
    lanes = jnp.arange(len(jax.tree.leaves(states)[0]))

    def tick(time: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        states, totals = carry
        waits = clock.durations(states)
        moved = chain.advance(offset(seed, lanes, time), states)
        places = jnp.where(chain.stuck(states), BROKEN, cores.places(moved))
        places = jnp.where(places == confined.well, NOWHERE, places)
        news = places[:, None] == jnp.arange(BROKEN + 1), waits * cores.target.holds(states), waits
        left = (places != NOWHERE) & (places != BROKEN)
        after = choose(left, take(confined.home, None), moved)
        return choose(totals[:, BROKEN] > 0, states, after), totals + jnp.column_stack(news)

    totals = jnp.zeros((len(lanes), BROKEN + 3))
    return repeat(ticks, tick, (states, totals))


def _start(key: Array, confined: Confined) -> Any:
    return confined.home


def _step(key: Array, state: Any, confined: Confined) -> Any:
    return confined.after("step", state, key, state)


def _jump(state: Any, event: Array, confined: Confined) -> Any:
    return confined.after("jump", state, state, event)


def _rates(state: Any, confined: Confined) -> Array:
    return rates_of(confined.model, _timed_as(state, confined))[0]


def _duration(state: Any, confined: Confined) -> Array:
    return confined.model.durations(_timed_as(state, confined))[0]


def _timed_as(state: Any, confined: Confined) -> Any:
    """A target where paths end takes the time of the home, since it may have no way out."""
    cores, states = confined.cores, take(state, None)
    return choose(cores.stops & cores.target.holds(states), take(confined.home, None), states)
