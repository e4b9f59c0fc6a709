"""Maps from normals to about a gamma or a beta law, with the ratio that makes up for it.

An integral needs no exact quantile, which takes Newton's method where a shape is latent. The maps'
tails are no lighter than the laws', so the ratio is bounded.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

from jaxrare.models import unimodal

# The covariance of a standard normal with the log of its distribution function.
_COVARIANCE = 0.903


def log_gamma(shape: Array, normals: Array) -> tuple[Array, Array]:
    """The log of a gamma variable over its mean, and the log of the ratio."""
    value, log_density = _guess(1 / shape, 0.0, normals)
    return value, _log_peak(shape) - unimodal.LogGamma(shape).decay(0.0, value) - log_density


def logit_beta(a: Array, b: Array, normals: Array) -> tuple[Array, Array]:
    """The logit of a beta variable less ``log(a / b)``, and the log of the ratio."""
    value, log_density = _guess(1 / a, 1 / b, normals)
    log_peak = _log_peak(a) + _log_peak(b) - _log_peak(a + b)
    return value, log_peak - unimodal.LogitBeta(a, b).decay(0.0, value) - log_density


def _guess(lower: Array, upper: Any, normals: Array) -> tuple[Array, Array]:
    """Values whose two tails fall exponentially over these lengths, and their log density.

    A gamma variable is one whose shape is larger by 1, times a uniform to the power ``1 / shape``.
    The log of the first is nearly normal, and here one normal drives both.
    """
    middle = lower / (1 + lower / 2) + upper / (1 + upper / 2)
    slope = jnp.sqrt(middle + lower**2 + upper**2) - _COVARIANCE * (lower + upper)
    slope = jnp.clip(slope, 0, jnp.sqrt(middle))
    below, above = special.log_ndtr(normals), special.log_ndtr(-normals)
    value = jnp.log1p(lower / 2) - jnp.log1p(upper / 2) + slope * normals
    value += lower * below - upper * above
    log_normal = -(normals**2 + math.log(math.tau)) / 2
    stretch = slope + lower * jnp.exp(log_normal - below) + upper * jnp.exp(log_normal - above)
    return value, log_normal - jnp.log(stretch)


def _log_peak(shape: Array) -> Array:
    """``a log(a) - a - log(Gamma(a))``, whose terms cancel for a large ``a``."""
    small, large = jnp.minimum(shape, 16), jnp.maximum(shape, 16)
    stirling = jnp.log(large / math.tau) / 2 - (1 - 1 / (30 * large**2)) / (12 * large)
    return jnp.where(shape < 16, small * jnp.log(small) - small - special.gammaln(small), stirling)
