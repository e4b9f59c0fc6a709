"""Plain runs of a chain, cut into cycles at each return through a level."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrare.markov.chain import Dynamics
from jaxrare.markov.paths import Paths
from jaxrare.primitives.masks import count, ranks
from jaxrare.primitives.pytrees import choose, put, pytree, take
from jaxrare.primitives.streams import Seeds, as_keys, offset


def came_down(before: Paths, after: Paths, level: Array) -> Bool[Array, " lanes"]:
    """Which steps end a cycle. Being under the level ends nothing; only crossing it does."""
    return (before.heights > level) & (after.heights <= level)


@pytree
class Cycles:
    """Independent copies of a chain, each of which is one batch, and the origins of their cycles.

    Attributes:
        paths: The copies. Their peaks are those of their present cycles.
        returns: How many cycles each copy has begun since the burn-in.
        phases: A copy keeps every few origins, starting from a random one.
        slots: Where each copy's present origin is kept; past the end if it is not.
        kept: How many origins were kept. Above the capacity, some were lost.
        owners: The copy that each origin comes from.
        peaks: The peak of each origin's cycle, or -inf until that has ended.
    """

    paths: Paths
    returns: Int[Array, " copies"]
    phases: Int[Array, " copies"]
    slots: Int[Array, " copies"]
    kept: Int[Array, ""]
    origins: Paths
    owners: Int[Array, " capacity"]
    peaks: Float[Array, " capacity"]

    @property
    def age(self) -> Int[Array, ""]:
        """The steps that each copy has made."""
        return self.paths.ages.max()


@dataclasses.dataclass(frozen=True)
class CycleRun:
    """How ``Cycles`` advance. One origin in ``stride`` is kept, to fit the buffer."""

    chain: Dynamics
    coordinate: Callable[[Any], Any]
    seed: Seeds
    level: Array
    burn_in: Array
    stride: Array

    def begin(self, copies: int, capacity: int) -> Cycles:
        """Copies at their first states."""
        paths = Paths.begin(self.chain, self.coordinate, offset(self.seed, jnp.arange(copies)))
        key, blank = as_keys(offset(self.seed, -1)), jnp.zeros(capacity, jnp.int32)
        return Cycles(
            paths=paths,
            returns=jnp.zeros(copies, jnp.int32),
            phases=jax.random.randint(key, (copies,), 0, self.stride, jnp.int32),
            slots=jnp.full(copies, capacity, jnp.int32),
            kept=jnp.int32(0),
            origins=take(paths, blank),
            owners=blank,
            peaks=jnp.full(capacity, -jnp.inf, float),
        )

    def tick(self, cycles: Cycles, going: Array) -> Cycles:
        """One step of every copy, if they are ``going``."""
        before, capacity = cycles.paths, len(cycles.owners)
        copies = jnp.arange(len(before.ages), dtype=jnp.int32)
        seeds = offset(self.seed, copies, before.ages + 1)
        after = before.advance(self.chain, self.coordinate, seeds)
        # A copy that has diverged stays so, or the next step could hide it.
        after = choose(jnp.isnan(before.heights) | ~going, before, after)
        returned = came_down(before, after, self.level) & (after.ages > self.burn_in)
        after = dataclasses.replace(after, peaks=jnp.where(returned, after.heights, after.peaks))
        keep = returned & (cycles.returns % self.stride == cycles.phases)
        slots = jnp.where(keep, cycles.kept + ranks(keep), capacity)
        return Cycles(
            paths=after,
            returns=cycles.returns + returned,
            phases=cycles.phases,
            slots=jnp.where(returned, slots, cycles.slots),
            kept=cycles.kept + count(keep),
            origins=put(cycles.origins, slots, after),
            owners=put(cycles.owners, slots, copies),
            peaks=put(cycles.peaks, jnp.where(returned, cycles.slots, capacity), before.peaks),
        )
