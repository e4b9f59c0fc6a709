"""Chains made from the user's: with a clock, with a finite life, or restarted at a target."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.markov.chain import Chain, Dynamics, measure
from jaxrare.markov.jump_process import JumpProcess, rates_of
from jaxrare.markov.starts.laws import uses_key
from jaxrare.primitives.pytrees import choose, pytree, take
from jaxrare.primitives.streams import Seeds, map_keyed, offset

_MARGIN = 1e-5


@pytree
class TargetSet:
    """The states whose coordinate is at least a threshold."""

    coordinate: Callable[[Any], Any]
    threshold: Any

    def heights(self, states: Any) -> Float[Array, " lanes"]:
        """The coordinate of each state."""
        return measure("coordinate", self.coordinate, states)

    def holds(self, states: Any) -> Bool[Array, " lanes"]:
        """Which states lie in the target."""
        return self.heights(states) >= self.threshold


@pytree
class Clock:
    """How long a visit to a state lasts on average, and what a visit to the event counts for.

    Attributes:
        model: A process, of which the chain is the jumps; or the chain. Otherwise a step lasts 1.
        instant: If the chain restarts at a target, that target. A visit to it takes no time, and
            counts as one arrival.
    """

    model: Chain | JumpProcess | None = None
    instant: TargetSet | None = None

    def durations(self, states: Any) -> Float[Array, " lanes"]:
        """The mean wait in each state, which has less variance than a drawn one."""
        if isinstance(self.model, JumpProcess):
            waits = 1 / abs(rates_of(self.model, states).sum(1))
        elif self.model is None:
            waits = jnp.ones(len(jax.tree.leaves(states)[0]))
        else:
            waits = self.model.durations(states)
        return waits if self.instant is None else jnp.where(self.instant.holds(states), 0, waits)

    def counts(self, states: Any) -> Float[Array, " lanes"] | float:
        """The worth of each state, if it lies in the event."""
        return self.durations(states) if self.instant is None else 1.0


@pytree
class Restarted:
    """A chain that starts afresh on the step after it reaches a target.

    Its long-run rate of arrivals is exactly one over the mean hitting time (Hill's relation).
    """

    chain: Chain
    target: TargetSet

    def begin(self, seeds: Seeds) -> Any:
        """The chain's own first states."""
        return self.chain.begin(seeds)

    def advance(self, seeds: Seeds, states: Any) -> Any:
        """A step, or a new first state."""
        moved = self.chain.advance(seeds, states)
        return choose(self.target.holds(states), self.begin(seeds), moved)

    def stuck(self, states: Any) -> Any:
        """A state of the target needs no way out."""
        return self.chain.stuck(states) & ~self.target.holds(states)


@pytree
class Timed:
    """A chain whose state is a pair: its own, and the time since the start."""

    chain: Chain
    model: Chain | JumpProcess | None

    def begin(self, seeds: Seeds) -> tuple[Any, Array]:
        """First states, at time 0."""
        return self.chain.begin(seeds), jnp.zeros(len(seeds))

    def advance(self, seeds: Seeds, pairs: tuple[Any, Array]) -> tuple[Any, Array]:
        """A step, after its duration; or a jump, after an exponential wait."""
        states, times = pairs
        waits = Clock(self.model).durations(states)
        if isinstance(self.model, JumpProcess):
            waits *= map_keyed(jax.random.exponential, _aside(seeds))
        return self.chain.advance(seeds, states), times + waits

    def stuck(self, pairs: tuple[Any, Array]) -> Any:
        """As the chain itself."""
        return self.chain.stuck(pairs[0])


@pytree
class InTime:
    """The coordinate of a ``Timed`` chain, which drops to a floor after a horizon."""

    coordinate: Callable[[Any], Any]
    horizon: Any
    floor: float = 0.0

    def __call__(self, pair: tuple[Any, Array]) -> Array:
        return jnp.where(pair[1] > self.horizon, self.floor, self.coordinate(pair[0]))


@pytree
class Ahead:
    """The coordinate of the next state, for a chain whose clocks have already decided it.

    What decides a rise is then drawn a step before the rise. Copies must be made ahead of that
    draw, or they would all share one fate. Paths still end by the coordinate itself.
    """

    chain: Chain | Timed
    target: TargetSet
    floor: Any

    @staticmethod
    def is_known(chain: Chain, coordinate: Callable[[Any], Any]) -> bool:
        """Whether the chain has a duration, and its next coordinate depends on no key."""
        if chain.duration is None:
            return False

        def following(key: Array) -> Array:
            states = chain.begin(jnp.zeros((1, 2), jnp.uint32))
            return jax.vmap(coordinate)(chain.advance(jax.random.key_data(key)[None], states))

        return not uses_key(following)

    @classmethod
    def of(cls, chain: Chain | Timed, target: TargetSet, floor: float) -> TargetSet:
        """The same target, under this coordinate."""
        ahead = cls(chain, target, np.asarray(floor, jnp.result_type(float)))
        return TargetSet(ahead, target.threshold)

    def __call__(self, state: Any) -> Array:
        states, top = take(jax.tree.map(jnp.asarray, state), None), self.target.threshold
        now = self.target.heights(states)[0]
        then = self.target.heights(self.chain.advance(jnp.zeros((1, 2), jnp.uint32), states))[0]
        then = then.clip(self.floor + _MARGIN, top - _MARGIN * (abs(top) + abs(top - now)))
        return jnp.where((now > self.floor) & (now < top), then, now)


@pytree
class KilledChain:
    """A chain that sets out from any of some states, and whose life has a geometric law.

    Its state is a pair: the chain's own, and whether it is alive.
    """

    chain: Dynamics
    births: Any
    lifetime: Any

    def begin(self, seeds: Seeds) -> tuple[Any, Array]:
        """Live states, drawn evenly from the births."""
        size = len(jax.tree.leaves(self.births)[0])
        picks = map_keyed(lambda key: jax.random.randint(key, (), 0, size), seeds)
        return take(jax.tree.map(jnp.asarray, self.births), picks), jnp.ones(len(seeds), bool)

    def advance(self, seeds: Seeds, pairs: tuple[Any, Array]) -> tuple[Any, Array]:
        """A step, which may be the last."""
        lives = map_keyed(jax.random.uniform, _aside(seeds)) * self.lifetime >= 1
        return self.chain.advance(seeds, pairs[0]), lives

    def stuck(self, pairs: tuple[Any, Array]) -> Any:
        """As the chain itself."""
        return self.chain.stuck(pairs[0])


@pytree
class WhileAlive:
    """The coordinate of a ``KilledChain`` chain, which drops to 0 at its death."""

    coordinate: Callable[[Any], Any]

    def __call__(self, pair: tuple[Any, Array]) -> Array:
        return jnp.where(pair[1], self.coordinate(pair[0]), 0)


def own_state(chain: Any, state: Any) -> tuple[Chain, Any]:
    """The user's chain behind a derived one, and its part of a state."""
    if isinstance(chain, Chain):
        return chain, state
    return own_state(chain.chain, state if isinstance(chain, Restarted) else state[0])


def _aside(seeds: Seeds) -> Seeds:
    """Seeds that no step uses, since no path grows so old."""
    return offset(seeds, time=jnp.uint32(2**31))
