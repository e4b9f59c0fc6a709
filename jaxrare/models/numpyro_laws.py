"""NumPyro's univariate distributions as laws. NumPyro is imported only by its users."""

import dataclasses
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
            family = _by_own_methods(jax.tree.map(_widened, leaf))
    return dataclasses.replace(family, rows=np.broadcast_to(family.rows, shape))


def _by_own_methods(leaf: Any) -> Family:
    shape, support = leaf.batch_shape, leaf.support
    discrete = bool(support.is_discrete)
    usual = (0, 1) if type(support).__name__ == "_Boolean" else (-math.inf, math.inf)
    bottom, top, mean = (
        np.broadcast_to(np.asarray(value, float), shape).ravel()
        for value in (
            getattr(support, "lower_bound", usual[0]),
            getattr(support, "upper_bound", usual[1]),
            _if_known(lambda: leaf.mean, math.nan),
        )
    )
    has_cdf = _if_known(lambda: jax.eval_shape(leaf.cdf, np.zeros(shape)), None) is not None

    def method(name: str, index: int) -> Function:
        def function(x: np.ndarray) -> np.ndarray:
            # Blocks of one size compile once.
            blocks = np.resize(x, (-(-len(x) // _BLOCK), _BLOCK, *x.shape[1:]))
            blocks = blocks.astype(int if discrete else float)
            with jax.enable_x64(True):
                return np.concatenate([_call(leaf, name, block) for block in blocks])[: len(x)]

        return column(function, shape, index)

    def element(index: int) -> Law:
        cdf = method("cdf", index)
        own, sf = (cdf, lambda x: 1 - cdf(x)) if has_cdf and not discrete else (None, None)
        place = bottom[index], top[index], mean[index]
        return Law(
            own, sf, method("log_prob", index), *place, discrete, dear_tails=True, slack=1e-6
        )

    return Family.each(shape, element)


@jax.jit(static_argnums=1)
def _call(distribution: Any, method: str, values: Any) -> Any:
    return getattr(distribution, method)(values)


def _widened(leaf: Any) -> Any:
    real = isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.asarray(np.asarray(leaf, np.float64)) if real else leaf


def _if_known(compute: Callable[[], Any], otherwise: Any) -> Any:
    try:
        return compute()
    except (NotImplementedError, AttributeError, ImportError):
        return otherwise
