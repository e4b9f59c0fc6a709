"""Points of an event, and how far the modes that are known explain each of them."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.models.probe import Points
from jaxrare.primitives.bins import counts_by_bin
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree
from jaxrare.proposals import modes
from jaxrare.proposals.modes import SAME_POINT, product

# A mode explains a point that reaches this share of the way to it, and the point leans towards it
# from half of the way on.
EXPLAINS, LEANS = 0.97, 0.5
_PROBES = 0.96


@pytree
class Witnesses:
    """The first points are probes, one for each scout. The scouts and the other samples follow.

    Attributes:
        untried: Those that lie in the event, and that no search has begun at.
        reach: How far each gets towards the mode that suits it best, as a share.
        bent_reach: The same with an allowance for convex boundaries. A thin mode does not explain
            a point beside it, which may belong to another in much the same direction.
        owners: For each scout, the number of a mode that explains it; ``covers`` how many do.
    """

    points: Points
    untried: Array
    reach: Array
    bent_reach: Array
    owners: Array
    covers: Array

    @classmethod
    def of(cls, samples: Points, untried: Array, scouts: int) -> "Witnesses":
        """Before any mode is known. The first samples are the ``scouts``."""
        zeros, counts = jnp.zeros(scouts + len(untried)), jnp.zeros(scouts, jnp.int32)
        points = jnp.hstack([samples[:, :scouts], samples])
        return cls(points, jnp.pad(untried, (scouts, 0)), zeros, zeros, counts, counts)

    @property
    def scouts(self) -> slice:
        """Where they are among the points."""
        return slice(len(self.owners), 2 * len(self.owners))

    def unexplained(self, with_bends: Array) -> Array:
        """The untried points that may show another mode."""
        return self.untried & (jnp.where(with_bends, self.bent_reach, self.reach) < EXPLAINS)

    def measured(self, points: Array, bends: Array, numbers: Array, edges: Any) -> "Witnesses":
        """Against more modes, which have those ``numbers``. Zero marks no mode."""
        rows, distances = modes.rows_of(points, edges)
        depths, distances = product(rows, modes.features(self.points, edges)), distances[:, None]
        reach = jnp.where(distances < SAME_POINT, depths > -modes.FAR / 2, depths / distances)
        reach = jnp.where(numbers[:, None] > 0, reach, 0)
        bent = reach - product(bends / distances.clip(SAME_POINT), self.points) ** 2
        covers = reach[:, self.scouts] >= EXPLAINS
        return replace(
            self,
            reach=jnp.maximum(self.reach, reach.max(0)),
            bent_reach=jnp.maximum(self.bent_reach, bent.max(0)),
            owners=jnp.maximum(self.owners, (covers * numbers[:, None]).max(0)),
            covers=self.covers + sums(covers, axis=0)[0],
        )

    def with_probes(self, edges: Any) -> "Witnesses":
        """The scouts, moved along their rays to just short of the modes. A hit shows a new one."""
        factors = _PROBES / jnp.maximum(self.reach, LEANS)
        is_probe = jnp.arange(len(factors)) < len(self.owners)
        factors = jnp.where(is_probe & (self.reach != 1), factors, 1)
        points = self.points * jnp.where(edges is None or edges[:, None] == 0, factors, 1)
        reach = self.reach * factors
        return replace(
            self, points=points, reach=reach, bent_reach=jnp.minimum(self.bent_reach, reach)
        )

    def shown_alone(self, hits: Array, modes: int) -> Array:
        """For each mode, how many of the scouts that are ``hits`` no other mode explains."""
        return counts_by_bin(hits & (self.covers == 1), self.owners, modes + 2)[1:-1]
