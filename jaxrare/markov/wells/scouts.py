"""Paths that are pushed far from a well, and plain paths that run until they are in a core."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrare.markov import chains
from jaxrare.markov.chain import Chain
from jaxrare.markov.draws import with_extreme_draw
from jaxrare.markov.jump_process import JumpProcess, quick_steps, rates_of, successors
from jaxrare.markov.wells.cores import BROKEN, NOWHERE, TARGET, Cores
from jaxrare.primitives.loops import repeat, repeat_while
from jaxrare.primitives.pytrees import choose, take
from jaxrare.primitives.streams import Seeds, map_keyed, offset

Model = tuple[Chain | JumpProcess, Cores]

DIRECTIONS, TRIES = 16, 8
# The tail probability, as a power of a half, of one draw in each try of a chain's step.
_DEPTHS = (0, 0, 0, 0, 6, 12, 22, 22)


def push(
    model: Model, seed: Seeds, states: Any, directions: Float[Array, "lanes features"], span: Array
) -> Any:
    """Each path takes, of several tries at each step, the one that goes farthest its own way.

    Every state on the way can be reached, so the chain's functions see nothing that they could not.
    """
    cores, lanes = model[1], jnp.arange(DIRECTIONS * TRIES)

    def tick(time: Array, states: Any) -> Any:
        tries = _tries(model[0], offset(seed, lanes, time), take(states, lanes // TRIES))
        gains = (cores.inputs(tries) * directions[lanes // TRIES]).sum(1)
        allowed = (cores.places(tries) < TARGET) & jnp.logical_not(_stuck(model, tries))
        gains = jnp.where(allowed & jnp.isfinite(gains), gains, -jnp.inf).reshape(-1, TRIES)
        best = take(tries, jnp.arange(DIRECTIONS) * TRIES + gains.argmax(1))
        return choose(gains.max(1) > -jnp.inf, best, states)

    return repeat(span[1] - span[0], lambda time, states: tick(span[0] + time, states), states)


def _tries(model: Chain | JumpProcess, seeds: Seeds, states: Any) -> Any:
    """Any event that can happen, however rare; or a step with a draw far out in a tail."""
    if isinstance(model, JumpProcess):
        rates = rates_of(model, states)
        events = map_keyed(jax.random.categorical, seeds, jnp.where(rates > 0, 0.0, -jnp.inf))
        return take(successors(model, states, rates.shape[1]), (jnp.arange(len(seeds)), events))

    def step(seed: Seeds, depth: Array, state: Any) -> Any:
        pick = ((seed[0] * np.uint32(0x9E3779B9)) >> 8).astype(jnp.int32)
        one = seed[None], take(state, None)
        return take(with_extreme_draw(lambda *a: model.advance(*a), pick, depth, *one)[0], 0)

    return jax.vmap(step)(seeds, jnp.tile(jnp.array(_DEPTHS, float), DIRECTIONS), states)


def _stuck(model: Model, states: Any) -> Any:
    return chains.steps_of(model[0]).stuck(states)


@dataclasses.dataclass(frozen=True)
class Released:
    """Plain paths on the host, each of which stays where it first came to a place."""

    states: Any
    places: np.ndarray
    inputs: np.ndarray

    @property
    def free(self) -> np.ndarray:
        """Which have come to no place yet."""
        return self.places == NOWHERE


def release(model: Model, seed: Seeds, states: Any, ticks: Array) -> tuple[Any, ...]:
    """The fields of ``Released`` after at most so many steps, and the steps that were made."""
    chain, cores = quick_steps(model[0]), model[1]

    def placed(states: Any) -> Int[Array, " lanes"]:
        places = cores.places(states)
        return jnp.where(chain.stuck(states) & (places != TARGET), BROKEN, places)

    def tick(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        states, places, time = carry
        moved = chain.advance(offset(seed, jnp.arange(len(places)), time), states)
        states = choose(going(carry) & (places == NOWHERE), moved, states)
        return states, placed(states), time + going(carry)

    def going(carry: tuple[Any, Array, Array]) -> Array:
        return (carry[1] == NOWHERE).any() & (carry[2] < ticks)

    states, places, made = repeat_while(going, tick, (states, placed(states), jnp.int32(0)))
    return states, places, cores.inputs(states), made
