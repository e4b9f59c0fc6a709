"""A learnt committor, as a coordinate to split on."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.markov.derived import TargetSet
from jaxrare.markov.learning import network
from jaxrare.primitives.pytrees import pytree

# Heights keep this far from 0 and 1, which belong to the user's two sets.
_MARGIN = 1e-5


@pytree
class Learnt:
    """1 on the target, 0 where the user's coordinate is at most ``floor``, and linear in the log
    of the committor between them.

    Attributes:
        depth: The nats between the heights 0 and 1.
        trained: Until then, heights only keep the order of the user's coordinate.
    """

    target: TargetSet
    floor: Any
    network: network.Network
    depth: Any
    trained: Any

    def committor(self, states: Any) -> Array:
        """The fitted chance of success from each state."""
        given = self.target.heights(states)
        logs = network.log_values(self.network, network.features(states, given))
        ends = [given >= self.target.threshold, given <= self.floor]
        return jnp.select(ends, [1.0, 0.0], jnp.exp(jnp.minimum(logs, 0)))

    def __call__(self, state: Any) -> Array:
        states = jax.tree.map(lambda leaf: leaf[None], state)
        given = self.target.heights(states)
        logs = network.log_values(self.network, network.features(states, given))
        heights = jnp.where(
            self.trained,
            1 - jax.nn.softplus(-logs) / self.depth,
            self.depth / (self.depth + self.target.threshold - given),
        )
        return jnp.select(
            [jnp.isnan(given), given >= self.target.threshold, given <= self.floor],
            [jnp.nan, 1.0, 0.0],
            jnp.clip(jnp.nan_to_num(heights), _MARGIN, 1 - _MARGIN),
        )[0]
