"""A weighted sample of an integral's removed walks, with one row for each slot."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import choose, pytree
from jaxrare.walks.record import Generation, Walks

# For a mean, a layer is picked by this power of its volume, so that deep ones are seen too. The
# gradient of a lognormal mean would otherwise have eight times the error.
_DEPTH_POWER = 0.35


@pytree
class Reservoir:
    """Each slot keeps one of the walks removed from it, picked by its priority.

    Attributes:
        log_totals: The log of each slot's sum of priorities.
        log_factors: The kept walk's weight over its priority.
    """

    walks: Walks
    log_totals: Array
    log_factors: Array

    @classmethod
    def empty(cls, generation: Generation) -> "Reservoir":
        """Before any removal."""
        zeros = jnp.zeros_like(generation.walks.scores)
        return cls(generation.walks, zeros - jnp.inf, zeros)

    @property
    def log_weights(self) -> Array:
        """Their sum estimates the evidence or, for a mean, the whole volume of one."""
        return self.log_totals + self.log_factors

    def add(
        self, generation: Generation, everyone: Array, seed: Array, exponential: bool
    ) -> "Reservoir":
        """Offer the walks that are about to go. Each stands for an equal part of the volume."""
        walks, volume = generation.walks, generation.volume
        slots = jnp.arange(walks.scores.size, dtype=jnp.uint32)
        word = jax.lax.bitcast_convert_type(seed.astype(jnp.float32), jnp.uint32)
        bits, _ = noise.threefry((volume.rounds.astype(jnp.uint32), word), slots, slots)
        log_factor = 0 if exponential else (1 - _DEPTH_POWER) * volume.log_tail
        priorities = volume.log_tail - log_factor - float(np.log(slots.size))
        priorities += walks.scores if exponential else 0
        priorities = jnp.where(everyone | (walks.scores <= generation.level), priorities, -jnp.inf)
        log_totals = jnp.logaddexp(self.log_totals, priorities)
        new = jnp.log((bits.astype(float) + 0.5) * 2.0**-32) + log_totals <= priorities
        new &= priorities > -jnp.inf
        return replace(
            self,
            walks=choose(new, walks, self.walks),
            log_totals=log_totals,
            log_factors=jnp.where(new, log_factor, self.log_factors),
        )
