"""NumPyro's univariate distributions as laws. NumPyro is imported only by its users."""

import copy
import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxrare.models.laws import Family, Function, Law, UnfitLawError, column, from_scipy
from jaxrare.primitives.pytrees import is_traced

# SciPy's twins need no compiling, and know both of their tails.
_TWINS: dict[str, Callable[[Any], Any]] = {
    "Beta": lambda d: stats.beta(d("concentration1"), d("concentration0")),
    "Exponential": lambda d: stats.expon(scale=1 / d("rate")),
    "Gamma": lambda d: stats.gamma(d("concentration"), scale=1 / d("rate")),
    "Gumbel": lambda d: stats.gumbel_r(d("loc"), d("scale")),
    "LogNormal": lambda d: stats.lognorm(d("scale"), scale=np.exp(d("loc"))),
    "Normal": lambda d: stats.norm(d("loc"), d("scale")),
    "Poisson": lambda d: stats.poisson(d("rate")),
    "StudentT": lambda d: stats.t(d("df"), d("loc"), d("scale")),
    "Uniform": lambda d: stats.uniform(d("low"), d("high") - d("low")),
    "Weibull": lambda d: stats.weibull_min(d("concentration"), scale=d("scale")),
}
_BLOCK = 1024
AMBIGUOUS = (
    "changes the sampler or the support of its parent class and keeps the density, so it is two "
    "laws. Give it its own log_prob"
)


def is_numpyro(leaf: Any) -> bool:
    """Whether an object is a NumPyro distribution."""
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(leaf, module.Distribution)


def from_numpyro(leaf: Any) -> Family:
    """The laws of a distribution's elements."""
    if is_traced(leaf):
        raise UnfitLawError(
            "its parameters are traced. Put them in params=, and use them in the score"
        )
    shape = leaf.shape()
    while type(leaf).__name__ in ("ExpandedDistribution", "Independent"):
        leaf = leaf.base_dist
    if leaf.event_shape:
        raise UnfitLawError(
            f"{type(leaf).__name__} is multivariate. Pass its marginals with correlation=, or "
            "map standard normals to it with transform="
        )
    family: Any
    if type(leaf).__module__.startswith("numpyro.") and (twin := _TWINS.get(type(leaf).__name__)):
        family = from_scipy(twin(lambda name: np.asarray(getattr(leaf, name), float)))
    else:
        with jax.enable_x64(True):
            family = _by_own_methods(_widened(leaf))
    return dataclasses.replace(family, rows=np.broadcast_to(family.rows, shape))


def _by_own_methods(leaf: Any) -> Family:
    from jaxrare.models.numpyro_densities import log_density
    from jaxrare.models.numpyro_kinds import CENSORED, INFLATED, ends, has_cdf, is_ambiguous

    shape, discrete = leaf.batch_shape, bool(leaf.support.is_discrete)
    if is_ambiguous(leaf):
        raise UnfitLawError(f"{type(leaf).__name__} {AMBIGUOUS}")
    if isinstance(leaf, CENSORED) or (isinstance(leaf, INFLATED) and not discrete):
        raise UnfitLawError(f"{type(leaf).__name__} has no density. Write it with simpler laws")
    bottom, top, mean = (
        np.broadcast_to(np.asarray(value, float), shape).ravel()
        for value in (*ends(leaf), _mean(leaf))
    )

    def blocked(method: Callable[[Any], Any]) -> Function:
        compiled = jax.jit(method)

        def function(x: np.ndarray) -> np.ndarray:
            # Blocks of one size compile once.
            blocks = np.resize(x, (-(-len(x) // _BLOCK), _BLOCK, *x.shape[1:]))
            blocks = blocks.astype(int if discrete else float)
            with jax.enable_x64(True):
                return np.concatenate([compiled(block) for block in blocks])[: len(x)]

        return function

    logs = blocked(functools.partial(log_density, leaf))
    cdfs = blocked(lambda x: leaf.cdf(x)) if not discrete and has_cdf(leaf) else None

    def element(index: int) -> Law:
        cdf = column(cdfs, shape, index) if cdfs else None
        sf = (lambda x: 1 - cdf(x)) if cdf else None
        place = bottom[index], top[index], mean[index]
        return Law(
            cdf, sf, column(logs, shape, index), *place, discrete, dear_tails=True, slack=1e-6
        )

    return Family.each(shape, element)


def _widened(part: Any) -> Any:
    """A copy in float64. As a pytree, a law would lose the attributes that it does not declare."""
    if not is_numpyro(part):
        real = isinstance(part, jax.Array | np.ndarray) and jnp.issubdtype(part.dtype, jnp.floating)
        return jnp.asarray(np.array(part, np.float64)) if real else part
    from numpyro.distributions.util import lazy_property

    wide = copy.copy(part)
    for name, value in vars(part).items():
        vars(wide)[name] = jax.tree.map(_widened, value, is_leaf=is_numpyro)
        derived = isinstance(getattr(type(part), name, None), lazy_property)
        if derived and name not in part.gather_pytree_data_fields():
            del vars(wide)[name]
    return wide


def _mean(leaf: Any) -> Any:
    try:
        return leaf.mean
    except (NotImplementedError, AttributeError, ImportError):
        return math.nan
