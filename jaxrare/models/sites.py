"""A NumPyro distribution as a map from standard normals, whatever its parameters depend on.

A law with fixed shapes is read from a table. Otherwise its distribution function is inverted, from
the nearer tail.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array
from numpyro import distributions as dist
from numpyro.distributions.util import signed_stick_breaking_tril

from jaxrare.models import site_counts, site_guesses, site_tables, truncations, unimodal
from jaxrare.models.laws import UnfitLawError
from jaxrare.models.numpyro_densities import log_density
from jaxrare.models.numpyro_kinds import (
    MIXTURES,
    RESHAPED,
    components,
    has_cdf,
    is_ambiguous,
    is_plain,
    known_cdf,
    within,
)
from jaxrare.models.numpyro_laws import AMBIGUOUS
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.roots import increasing_root

# Each class as ``loc + scale * X``: the name of X in SciPy, its shapes, the loc and the scale.
_STANDARD: dict[type, Callable[[Any], tuple[str, tuple[Any, ...], Any, Any]]] = {
    dist.Beta: lambda d: ("beta", (d.concentration1, d.concentration0), 0, 1),
    dist.Cauchy: lambda d: ("cauchy", (), d.loc, d.scale),
    dist.Exponential: lambda d: ("expon", (), 0, 1 / d.rate),
    dist.Gamma: lambda d: ("gamma", (d.concentration,), 0, 1 / d.rate),
    dist.Gumbel: lambda d: ("gumbel_r", (), d.loc, d.scale),
    dist.HalfCauchy: lambda d: ("halfcauchy", (), 0, d.scale),
    dist.HalfNormal: lambda d: ("halfnorm", (), 0, d.scale),
    dist.Laplace: lambda d: ("laplace", (), d.loc, d.scale),
    dist.Logistic: lambda d: ("logistic", (), d.loc, d.scale),
    dist.Normal: lambda d: ("norm", (), d.loc, d.scale),
    dist.StudentT: lambda d: ("t", (d.df,), d.loc, d.scale),
    dist.Uniform: lambda d: ("uniform", (), d.low, d.high - d.low),
}
_TRANSFORMED = dist.TransformedDistribution, dist.FoldedDistribution
_RATIOS = contextvars.ContextVar[list[Array] | None]("ratios", default=None)


@contextlib.contextmanager
def roughly(ratios: list[Array]) -> Iterator[None]:
    """Within this, a law with latent shapes gets a rough map, and lists its log ratio."""
    token = _RATIOS.set(ratios)
    try:
        yield
    finally:
        _RATIOS.reset(token)


def normals_shape(law: Any) -> tuple[int, ...]:
    """That of the normals behind one event of a law."""
    if is_plain(law, *RESHAPED, *_TRANSFORMED):
        base = law.base_dist
        return base.batch_shape[len(law.batch_shape) :] + normals_shape(base)
    if _is_chosen(law):
        return (2,)
    if isinstance(law, dist.LKJCholesky):
        return (math.comb(law.dimension, 2),)
    spare = isinstance(law, dist.MultivariateStudentT) - isinstance(law, dist.Dirichlet)
    return (law.event_shape[0] + spare,) if spare else law.event_shape


def is_endless_count(law: Any) -> bool:
    """Whether a law is discrete and does not list its values."""
    return any(
        getattr(part.support, "is_discrete", False) and not part.has_enumerate_support
        for part in within(law)
    )


def from_normals(law: Any, normals: Array) -> Array:
    """Values with this law, from normals whose shape ends in its ``normals_shape``."""
    if is_plain(law, *RESHAPED):
        return from_normals(law.base_dist, normals)
    if is_plain(law, *_TRANSFORMED):
        value = from_normals(law.base_dist, normals)
        return functools.reduce(lambda x, transform: transform(x), law.transforms, value)
    if isinstance(law, dist.ImproperUniform):
        raise UnfitLawError("its prior is improper, so it has no evidence. Give it a proper one")
    if is_ambiguous(law):
        raise UnfitLawError(f"its {type(law).__name__} {AMBIGUOUS}")
    if law.support is None:
        raise UnfitLawError(f"its {type(law).__name__} states no support. Give it one")
    if truncations.is_truncated(law):
        return truncations.from_normals(law, normals)
    law.validate_args(strict=False)
    for kind, parts in _STANDARD.items():
        if is_plain(law, kind):
            name, shapes, loc, scale = parts(law)
            return loc + scale * _standard(name, shapes, normals)
    if is_plain(law, dist.Weibull):
        return law.scale * _standard("expon", (), normals) ** (1 / law.concentration)
    if is_plain(law, dist.Delta):
        if is_traced(law.log_density) or np.any(law.log_density):
            raise UnfitLawError("its Delta has a log_density. State that with numpyro.factor")
        return jnp.broadcast_to(law.v, normals.shape)
    if law.event_shape:
        return _multivariate(law, normals)
    if _is_chosen(law):
        return _from_components(law, normals)
    if not law.has_enumerate_support and site_tables.is_fixed(law):
        return site_tables.own(law, normals)
    if law.support.is_discrete:
        return site_counts.from_normals(law, normals)
    return _by_cdf(law, normals)


def _is_chosen(law: Any) -> bool:
    """Whether a law is a mixture with no cdf to invert, so that a normal picks its component."""
    univariate = is_plain(law, *MIXTURES) and not law.event_shape
    return univariate and not has_cdf(law) and not any(map(normals_shape, components(law)))


def _from_components(law: Any, normals: Array) -> Array:
    index = site_counts.chosen(law.mixing_distribution.logits, normals[..., 0])
    if isinstance(law, dist.MixtureGeneral):
        values = jnp.stack([from_normals(one, normals[..., 1]) for one in components(law)], -1)
    else:
        values = from_normals(components(law)[0], normals[..., 1:].repeat(law.mixture_size, -1))
    return jnp.take_along_axis(values, index[..., None], -1)[..., 0]


def _multivariate(law: Any, normals: Array) -> Array:
    def mixed(factor: Array, normals: Array) -> Array:
        return jnp.einsum("...ij,...j->...i", factor, normals, precision="highest")

    if is_plain(law, dist.MultivariateNormal, dist.LowRankMultivariateNormal):
        return law.loc + mixed(law.scale_tril, normals)
    if is_plain(law, dist.MultivariateStudentT):
        spread = jnp.sqrt(law.df / 2 / _standard("gamma", (law.df / 2,), normals[..., -1]))
        return law.loc + spread[..., None] * mixed(law.scale_tril, normals[..., :-1])
    if is_plain(law, dist.GaussianRandomWalk):
        return jnp.expand_dims(law.scale, -1) * jnp.cumsum(normals, -1)
    if is_plain(law, dist.Dirichlet):
        # A stick is broken. What is left comes from the mirrored law, to keep its digits.
        own = law.concentration[..., :-1]
        later = jnp.cumsum(law.concentration[..., :0:-1], -1)[..., ::-1]
        if is_traced(own):
            logits = _logarithm("beta", (own, later), normals)
            taken, left = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
        else:
            taken = _standard("beta", (own, later), normals)
            left = _standard("beta", (later, own), -normals)
        ones = jnp.ones_like(taken[..., :1])
        parts = jnp.append(taken, ones, -1) * jnp.cumprod(jnp.append(ones, left, -1), -1)
        return jnp.maximum(parts, jnp.finfo(parts.dtype).tiny)
    if is_plain(law, dist.LKJCholesky):
        # Partial correlations on a C-vine (Lewandowski, Kurowicka and Joe).
        columns = np.tril_indices(law.dimension, -1)[1]
        shapes = jnp.expand_dims(law.concentration, -1) + (law.dimension - 2 - columns) / 2
        return signed_stick_breaking_tril(2 * _standard("beta", (shapes, shapes), normals) - 1)
    raise UnfitLawError(
        f"jaxrare has no map to a {type(law).__name__}. Write it with simpler sites"
    )


def _standard(name: str, shapes: tuple[Any, ...], normals: Array) -> Array:
    if name == "norm":
        return normals
    if not is_traced(shapes):
        return site_tables.standard(name, shapes, normals)
    return _from_log(name, _logarithm(name, shapes, normals), shapes)


def _from_log(name: str, logs: Array, shapes: tuple[Any, ...]) -> Array:
    if name == "t":
        # A Student variable is a function of a symmetric beta one (Cacoullos).
        return jnp.sqrt(shapes[0]) * jnp.sinh(logs / 2)
    return shapes[0] * jnp.exp(logs) if name == "gamma" else jax.nn.sigmoid(logs)


def _logarithm(name: str, shapes: tuple[Any, ...], normals: Array) -> Array:
    """The log of a gamma variable over its mean, or the logit of a beta one."""
    own = [jnp.asarray(shape, float) for shape in shapes]
    own = [own[0] / 2] * 2 if name == "t" else own
    if (ratios := _RATIOS.get()) is None:
        logs = _solved(own, normals)
    else:
        guess: Any = site_guesses.logit_beta if own[1:] else site_guesses.log_gamma
        logs, ratio = guess(*own, normals)
        ratios.append(ratio)
    return logs + jnp.log(own[0] / own[1]) if own[1:] else logs


@jax.jit
def _solved(shapes: list[Array], normals: Array) -> Array:
    return (unimodal.LogitBeta if shapes[1:] else unimodal.LogGamma)(*shapes).from_normals(normals)


def _by_cdf(law: Any, normals: Array) -> Array:
    """Newton's method on the log of the nearer tail, with the support spread over the real line.

    A cdf may be found as one less the other tail, which leaves a small tail no digits. Those come
    from integrating the density outwards, by the rule of Gauss and Laguerre.
    """
    cdf, fixed = known_cdf(law), jax.lax.stop_gradient
    # A heavy tail then falls exponentially, as it does where the support has an end.
    onto = jnp.sinh if law.support is dist.constraints.real else dist.biject_to(law.support)
    side = jnp.where(normals < 0, -1, 1)
    rule = np.polynomial.laguerre.laggauss(16)

    def logs(z: Array) -> Array:
        value, stretch = jax.jvp(onto, (z,), (jnp.ones_like(z),))
        return log_density(law, value) + jnp.log(abs(stretch))

    def excess(z: Array) -> Array:
        here, slope = jax.jvp(logs, (fixed(z),), (jnp.ones_like(z),))
        width = 1 / jnp.fmax(-side * slope, 0.01)
        outer = width * unimodal.integral(
            lambda s: jnp.nan_to_num(jnp.exp(logs(fixed(z) + side * width * s) + s)), *rule
        )
        below = cdf(onto(fixed(z)))
        tail = jnp.where(side < 0, below, 1 - below)
        tail = unimodal.refined(tail, outer)
        tail = fixed(jnp.maximum(tail, jnp.finfo(tail.dtype).tiny))
        # This is zero, and has the derivatives of the cdf.
        moved = below - fixed(below) + fixed(jnp.exp(here)) * (z - fixed(z))
        gap = side * (special.log_ndtr(-side * normals) - jnp.log(tail))
        return gap + jnp.nan_to_num(moved) / tail

    reach = -math.log(jnp.finfo(normals.dtype).tiny)
    return onto(increasing_root(excess, jnp.zeros_like(normals), reach))
