"""What a proposal is fitted to when the score is random.

No proposal can aim a seed. If a sample ``u`` fails with the chance ``p(u)``, the best one follows
``sqrt(p)`` and not ``p`` (Choe, Byon and Chen, "Importance sampling for reliability evaluation with
stochastic simulation models"), and few of its draws fail. Near misses show the way instead. If two
calls of one sample differ with the deviation ``s``, the integrand is averaged over a normal shift
of the score with that deviation. Under normal noise this gives about the cube root of ``p``. That
is a little wider than the best, which keeps the weights' tail light.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrare.models.probe import Points
from jaxrare.models.seeds import reseeded
from jaxrare.primitives.masks import count
from jaxrare.proposals.sample import Sample

# One in so many draws of a trial repeats another with a new seed.
_TWINS = 4
# A difference counts as at most so many times the mean of them all.
_OUTLYING = 8
_SHIFTS = np.linspace(-6, 6, 48, dtype=np.float32)
_LOG_CHANCES = special.log_softmax(-(_SHIFTS**2) / 2)


def with_twins(points: Points, log_ratios: Array) -> tuple[Points, Array]:
    """A batch whose last draws are its first ones again, so that the noise can be measured."""
    number = _pairs(log_ratios)
    points = points.at[:, -number:].set(reseeded(points[:, :number]))
    return points, log_ratios.at[-number:].set(log_ratios[:number])


def softened_logs(integrand: Any, scores: Array, log_values: Array) -> Array:
    """The ``log_values`` of such a batch, with its near misses."""
    number = _pairs(scores)
    gaps = abs(scores[-number:] - scores[:number])
    known = jnp.isfinite(gaps)
    usual = jnp.where(known, gaps, 0).sum() / count(known).clip(1)
    gaps = jnp.where(known, gaps / usual, 0).clip(max=_OUTLYING)
    width = usual * jnp.sqrt(jnp.sum(gaps**2) / count(known))
    moved = integrand.log_value(scores + width * _SHIFTS[:, None]) + _LOG_CHANCES[:, None]
    return jnp.fmax(log_values, jax.nn.logsumexp(moved, axis=0))


def beside(soft: Sample, log_total: Array, walks: tuple[Sample, ...]) -> Sample:
    """A softened batch with the walks, which weigh as much as they would beside its true mass.

    So a mode that only they have found is not lost under the near misses.
    """
    gain = jnp.nan_to_num(jnp.maximum(soft.log_total - log_total, 0), posinf=0)
    return Sample.pooled((soft, *(replace(one, log_total=one.log_total + gain) for one in walks)))


def _pairs(batch: Array) -> int:
    """An even number, so that twins are held out together."""
    return len(batch) // (2 * _TWINS) * 2
