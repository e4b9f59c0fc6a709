"""Laws with one mode, at zero, whose tails are known in logs however far out they lie.

A tail is the density times Mills' ratio, and neither underflows as a log. Densities are relative to
that at the mode, so no large normalising constant cancels. A ``side`` is 1 or -1, up or down.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from jaxrare.primitives.roots import increasing_root


class Tails(NamedTuple):
    """At a point, the logs of the masses on a side and on the other, and of the side's hazard."""

    beyond: Array
    behind: Array
    hazard: Array


class Peak:
    """A law given by how its density decays away from zero.

    Attributes:
        log_total: The log of the whole mass over the density at zero.
    """

    def __init__(self) -> None:
        self.log_total = jnp.logaddexp(self.log_mills(0.0, -1), self.log_mills(0.0, 1))

    def decay(self, x: Any, step: Any) -> Array:
        """``log f(x) - log f(x + step)``, for a step that leads away from zero."""
        raise NotImplementedError

    def width(self, x: Any) -> Any:
        """About how far beyond ``x`` the density has decayed by one."""
        return 1.0

    def log_mills(self, x: Any, side: Any) -> Array:
        """The log of the mass beyond ``x`` over the density there. ``side`` points outwards."""
        width = jax.lax.stop_gradient(self.width(x))
        mass = integral(lambda s: jnp.exp(-self.decay(x, s * side * width)), *_half_line(-2.75, 6))
        return jnp.log(width * mass)

    def guess(self, log_tail: Array, side: Any) -> Array:
        """Roughly how far to that side a tail begins."""
        return self.width(0.0) * _normal_deviate(log_tail)

    def tails(self, x: Array, side: Any) -> Tails:
        """The outer tail is the density times Mills' ratio, and the inner one is the rest."""
        outwards = jnp.where(x < 0, -1, 1)
        mills, density = self.log_mills(x, outwards), -self.decay(0.0, x) - self.log_total
        outer = jnp.minimum(mills + density, -jnp.finfo(density.dtype).eps)
        inner, out = log_complement(outer), side == outwards
        hazard = jnp.where(out, -mills, density - inner)
        return Tails(jnp.where(out, outer, inner), jnp.where(out, inner, outer), hazard)

    def quantile(self, log_tail: Array, side: Any) -> Array:
        """Where a tail begins, by Newton's method in ``arcsinh(x)``, which suits any tail."""
        fixed = jax.lax.stop_gradient
        unit = side * fixed(self.width(0.0))

        def excess(z: Array) -> Array:
            return log_tail - self.tails(unit * jnp.sinh(z), side).beyond

        def with_known_slope(z: Array) -> Array:
            x = unit * jnp.sinh(z)
            tails = self.tails(fixed(x), side)
            return log_tail - tails.beyond + side * jnp.exp(tails.hazard) * (x - fixed(x))

        def solve(_: Any, start: Array) -> Array:
            return increasing_root(with_known_slope, start, -math.log(jnp.finfo(start.dtype).tiny))

        start = fixed(jnp.arcsinh(self.guess(log_tail, side) / abs(unit)))
        root = jax.lax.custom_root(excess, start, solve, lambda g, y: y / g(jnp.ones_like(y)))
        return unit * jnp.sinh(root)

    def from_normals(self, normals: Array) -> Array:
        """The value with the same mass below it as each normal."""
        side = jnp.where(normals < 0, -1, 1)
        return self.quantile(special.log_ndtr(-side * normals), side)


class Normal(Peak):
    """The standard normal law."""

    def decay(self, x: Any, step: Any) -> Array:
        return jnp.asarray(step * (x + step / 2))

    def log_mills(self, x: Any, side: Any) -> Array:
        """Far out, by Laplace's continued fraction."""
        near, far = jnp.where(side * x < 4, side * x, 0), jnp.where(side * x < 4, 4, side * x)
        fraction = far
        for term in range(8 if far.dtype == jnp.float32 else 28, 0, -1):
            fraction = far + term / fraction
        direct = special.erfc(near / 2**0.5) * jnp.exp(near**2 / 2) * (math.pi / 2) ** 0.5
        return jnp.log(jnp.where(side * x < 4, direct, 1 / fraction))

    def quantile(self, log_tail: Array, side: Any) -> Array:
        """The guess is so good that two of Newton's steps give the digits and the derivatives."""
        x = jax.lax.stop_gradient(_normal_deviate(log_tail))
        for _ in range(2):
            mills = self.log_mills(x, 1)
            x += (mills - x**2 / 2 - self.log_total - log_tail) * jnp.exp(mills)
        return side * x


class Laplace(Peak):
    """The density ``exp(-abs(x))``."""

    def decay(self, x: Any, step: Any) -> Array:
        return jnp.abs(step)

    def log_mills(self, x: Any, side: Any) -> Array:
        return jnp.zeros(jnp.shape(x))

    def guess(self, log_tail: Array, side: Any) -> Array:
        return -log_tail - math.log(2)


class Logistic(Laplace):
    """The density ``1 / cosh(x / 2) ** 2``."""

    def decay(self, x: Any, step: Any) -> Array:
        return 2 * _log_cosh_rise(x / 2, step / 2)

    def log_mills(self, x: Any, side: Any) -> Array:
        return jax.nn.softplus(-side * x)


class Secant(Laplace):
    """The density ``1 / cosh(x)``."""

    def decay(self, x: Any, step: Any) -> Array:
        return _log_cosh_rise(x, step)

    def log_mills(self, x: Any, side: Any) -> Array:
        small = jnp.exp(-jnp.minimum(side * x, 20))
        return jnp.log((1 + small**2) * jnp.arctan(small) / small)


class Student(Peak):
    """Student's law with ``n`` degrees of freedom."""

    def __init__(self, n: Array) -> None:
        self.n = n
        self._half = jnp.exp(self._far_mills(0.0))
        self.log_total = jnp.log(2 * self._half)

    def decay(self, x: Any, step: Any) -> Array:
        radius = jnp.hypot(jnp.sqrt(self.n), x)
        first, second = step / radius, (2 * x + step) / radius
        # The square of a large step would overflow.
        large = jax.lax.stop_gradient(jnp.maximum(abs(first), 1))
        rest = (first / large) * (second / large) + (large**-2 - 1)
        return (self.n + 1) * (jnp.log(large) + jnp.log1p(rest) / 2)

    def log_mills(self, x: Any, side: Any) -> Array:
        """Near zero, the half of the mass less that up to ``x``."""
        near, far = jnp.where(side * x < 1, side * x, 0), jnp.where(side * x < 1, 1, side * x)
        nodes, weights = np.polynomial.legendre.leggauss(12)
        within = near * integral(
            lambda s: jnp.exp(-self.decay(0.0, s * near)), (nodes + 1) / 2, weights / 2
        )
        inner = jnp.log(self._half - within) + self.decay(0.0, near)
        return jnp.where(side * x < 1, inner, self._far_mills(far))

    def guess(self, log_tail: Array, side: Any) -> Array:
        deviate = _normal_deviate(log_tail)
        return jnp.sign(deviate) * jnp.sqrt(self.n * jnp.expm1((deviate**2 / self.n).clip(max=60)))

    def _far_mills(self, x: Any) -> Array:
        """``(1 + x^2 / n)`` times the integral of ``exp(-s) / sqrt(x^2 - n expm1(-2 s / n))``."""
        radius = jnp.hypot(jnp.sqrt(self.n), x)
        first, second = (x / radius) ** 2, (jnp.sqrt(self.n) / radius) ** 2

        def term(s: Array) -> Array:
            return jnp.exp(-s) * jax.lax.rsqrt(first - second * jnp.expm1(-2 * s / self.n))

        return jnp.log(radius / self.n * integral(term, *_half_line(-3.625, 3.5)))


class Cauchy(Student):
    """Student's law with one degree of freedom."""

    def __init__(self) -> None:
        super().__init__(jnp.ones(()))

    def log_mills(self, x: Any, side: Any) -> Array:
        return 2 * jnp.log(jnp.hypot(1, x)) + jnp.log(jnp.arctan2(1, side * x))

    def quantile(self, log_tail: Array, side: Any) -> Array:
        """The cotangent of ``pi * tail``, with its pole apart so that derivatives are finite."""
        angle = math.pi * jnp.exp(jnp.maximum(log_tail, -20))
        pole = jnp.exp(jnp.minimum(-log_tail, -math.log(jnp.finfo(log_tail.dtype).tiny))) / math.pi
        return side * pole * (angle / jnp.tan(angle))


class LogGamma(Peak):
    """The log of a gamma variable over its mean."""

    def __init__(self, shape: Any) -> None:
        self.shape = shape
        super().__init__()

    def decay(self, x: Any, step: Any) -> Array:
        # No mass is left at this bound, and the product of two such exponentials is finite.
        x, step = jnp.minimum(x, 30), jnp.minimum(step, 30)
        rise, curved = _expm1(step)
        return self.shape * (jnp.expm1(x) * rise + curved)

    def log_mills(self, x: Any, side: Any) -> Array:
        """Upwards the variable itself is integrated, since the density of its log ends sharply."""
        width = jax.lax.stop_gradient(self.width(x))
        width = jnp.where(side > 0, width * jnp.maximum(width, 1), width)

        def term(s: Array) -> Array:
            step = jnp.where(side > 0, jnp.log1p(s * width), -s * width)
            return jnp.exp(-self.decay(x, step) - jnp.maximum(step, 0))

        return jnp.log(width * integral(term, *_half_line(-3, 6)))

    def width(self, x: Any) -> Array:
        x = jnp.minimum(x, 30)
        return 1 / (self.shape * abs(jnp.expm1(x)) + jnp.sqrt(self.shape * jnp.exp(x)))

    def guess(self, log_tail: Array, side: Any) -> Array:
        """The larger of the law's power near zero, and of Wilson and Hilferty's cube."""
        shape, below = self.shape, jnp.where(side < 0, log_tail, log_complement(log_tail))
        power = (below + special.gammaln(shape + 1)) / shape - jnp.log(shape)
        root = side * _normal_deviate(log_tail) / (3 * shape**0.5) - 1 / (9 * shape)
        return side * jnp.maximum(power, 3 * jnp.log1p(jnp.maximum(root, -1)))


class LogitBeta(Peak):
    """The logit of a beta variable, less ``log(a / b)``."""

    def __init__(self, a: Any, b: Any) -> None:
        self.a, self.b = a, b
        super().__init__()

    def decay(self, x: Any, step: Any) -> Array:
        """``(a + b) log(1 + p expm1(step)) - a step``, mirrored so that ``a`` is the smaller."""
        sign = jnp.where(self.a <= self.b, 1, -1)
        logit, step = sign * (x + jnp.log(self.a / self.b)), sign * step
        # A step down starts where p is at most one half. A long step up would overflow.
        short = jnp.minimum(step, 60)
        rise = jnp.log1p(jax.nn.sigmoid(logit) * _expm1(short)[0]) + (step - short)
        return (self.a + self.b) * rise - jnp.where(sign > 0, self.a, self.b) * step

    def width(self, x: Any) -> Array:
        logit = x + jnp.log(self.a / self.b)
        p, q = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        return 1 / (abs(self.b * p - self.a * q) + jnp.sqrt((self.a + self.b) * p * q))


def integral(function: Callable[[Array], Array], nodes: np.ndarray, weights: np.ndarray) -> Array:
    """The weighted sum of a function's values, a node at a time so that it needs no more memory."""
    rule = jnp.asarray(np.stack([nodes, weights], 1), float)
    zeros = jnp.zeros(jax.eval_shape(function, rule[0, 0]).shape)
    return jax.lax.scan(lambda total, row: (total + row[1] * function(row[0]), None), zeros, rule)[
        0
    ]


def log_complement(log_share: Array) -> Array:
    """``log(1 - exp(log_share))``."""
    small, large = (jnp.where((log_share < -1) == low, log_share, -1) for low in (True, False))
    return jnp.where(log_share < -1, jnp.log1p(-jnp.exp(small)), jnp.log(-jnp.expm1(large)))


def refined(rounded: Array, estimate: Array) -> Array:
    """A tail that was found as ``1 - cdf``, with the digits that it lacks from an estimate."""
    rounding = 4 * jnp.finfo(rounded.dtype).eps
    return jnp.fmin(jnp.fmax(estimate, rounded - rounding), rounded + rounding)


def _normal_deviate(log_tail: Array) -> Array:
    far = jnp.sqrt(-2 * log_tail - jnp.log(-4 * math.pi * log_tail))
    return jnp.where(log_tail < -80, far, -special.ndtri(jnp.exp(log_tail)))


def _log_cosh_rise(x: Any, step: Any) -> Array:
    return abs(step) + jax.nn.softplus(-2 * abs(x + step)) - jax.nn.softplus(-2 * abs(x))


def _expm1(x: Array) -> tuple[Array, Array]:
    """``exp(x) - 1``, and that less ``x``."""
    terms = 5 if x.dtype == jnp.float32 else 10
    near = abs(x) < 0.15
    small, series = jnp.where(near, x, 0), jnp.zeros_like(x)
    for power in range(terms + 1, 1, -1):
        series = (1 + series) * small / power
    rise = jnp.exp(x) - 1
    return jnp.where(near, x + x * series, rise), jnp.where(near, x * series, rise - x)


def _half_line(first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule in t for an integral over ``s = exp(t - exp(-t))`` (Takahasi and Mori)."""
    wide = jnp.result_type(float) == jnp.float64
    step = 1 / 10 if wide else 1 / 5
    times = np.arange(first - wide, last + wide, step)
    nodes = np.exp(times - np.exp(-times))
    return nodes, nodes * (1 + np.exp(-times)) * step
