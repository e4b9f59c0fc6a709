"""New draws for a derivative: from a ladder of wide laws, and from the proposals that there are."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.probe import Points
from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.proposals.mixture import Mixture, log_normal
from jaxrare.runtime.pieces import piece
from jaxrare.walks.wide_law import WideLaw

# Powers of the inputs' law. Under the last, a step six deviations out is one deviation out.
_LADDER = np.array([1, 1, 1, 0.7, 0.4, 1 / 5, 1 / 12, 1 / 36], np.float32)


@pytree
class Laws:
    """A batch has ``size`` draws from each mixture, and last as many from the ladder.

    Attributes:
        mixtures: Each with whether it can be used.
    """

    edges: Any
    mixtures: tuple[tuple[Mixture, Any], ...]
    inputs: int = static()
    size: int = static()

    @classmethod
    def of(cls, model: Any, size: int, *mixtures: tuple[Mixture, Any]) -> "Laws":
        """With about that size, if it fits in a few megabytes."""
        rungs = max(min(size, max(2**21 // model.dimension, size // 8)) // len(_LADDER), 1)
        return cls(model.rare_edges, mixtures, model.dimension, rungs * len(_LADDER))

    @piece()
    def draw(self, key: Array, index: Any) -> tuple[Array, Array]:
        """The states of one batch, and the logs of the probabilities that they stand for."""
        keys = noise.split(jax.random.fold_in(key, index), len(self.mixtures) + 1)
        powers = np.repeat(_LADDER, self.size // len(_LADDER)).astype(jnp.result_type(float))
        pairs = zip(self.mixtures, keys[1:], strict=True)
        drawn = [jnp.where(ok, law.draw(own, self.size)[0], 0) for (law, ok), own in pairs]
        points = jnp.hstack([*drawn, WideLaw(self.edges).draw(keys[0], powers, self.inputs)])
        used = jnp.repeat(jnp.array([*(ok for _, ok in self.mixtures), True]), self.size)
        return points.T, jnp.where(used, self.log_masses(points), -jnp.inf)

    def log_masses(self, points: Points) -> Array:
        """The inputs' density over the sum of the batch's (Veach and Guibas's balance rule)."""
        law, powers = WideLaw(self.edges), jnp.asarray(_LADDER, float)
        constants = jax.vmap(lambda power: law.log_constant(power, self.inputs))(powers)
        logs = (1 - powers[:, None]) * law.energies(points) + (constants[0] - constants)[:, None]
        total = jax.nn.logsumexp(logs, axis=0) - jnp.log(float(len(powers)))
        for mixture, usable in self.mixtures:
            own = mixture.log_density(points) - log_normal(points)
            total = jnp.logaddexp(total, jnp.where(usable, own, -jnp.inf))
        return -total - jnp.log(float(self.size))
