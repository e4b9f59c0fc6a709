"""The removed walks of an evidence run: posterior samples, with their birth and death levels."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives import noise
from jaxrare.primitives.masks import count, positions, ranks
from jaxrare.primitives.pytrees import put, pytree, take
from jaxrare.walks.record import Generation, Volume


@pytree
class Rows:
    """Removed walks. ``log_volumes`` is NaN for a walk on a level that has not been passed yet."""

    states: Any
    deaths: Array
    births: Array
    log_volumes: Array
    tags: Array
    families: Array


@pytree
class DeadPoints:
    """The removed walks whose tag is at most ``limit``, which halves when the buffer fills.

    Tags are a hash of round and slot, so the rows that stay are a fair sample. That is itself a
    nested-sampling run, with fewer live points.
    """

    rows: Rows
    size: Array
    limit: Array

    @classmethod
    def empty(cls, generation: Generation, capacity: int) -> "DeadPoints":
        """Room for ``capacity`` rows."""
        states = jax.tree.map(
            lambda leaf: jnp.zeros((capacity, *leaf.shape[1:]), leaf.dtype), generation.walks.states
        )
        zeros = jnp.zeros(capacity)
        tags = jnp.zeros(capacity, jnp.uint32)
        rows = Rows(states, zeros, zeros, zeros, tags, tags.astype(jnp.int32))
        return cls(rows, jnp.int32(0), jnp.uint32(2**32 - 1))

    def add(self, generation: Generation, everyone: Array) -> "DeadPoints":
        """Store the walks that are about to go; at the end of a run, ``everyone``."""
        walks, volume, capacity = generation.walks, generation.volume, self.rows.tags.size
        slots = jnp.arange(walks.scores.size, dtype=jnp.uint32)
        tags, _ = noise.threefry((volume.rounds.astype(jnp.uint32), jnp.uint32(0)), slots, slots)
        leaving = everyone | (walks.scores <= generation.level)

        def overflows(dead: DeadPoints) -> Array:
            return (dead.size + count(leaving & (tags <= dead.limit)) > capacity) & (dead.limit > 0)

        dead = jax.lax.while_loop(overflows, DeadPoints._halve, self.settle(volume))
        kept = leaving & (tags <= dead.limit)
        known = everyone | (walks.scores < generation.level)
        log_volumes = jnp.where(known, volume.log_tail - np.log(slots.size), jnp.nan)
        new = Rows(walks.states, walks.scores, walks.births, log_volumes, tags, walks.families)
        rows = put(dead.rows, jnp.where(kept, dead.size + ranks(kept), capacity), new)
        return DeadPoints(rows, dead.size + count(kept), dead.limit)

    def settle(self, volume: Volume) -> "DeadPoints":
        """Share the volume of the level passed last between the walks that sat on it."""
        on_level = -jnp.expm1(jnp.minimum(volume.log_tail - volume.log_at_least, 0))
        each = volume.log_at_least + jnp.log(on_level / jnp.maximum(volume.ties, 1))
        volumes = self.rows.log_volumes
        rows = replace(self.rows, log_volumes=jnp.where(jnp.isnan(volumes), each, volumes))
        return replace(self, rows=rows)

    def _halve(self) -> "DeadPoints":
        tags = self.rows.tags
        stay = (jnp.arange(tags.size) < self.size) & (tags <= self.limit >> 1)
        return DeadPoints(take(self.rows, positions(stay)), count(stay), self.limit >> 1)
