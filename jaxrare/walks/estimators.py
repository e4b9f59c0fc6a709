"""The three estimators of a tail probability from increasing walks.

After Walter, "Rare event simulation and splitting for discontinuous random variables". All three
are unbiased, and they are equal when the score has no ties.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrare.primitives.masks import ratio
from jaxrare.primitives.pytrees import pytree


@pytree
class EventCounts:
    """Each walk's number of events, and what the runs of equal scores among them give.

    Attributes:
        log_strict: The strict estimate, and ``strict_variance`` the variance of that log.
    """

    strict: Int[Array, " walks"]
    non_strict: Int[Array, " walks"]
    pure_poisson: Int[Array, " walks"]
    log_strict: Array
    strict_variance: Array


@jax.jit
def run_lengths(
    levels: Float[Array, "walks capacity"], visits: Int[Array, "walks capacity"]
) -> tuple[Int[Array, " runs"], Int[Array, " runs"]]:
    """For each distinct level, the walks that met it and their visits to it; padded with zeros."""
    ordered, visits = jax.lax.sort((levels.ravel(), visits.ravel()), num_keys=1)
    runs = jnp.cumsum(jnp.append(False, ordered[1:] != ordered[:-1]))
    empty = jnp.zeros_like(visits)
    return empty.at[runs].add(jnp.minimum(visits, 1)), empty.at[runs].add(visits)


@jax.jit
def strict_log_tail(run_lengths: Int[Array, " runs"], walks: int) -> Float[Array, ""]:
    """Each run of ``r`` equal scores contributes ``1 - r / N`` (Prop. 2.12)."""
    return jnp.log1p(-ratio(run_lengths, walks)).sum()


@jax.jit
def non_strict_log_tail(run_lengths: Int[Array, " runs"], walks: int) -> Float[Array, ""]:
    """Each run of ``r`` equal scores contributes ``(N - 1) / (N - 1 + r)`` (Prop. 2.11)."""
    return -jnp.log1p(ratio(run_lengths, walks - 1)).sum()


@jax.jit
def poisson_log_tail(events: Int[Array, " walks"]) -> Float[Array, ""]:
    """Each event contributes ``1 - 1 / N`` (Cor. 2.14).

    With the pure Poisson counts this is unbiased. With the others it is the tie-blind estimate.
    """
    return events.sum(dtype=float) * jnp.log1p(-1 / events.size)


def strict_log_variance(run_lengths: Int[Array, " runs"], walks: int) -> Float[Array, ""]:
    """Each run adds ``(1 - Delta) / (N Delta)``, with ``Delta = 1 - r / N``."""
    return (run_lengths / jnp.maximum(walks - run_lengths, 1) / walks).sum()


def non_strict_log_variance(run_lengths: Int[Array, " runs"], walks: int) -> Float[Array, ""]:
    """Each run adds ``(1 - Delta) / N``, with ``Delta = (N - 1) / (N - 1 + r)``."""
    return (run_lengths / (walks - 1 + run_lengths) / walks).sum()
