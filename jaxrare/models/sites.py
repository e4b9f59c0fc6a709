"""A NumPyro distribution as a map from standard normals, whatever its parameters depend on.

A law with fixed shapes is read from a table. Otherwise its distribution function is inverted, from
the nearer tail.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array
from numpyro import distributions as dist
from numpyro.distributions.util import signed_stick_breaking_tril
from scipy import stats

from jaxrare.models.laws import UnfitLawError
from jaxrare.models.marginals import tabulate
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.roots import increasing_root
from jaxrare.primitives.tangents import is_real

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
_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


def normals_shape(law: Any) -> tuple[int, ...]:
    """That of the normals behind one event of a law."""
    if isinstance(law, dist.ExpandedDistribution | dist.Independent | dist.TransformedDistribution):
        base = law.base_dist
        moved = (
            0
            if isinstance(law, dist.ExpandedDistribution)
            else len(base.batch_shape) - len(law.batch_shape)
        )
        return base.batch_shape[len(base.batch_shape) - max(moved, 0) :] + normals_shape(base)
    if isinstance(law, dist.LKJCholesky):
        return (math.comb(law.dimension, 2),)
    spare = isinstance(law, dist.MultivariateStudentT) - isinstance(law, dist.Dirichlet)
    return (law.event_shape[0] + spare,) if spare else law.event_shape


def from_normals(law: Any, normals: Array) -> Array:
    """Values with this law, from normals whose shape ends in its ``normals_shape``."""
    if isinstance(law, dist.ExpandedDistribution | dist.Independent):
        return from_normals(law.base_dist, normals)
    if isinstance(law, dist.TransformedDistribution):
        value = from_normals(law.base_dist, normals)
        return functools.reduce(lambda x, transform: transform(x), law.transforms, value)
    if isinstance(law, dist.MaskedDistribution | dist.ImproperUniform):
        raise UnfitLawError(
            "its prior is improper or masked, so it has no evidence. Give it a proper one"
        )
    # A subclass with a density of its own is another law.
    for kind, parts in _STANDARD.items():
        if isinstance(law, kind) and _same_density(law, kind):
            name, shapes, loc, scale = parts(law)
            return loc + scale * _standard(name, shapes, normals)
    if isinstance(law, dist.Weibull):
        return law.scale * _standard("expon", (), normals) ** (1 / law.concentration)
    if isinstance(law, dist.Delta):
        return jnp.broadcast_to(law.v, normals.shape)
    if isinstance(law, _TRUNCATED) and isinstance(law.base_dist, dist.Normal):
        return _truncated_normal(law, normals)
    if law.event_shape:
        return _multivariate(law, normals)
    if law.support.is_discrete and law.has_enumerate_support:
        return _enumerated(law, normals)
    if not is_traced(law):
        return _read(_table(_Same(law), jnp.result_type(float)), normals)
    try:
        jax.eval_shape(law.cdf, jnp.ones(law.batch_shape))
    except (NotImplementedError, AttributeError, ImportError):
        raise UnfitLawError(
            f"NumPyro has no cdf for a {type(law).__name__}, whose parameters depend on other sites"
        ) from None
    if law.support.is_discrete:
        return _counted(law, normals)
    onto = dist.biject_to(law.support)
    return onto(_inverted(lambda z: (p := law.cdf(onto(z)), 1 - p), normals))


def _same_density(law: Any, kind: Any) -> bool:
    return type(law).log_prob is kind.log_prob


def _multivariate(law: Any, normals: Array) -> Array:
    def mixed(factor: Array, normals: Array) -> Array:
        return jnp.einsum("...ij,...j->...i", factor, normals, precision="highest")

    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return law.loc + mixed(law.scale_tril, normals)
    if isinstance(law, dist.MultivariateStudentT):
        spread = jnp.sqrt(law.df / 2 / _standard("gamma", (law.df / 2,), normals[..., -1]))
        return law.loc + spread[..., None] * mixed(law.scale_tril, normals[..., :-1])
    if isinstance(law, dist.GaussianRandomWalk):
        return jnp.expand_dims(law.scale, -1) * jnp.cumsum(normals, -1)
    if isinstance(law, dist.Dirichlet):
        # A stick is broken. What is left comes from the mirrored law, to keep its digits.
        own = law.concentration[..., :-1]
        later = jnp.cumsum(law.concentration[..., :0:-1], -1)[..., ::-1]
        taken, left = (
            _standard("beta", (own, later), normals),
            _standard("beta", (later, own), -normals),
        )
        ones = jnp.ones_like(taken[..., :1])
        parts = jnp.append(taken, ones, -1) * jnp.cumprod(jnp.append(ones, left, -1), -1)
        return jnp.maximum(parts, jnp.finfo(parts.dtype).tiny)
    if isinstance(law, dist.LKJCholesky):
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
        numbers = tuple(_Same(np.asarray(shape, float)) for shape in shapes)
        return _read(_named_table(name, numbers, jnp.result_type(float)), normals)
    shapes = tuple(jnp.asarray(shape, float) for shape in shapes)
    if name == "gamma":
        return jnp.exp(_log_gamma_variable(shapes[0], normals))
    if name == "beta":
        return jax.nn.sigmoid(_beta_logit(shapes[0], shapes[1], normals))
    # A Student variable is a function of a symmetric beta one (Cacoullos).
    return jnp.sqrt(shapes[0]) * jnp.sinh(_beta_logit(shapes[0] / 2, shapes[0] / 2, normals) / 2)


def _log_gamma_variable(shape: Array, normals: Array) -> Array:
    """Newton's method starts from the law's power near zero, or from Wilson and Hilferty's cube.

    A batch takes as many steps as its worst element. Those that the power gives exactly take none.
    """
    power = (special.log_ndtr(normals) + special.gammaln(shape + 1)) / shape
    exact = power < math.log(jnp.finfo(normals.dtype).eps)
    shape, normals = jnp.where(exact, 1, shape), jnp.where(exact, 0, normals)
    root = jnp.maximum(1 - 1 / (9 * shape) + normals / (3 * shape**0.5), 1e-30)
    start = jax.lax.stop_gradient(jnp.maximum(power, jnp.log(shape) + 3 * jnp.log(root)))

    def tails(z: Array) -> tuple[Array, Array]:
        return special.gammainc(shape, jnp.exp(z)), special.gammaincc(shape, jnp.exp(z))

    return jnp.where(exact, power, _inverted(tails, normals, start))


def _beta_logit(a: Array, b: Array, normals: Array) -> Array:
    def tails(z: Array) -> tuple[Array, Array]:
        # Each tail is taken where its argument is small, which is where floats are fine.
        low = special.betainc(
            jnp.where(z < 0, a, b), jnp.where(z < 0, b, a), jax.nn.sigmoid(-abs(z))
        )
        high = special.betainc(
            jnp.where(z < 0, b, a), jnp.where(z < 0, a, b), jax.nn.sigmoid(abs(z))
        )
        high = jnp.where(low < 0.5, 1 - low, high)
        return jnp.where(z < 0, low, high), jnp.where(z < 0, high, low)

    return _inverted(tails, normals, jnp.log(a / b) + normals * jnp.sqrt(1 / a + 1 / b))


def _inverted(tails: Callable[[Array], Any], normals: Array, start: Any = 0.0) -> Array:
    """The real number at which the masses below and above are those of the normals."""

    def excess(z: Array) -> Array:
        below, above = tails(z)
        gap = jnp.log(jnp.where(normals < 0, below, above)) - special.log_ndtr(-abs(normals))
        return jnp.where(normals < 0, gap, -gap)

    return increasing_root(excess, start + 0 * normals, -math.log(jnp.finfo(normals.dtype).tiny))


def _truncated_normal(law: Any, normals: Array) -> Array:
    loc, scale = law.base_dist.loc, law.base_dist.scale
    ends = [
        (getattr(law, name) - loc) / scale if hasattr(law, name) else side
        for name, side in (("low", -np.inf), ("high", np.inf))
    ]
    shares = special.ndtr(-normals), special.ndtr(normals)
    below, above = (
        sum(share * special.ndtr(sign * end) for share, end in zip(shares, ends, strict=True))
        for sign in (1, -1)
    )
    value = jnp.where(below < above, 1, -1) * special.ndtri(jnp.minimum(below, above))
    return loc + scale * jnp.clip(value, *ends)


def _enumerated(law: Any, normals: Array) -> Array:
    values = law.enumerate_support()
    masses = jnp.moveaxis(jnp.exp(law.log_prob(values)), 0, -1)
    below, above = jnp.cumsum(masses, -1)[..., :-1], jnp.cumsum(masses[..., :0:-1], -1)[..., ::-1]
    tail = special.ndtr(-abs(normals))[..., None]
    passed = jnp.where(normals[..., None] < 0, below < tail, above > tail)
    return (values[0] + passed.sum(-1)).astype(jnp.int32)


def _counted(law: Any, normals: Array) -> Array:
    """The least count whose cdf reaches that of the normal, bit by bit."""

    def add(bit: Array, count: Array) -> Array:
        trial = count + (1 << (23 - bit))
        if isinstance(law, dist.Poisson):
            above = special.gammainc(trial.astype(float), law.rate)
        else:
            above = 1 - law.cdf(trial - 1.0)
        passed = jnp.where(
            normals < 0,
            law.cdf(trial - 1.0) < special.ndtr(normals),
            above > special.ndtr(-normals),
        )
        return jnp.where(passed, trial, count).astype(jnp.int32)

    return jax.lax.fori_loop(0, 24, add, jnp.zeros(normals.shape, jnp.int32))


class _Same:
    """A pytree of arrays as the key of a cache."""

    def __init__(self, value: Any) -> None:
        leaves, structure = jax.tree.flatten(value)
        self.value = value
        self._key = str(structure), tuple((np.shape(x), np.asarray(x).tobytes()) for x in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other._key == self._key


@functools.lru_cache(maxsize=256)
def _named_table(name: str, shapes: tuple[_Same, ...], precision: Any) -> Any:
    with jax.core.eval_context():
        return tabulate("its law", getattr(stats, name)(*(shape.value for shape in shapes)))


@functools.lru_cache(maxsize=256)
def _table(law: _Same, precision: Any) -> Any:
    with jax.core.eval_context():
        return tabulate("its law", law.value)


def _read(table: Any, normals: Array) -> Array:
    return jax.tree.map(lambda x: jnp.asarray(np.array(x), float if is_real(x) else None), table)(
        normals
    )
