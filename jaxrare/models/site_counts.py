"""A discrete NumPyro distribution as a map from standard normals, whatever its parameters are."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array
from numpyro import distributions as dist

from jaxrare.models import unimodal
from jaxrare.models.laws import UnfitLawError
from jaxrare.models.numpyro_densities import log_density
from jaxrare.models.numpyro_kinds import INFLATED, ends, is_plain, known_cdf
from jaxrare.primitives.pytrees import is_traced

# The log of the mass from a count upwards (side 1), or of that below the count (side -1).
LogTail = Callable[[Array, Array], Array]
_BINOMIALS = dist.BinomialProbs, dist.BinomialLogits
_SUMMED = 32


def from_normals(law: Any, normals: Array) -> Array:
    """The least value whose cdf reaches that of the normal."""
    if is_plain(law, dist.BernoulliProbs):
        # NumPyro's density moves a chance of 0 or 1 inwards.
        return (normals > -special.ndtri(jnp.asarray(law.probs, float))).astype(jnp.int32)
    if is_plain(law, dist.DiscreteUniform):
        steps = ((law.high - law.low + 1.0) * special.ndtr(-abs(normals))).astype(int)
        return jnp.where(normals < 0, law.low + steps, law.high - steps).astype(int)
    if is_plain(law, dist.Poisson):
        return _searched(law, _poisson_tail(law), normals)
    if is_plain(law, *_BINOMIALS):
        return _searched(law, _binomial_tail(law), normals)
    if is_plain(law, dist.GammaPoisson, dist.NegativeBinomialLogits):
        return _searched(law, _negative_binomial_tail(law), normals)
    if law.has_enumerate_support:
        return _enumerated(law, normals)
    return _searched(law, _own_tail(law), normals)


def chosen(log_masses: Array, normals: Array) -> Array:
    """An index into the last axis. Each tail is summed from its own end."""
    masses = jax.nn.softmax(log_masses)
    below, above = jnp.cumsum(masses, -1)[..., :-1], jnp.cumsum(masses[..., :0:-1], -1)[..., ::-1]
    tail = jnp.maximum(special.ndtr(-abs(normals)), jnp.finfo(masses.dtype).tiny)[..., None]
    return jnp.where(normals[..., None] < 0, below < tail, above > tail).sum(-1)


def _enumerated(law: Any, normals: Array) -> Array:
    low, high = ends(law)
    if is_traced((low, high)):
        raise UnfitLawError(
            f"the range of its {type(law).__name__} depends on other sites. Write it with simpler "
            "sites, such as a Beta and a Binomial"
        )
    if is_plain(law, dist.BetaBinomial, *INFLATED):
        # NumPyro lists only a range that all elements share, and leaves out an added zero.
        values = jnp.arange(int(np.min(low)), int(np.max(high)) + 1)
        values = values.reshape(-1, *[1] * len(law.batch_shape))
    else:
        values = jnp.sort(law.enumerate_support(), axis=0)
    index = chosen(jnp.moveaxis(log_density(law, values), 0, -1), normals)
    listed = jnp.broadcast_to(jnp.moveaxis(values, 0, -1), (*index.shape, len(values)))
    return jnp.take_along_axis(listed, index[..., None], -1)[..., 0]


def _poisson_tail(law: Any) -> LogTail:
    """``P(N >= k) = P(Gamma(k) <= rate)``."""
    return lambda k, side: unimodal.LogGamma(k).tails(jnp.log(law.rate / k), -side).beyond


def _binomial_tail(law: Any) -> LogTail:
    """``P(N >= k) = P(Beta(k, n + 1 - k) <= p)``."""
    given = isinstance(law, dist.BinomialLogits)
    logit = law.logits if given else special.logit(jnp.asarray(law.probs, float))
    return lambda k, side: _beta_tail(k, jnp.maximum(law.total_count - k, 0) + 1, logit, -side)


def _negative_binomial_tail(law: Any) -> LogTail:
    """``P(N >= k) = P(Beta(k, concentration) <= 1 / (1 + rate))``."""
    return lambda k, side: _beta_tail(k, law.concentration, -jnp.log(law.rate), -side)


def _beta_tail(a: Array, b: Array, logit: Array, side: Array) -> Array:
    return unimodal.LogitBeta(a, b).tails(jnp.clip(logit - jnp.log(a / b), -1e4, 1e4), side).beyond


def _own_tail(law: Any) -> LogTail:
    """``1 - cdf`` is known to its rounding, and the masses from the count on give the rest."""
    cdf, logs = known_cdf(law), functools.partial(log_density, law)

    def log_tail(count: Array, side: Array) -> Array:
        below = cdf(count - 1)
        near = unimodal.integral(
            lambda step: jnp.exp(logs(count + step)), np.arange(_SUMMED), np.ones(_SUMMED)
        )
        # Later masses are taken to fall as the next two do.
        first, second = logs(count + _SUMMED), logs(count + _SUMMED + 1)
        summed = near + jnp.exp(first - unimodal.log_complement(jnp.fmin(second - first, -1e-7)))
        return jnp.log(jnp.where(side < 0, below, unimodal.refined(1 - below, summed)))

    return log_tail


def _searched(law: Any, log_tail: LogTail, normals: Array) -> Array:
    """Strides double from a guess until they pass the count, and then the bracket is halved."""
    kind = jnp.iinfo(jnp.result_type(int))
    side, wanted = jnp.where(normals < 0, -1, 1), special.log_ndtr(-abs(normals))

    def whole(value: Any) -> Array:
        value = jnp.broadcast_to(jax.lax.stop_gradient(value), normals.shape)
        return value.astype(kind.dtype)

    def step(state: Any) -> Any:
        turn, low, high, trial, stride = state
        trial = jnp.clip(trial, low + (low < high), high)
        tail = jax.lax.stop_gradient(log_tail(trial.astype(float), side))
        reached = (side * (tail - wanted) > 0) | (low == high)
        low, high = jnp.where(reached, trial, low), jnp.where(reached, high, trial - 1)
        # Halves are taken apart, since a sum of two counts could overflow.
        half = high // 2 - low // 2
        trial = jnp.where(reached, low + stride.clip(max=half), high - stride.clip(max=half) + 1)
        return turn + 1, low, high, trial, 2 * stride.clip(max=kind.max // 2)

    low, high = map(whole, ends(law))
    first = 0, low, high, whole(_guess(law, normals) + 0.5), jnp.ones_like(low)
    return jax.lax.while_loop(
        lambda state: (state[1] < state[2]).any() & (state[0] < 3 * kind.bits), step, first
    )[1]


def _guess(law: Any, normals: Array) -> Array:
    """Cornish and Fisher's, with the skewness of a Poisson or either binomial law."""
    try:
        spread = law.variance / law.mean
        skew = (2 * spread - 1) * (normals**2 - 1) / 6
        return jnp.nan_to_num(law.mean + jnp.sqrt(law.variance) * normals + skew)
    except NotImplementedError:
        return jnp.zeros_like(normals)
