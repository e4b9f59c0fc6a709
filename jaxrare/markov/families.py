"""The error of a sum over a branching population, from the totals of its founders' families."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def family_variance(totals: Float[Array, " founders"], founders: ArrayLike) -> Float[Array, ""]:
    """The variance of the sum of independent totals. Entries past ``founders`` are padding."""
    real = jnp.arange(len(totals)) < founders
    deviations = jnp.where(real, totals - totals.sum() / founders, 0)
    return (deviations**2).sum() * founders / jnp.maximum(jnp.asarray(founders) - 1, 1)


def multinomial_variance(totals: Float[Array, " founders"], rounds: int) -> Float[Array, ""]:
    """The same after some rounds of multinomial resampling, which ties the families together.

    It is unbiased, and can be negative (Lee and Whiteley, "Variance estimation in the particle
    filter").
    """
    founders = len(totals)
    growth = jnp.expm1(-rounds * jnp.log1p(-1 / founders))
    return (1 + growth) * family_variance(totals, founders) - growth * totals.sum() ** 2


def effective_number(weights: Float[Array, " size"]) -> Float[Array, ""]:
    """Kish's effective number of weights; zero if all are zero."""
    squares = (weights**2).sum()
    return jnp.where(squares > 0, abs(weights).sum() ** 2 / squares, 0)
