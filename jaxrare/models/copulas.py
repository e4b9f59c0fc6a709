"""Dependence that is stronger in the tails than a Gaussian copula's.

Each copula maps independent standard normals to dependent ones, one input after another, by its
conditional laws (Rosenblatt). Neither tail passes through a rounded ``1 - p``.
"""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array
from scipy import stats

from jaxrare.models.correlation import cholesky
from jaxrare.models.marginals import tabulate
from jaxrare.primitives.pytrees import pytree
from jaxrare.primitives.roots import increasing_root


class Copula:
    """What ``Model(copula=...)`` takes."""

    def _map(self, size: int) -> Any:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Clayton(Copula):
    """Inputs that are small together. Kendall's tau is ``theta / (theta + 2)``, with theta > 0."""

    theta: float

    def __post_init__(self) -> None:
        _check("theta", self.theta, 0)

    def _map(self, size: int) -> Any:
        return _Clayton(np.float64(self.theta))


@dataclasses.dataclass(frozen=True)
class Gumbel(Copula):
    """Inputs that are large together. Kendall's tau is ``1 - 1 / theta``, with theta >= 1."""

    theta: float

    def __post_init__(self) -> None:
        _check("theta", self.theta, 1, closed=True)

    def _map(self, size: int) -> Any:
        """The ``k``-th derivative of ``exp(-t^a)`` is that times ``(-t)^-k P_k(t^a)``."""
        power, logs, orders = 1 / self.theta, np.full((size, size), -np.inf), np.arange(size)
        logs[0, 0] = 0
        with np.errstate(divide="ignore"):
            for k in range(size - 1):
                kept = logs[k] + np.log((k - power * orders).clip(0))
                logs[k + 1] = np.logaddexp(kept, np.roll(logs[k], 1) + math.log(power))
        return _Gumbel(np.float64(power), logs[1:])


@dataclasses.dataclass(frozen=True, eq=False)
class Student(Copula):
    """Inputs that are extreme together, on either side.

    Attributes:
        correlation: The matrix of the underlying Student variables, or one number for all pairs.
        df: Their degrees of freedom. The fewer, the stronger the dependence in the tails.
    """

    correlation: Any
    df: float

    def __post_init__(self) -> None:
        _check("df", self.df, 0)

    def _map(self, size: int) -> Any:
        matrix = np.asarray(self.correlation, float)
        matrix = np.where(np.eye(size), 1.0, matrix) if matrix.ndim == 0 else matrix
        factor = cholesky({"correlation": matrix}, [], size)
        return _Student(
            np.float64(self.df), factor, tabulate("copula", stats.t(self.df + np.arange(size)))
        )


def map_of(copula: Any, size: int) -> Any:
    """A pytree that turns ``size`` independent normals into dependent ones when it is called."""
    if not isinstance(copula, Copula):
        raise TypeError(
            f"copula must be jaxrare.copulas.Gumbel, Clayton or Student; got {copula!r}. "
            "For a Gaussian copula, pass correlation=."
        )
    if size < 2:
        raise ValueError("A copula needs at least two random inputs; got one.")
    return copula._map(size)


def minus_log_cdf(normals: Array) -> Array:
    """``-log Phi(u)``, to full relative accuracy in both tails."""
    upper = -jnp.log1p(-special.ndtr(-jnp.maximum(normals, 0)))
    return jnp.where(normals > 0, upper, -special.log_ndtr(jnp.minimum(normals, 0)))


def _normals_of(exponents: Array) -> Array:
    """The inverse."""
    lower = exponents > math.log(2)
    tails = jnp.where(lower, jnp.exp(-exponents), -jnp.expm1(-exponents))
    return jnp.where(lower, 1, -1) * special.ndtri(jnp.maximum(tails, jnp.finfo(tails.dtype).tiny))


def _log_expm1(x: Array) -> Array:
    return x + jnp.log(-jnp.expm1(-jnp.maximum(x, jnp.finfo(x.dtype).tiny)))


@pytree
class _Clayton:
    theta: Any

    def __call__(self, normals: Array) -> Array:
        """With ``s`` the sum of ``U^-theta - 1`` so far, each input multiplies ``1 + s``."""
        growths = minus_log_cdf(normals) / (1 / self.theta + np.arange(len(normals)))
        before = jnp.append(0, jnp.cumsum(growths[:-1]))
        return _normals_of(jax.nn.softplus(before + _log_expm1(growths)) / self.theta)


@pytree
class _Gumbel:
    power: Any
    log_coefficients: Any

    def __call__(self, normals: Array) -> Array:
        """With ``s`` the sum of ``(-log U)^theta`` so far, each input multiplies ``s``."""
        exponents = jnp.maximum(minus_log_cdf(normals), jnp.finfo(normals.dtype).tiny)
        orders = self.power * np.arange(len(normals))

        def next_input(log_sum: Array, row: Any) -> tuple[Array, Array]:
            order, exponent, logs = row
            shares, level = jax.nn.softmax(logs + orders * log_sum), jnp.exp(self.power * log_sum)

            def excess(log_growth: Array) -> Array:
                growth = jnp.exp(log_growth)
                gain = jnp.where(
                    growth * orders[-1] < 1,
                    jnp.log1p(shares @ jnp.expm1(jnp.minimum(orders * growth, 1))),
                    special.logsumexp(
                        jax.nn.log_softmax(logs + orders * log_sum) + orders * growth
                    ),
                )
                rise = level * jnp.expm1(jnp.minimum(self.power * growth, 85))
                total = rise + jnp.maximum(order * growth - gain, 0)
                return jnp.log(total) - jnp.log(exponent)

            start = jnp.log(exponent / (self.power * level + order - shares @ orders))
            growth = jnp.exp(increasing_root(excess, jnp.minimum(start, 3), reach))
            return log_sum + growth, log_sum + _log_expm1(growth)

        reach, first = -math.log(jnp.finfo(normals.dtype).tiny), jnp.log(exponents[0]) / self.power
        rows = jnp.arange(1.0, len(normals)), exponents[1:], self.log_coefficients
        later = jax.lax.scan(next_input, first, rows)[1]
        return jnp.append(normals[0], _normals_of(jnp.exp(self.power * later)))


@pytree
class _Student:
    df: Any
    factor: Any
    conditionals: Any

    def __call__(self, normals: Array) -> Array:
        """Given ``k`` spherical Student variables, the next has ``df + k`` degrees of freedom."""
        degrees, units = self.df + np.arange(len(normals)), self.conditionals(normals)
        ratios = units / jnp.sqrt(degrees)
        before = jnp.append(0, jnp.cumsum(jnp.log1p(ratios[:-1] ** 2)))
        # In units of the root of the degrees of freedom.
        values = jnp.matmul(self.factor, ratios * jnp.exp(before / 2), precision="highest")
        squares = jnp.maximum(values**2, 1e-20)
        far = squares * self.df > 1
        a, b = jnp.where(far, self.df / 2, 0.5), jnp.where(far, 0.5, self.df / 2)
        part = special.betainc(
            *jax.lax.stop_gradient((a, b)), jnp.where(far, 1, squares) / (1 + squares)
        )
        tails = jnp.maximum(jnp.where(far, part, 1 - part) / 2, jnp.finfo(part.dtype).tiny)
        return -jnp.sign(values) * special.ndtri(tails)


def _check(name: str, value: Any, least: float, closed: bool = False) -> None:
    number = isinstance(value, numbers.Real) and math.isfinite(value)
    if not (number and (value > least or (closed and value == least))):
        bound = "of at least" if closed else "above"
        raise ValueError(f"{name} must be a number {bound} {least}; got {value!r}.")
