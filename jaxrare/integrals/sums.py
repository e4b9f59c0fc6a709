"""Several integrals that were estimated together, so that any function of them has an error."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.primitives.pytrees import pytree
from jaxrare.proposals.modes import product


@pytree
class Sums:
    """The integral of ``f``, and then those of ``f`` times each of the integrand's columns.

    All are in units of ``exp(log_unit)``.

    Attributes:
        influences: Independent terms of their errors, from groups of draws or of families.
        doubts: Further terms, which rest on no sample of their own.
        unseen: The share of each that may lie where no sample fell.
    """

    values: Float[Array, " integrals"]
    influences: Float[Array, "integrals terms"]
    doubts: Float[Array, "integrals doubts"]
    unseen: Array
    log_unit: Array

    def error(self, slopes: Float[Array, " integrals"]) -> tuple[Array, Array]:
        """That of a function with these slopes, and Satterthwaite's degrees of freedom for it."""
        terms = product(slopes, self.influences) ** 2
        others = jnp.append(product(slopes, self.doubts), self.unseen * slopes * self.values)
        variance = terms.sum() + jnp.sum(others**2)
        degrees = 2 / jnp.sum((terms / variance) ** 2) - 1
        return jnp.sqrt(variance), jnp.where(variance > 0, degrees, jnp.inf)

    def only(self, index: Array | int) -> Array:
        """The slopes of one integral."""
        return (jnp.arange(len(self.values)) == index).astype(float)
