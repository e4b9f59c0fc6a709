"""What a proposal is fitted to when the score is random.

No proposal can aim a seed. If a sample ``u`` fails with the chance ``p(u)``, the best one follows
``sqrt(p)`` and not ``p`` (Choe, Byon and Chen, "Importance sampling for reliability evaluation with
stochastic simulation models"), and few of its draws fail. Near misses show the way instead. If
two calls of one sample differ with the deviation ``s``, a draw that misses by ``m`` counts as
``Phi(-m / s)``. Under normal noise the mean of that is about the cube root of ``p``. That is a
little wider than the best, which keeps the weights' tail light.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

from jaxrare.models.probe import Points
from jaxrare.models.seeds import reseeded
from jaxrare.primitives.masks import count
from jaxrare.proposals.sample import Sample

# One in so many draws of a trial repeats another with a new seed.
_TWINS = 4
# A difference counts as at most so many times the mean of them all.
_OUTLYING = 8


def with_twins(points: Points, log_ratios: Array) -> tuple[Points, Array]:
    """A batch whose last draws are its first ones again, so that the noise can be measured."""
    number = _pairs(log_ratios)
    points = points.at[:, -number:].set(reseeded(points[:, :number]))
    return points, log_ratios.at[-number:].set(log_ratios[:number])


def softened_logs(integrand: Any, scores: Array, log_values: Array) -> Array:
    """The ``log_values`` of such a batch, with its near misses."""
    number, (side, level) = _pairs(scores), integrand.event
    gaps = abs(scores[-number:] - scores[:number])
    known = jnp.isfinite(gaps)
    usual = jnp.where(known, gaps, 0).sum() / count(known).clip(1)
    gaps = jnp.where(known, gaps / usual, 0).clip(max=_OUTLYING)
    width = usual * jnp.sqrt(jnp.sum(gaps**2) / count(known))
    slope = special.log_ndtr(((side * scores - level) / width).clip(-30, 0))
    edge = integrand.log_value(jnp.reshape(side * level, 1))
    return jnp.fmax(log_values, edge + slope)


def beside(soft: Sample, log_total: Array, walks: tuple[Sample, ...]) -> Sample:
    """A softened batch with the walks, which weigh as much as they would beside its true mass.

    So a mode that only they have found is not lost under the near misses.
    """
    gain = jnp.nan_to_num(jnp.maximum(soft.log_total - log_total, 0), posinf=0)
    return Sample.pooled((soft, *(replace(one, log_total=one.log_total + gain) for one in walks)))


def effective_size(log_weights: Array) -> Array:
    """Kish's, or zero."""
    total, square = jax.nn.logsumexp(log_weights), jax.nn.logsumexp(2 * log_weights)
    return jnp.nan_to_num(jnp.exp(2 * total - square))


def _pairs(batch: Array) -> int:
    """An even number, so that twins are held out together."""
    return len(batch) // (2 * _TWINS) * 2
