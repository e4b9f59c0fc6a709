"""NumPyro's truncated laws, however far into a tail their bounds lie.

With ``S`` the mass beyond a point, the value at the share ``u`` of the way from the near bound to
the far one has ``S(x) = (1 - u) S(near) + u S(far)``. That is solved in logs. Close to a bound the
value is the bound plus a step, which keeps the digits of that step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array
from numpyro import distributions as dist

from jaxrare.models import unimodal
from jaxrare.models.numpyro_kinds import is_plain, kinds

_TRUNCATED = kinds(
    *(
        f"{sides}Truncated{base}"
        for sides in ("Left", "Right", "TwoSided")
        for base in ("Distribution", "Gamma")
    )
)
_PEAKS: dict[type, Callable[[Any], unimodal.Peak]] = {
    dist.Cauchy: lambda _: unimodal.Cauchy(),
    dist.Gamma: lambda d: unimodal.LogGamma(jnp.asarray(d.concentration, float)),
    dist.Laplace: lambda _: unimodal.Laplace(),
    dist.Logistic: lambda _: unimodal.Logistic(),
    dist.Normal: lambda _: unimodal.Normal(),
    dist.SoftLaplace: lambda _: unimodal.Secant(),
    dist.StudentT: lambda d: unimodal.Student(jnp.asarray(d.df, float)),
}
# The log of no mass. It is finite, so that derivatives are.
_NOTHING = -1e30


def is_truncated(law: Any) -> bool:
    """Whether this is one of NumPyro's own truncations of one of its own laws."""
    return is_plain(law, *_TRUNCATED) and is_plain(law.base_dist, *_PEAKS)


@jax.jit
def from_normals(law: Any, normals: Array) -> Array:
    """The value with the same mass below it as each normal."""
    cut = _Cut.of(law)
    peak, side, near, far = cut.peak, cut.side, cut.near, cut.far
    passed, left = special.log_ndtr(side * normals), special.log_ndtr(-side * normals)
    # The integrals of the hazard from the near bound to the value, and from there to the far one.
    share = passed + unimodal.log_complement(-cut.gap)
    since = -jnp.where(
        share < -1,
        unimodal.log_complement(jnp.minimum(share, -1)),
        jnp.logaddexp(left, passed - cut.gap),
    )
    until = jax.nn.softplus(left + cut.gap + unimodal.log_complement(-cut.gap))

    beyond = near.beyond - since
    behind = jnp.logaddexp(left + near.behind, passed + far.behind)
    ahead = beyond < behind
    point = peak.quantile(jnp.where(ahead, beyond, behind), jnp.where(ahead, side, -side))

    first = since <= until
    end = jax.tree.map(functools.partial(jnp.where, first), near, far)
    way = jnp.where(first, side, -side)
    step, close = cut.step(end, jnp.where(first, since, until), way)
    value = cut.axis.moved(
        jnp.where(close, end.value, cut.axis.origin), jnp.where(close, step, point)
    )
    low, high = _bounds(law)
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


@jax.jit
def log_density(law: Any, value: Array) -> Array:
    """Within the bounds. Density and mass are both taken relative to the highest density."""
    cut = _Cut.of(law)
    peak, near = cut.peak, cut.near
    outside = near.finite & (cut.side * near.point > 0)
    top = jnp.where(outside, near.point, 0)
    step = cut.axis.distance(jnp.where(outside, near.value, cut.axis.origin), value)
    mass = jnp.where(outside, peak.log_mills(top, cut.side), peak.log_total + near.beyond)
    mass += unimodal.log_complement(-cut.gap)
    return -peak.decay(top, step) - mass - cut.axis.log_stretch(value)


@dataclasses.dataclass(frozen=True)
class _Axis:
    """A law's values from its peak's: ``origin + scale * x``, or ``origin * exp(x)``."""

    origin: Any
    scale: Any = None

    def moved(self, value: Any, step: Array) -> Array:
        return value * jnp.exp(step) if self.scale is None else value + self.scale * step

    def distance(self, start: Any, end: Any) -> Array:
        if self.scale is not None:
            return (end - start) / self.scale
        close = abs(end - start) < start / 2
        short = jnp.log1p(jnp.where(close, end - start, 0) / start)
        return jnp.where(close, short, self.log_stretch(end) - jnp.log(start))

    def log_stretch(self, value: Array) -> Array:
        """The log of the derivative of a value by its point."""
        tiny = jnp.finfo(jnp.result_type(float)).tiny
        return jnp.log(jnp.maximum(value, tiny) if self.scale is None else self.scale)


class _End(NamedTuple):
    """A bound as a value and as a point of the peak, with the peak's ``Tails`` there."""

    finite: Array
    value: Array
    point: Array
    beyond: Array
    behind: Array
    hazard: Array


@dataclasses.dataclass(frozen=True)
class _Cut:
    """A peak between two bounds. ``side`` leads from the one nearer to the mode to the other.

    Attributes:
        gap: ``log S(near) - log S(far)``, which is the integral of the hazard between them.
    """

    peak: unimodal.Peak
    axis: _Axis
    side: Any
    near: _End
    far: _End
    gap: Array

    @classmethod
    def of(cls, law: Any) -> "_Cut":
        base = law.base_dist
        peak = next(make(base) for kind, make in _PEAKS.items() if isinstance(base, kind))
        gamma = isinstance(base, dist.Gamma)
        axis = _Axis(base.concentration / base.rate) if gamma else _Axis(base.loc, base.scale)
        low, high = _bounds(law)
        low = jnp.where(low > 0, low, -jnp.inf) if gamma else low
        reaches = [
            jnp.where(jnp.isinf(bound), jnp.inf, abs(axis.distance(axis.origin, bound)))
            for bound in (low, high)
        ]
        two = hasattr(law, "low") and hasattr(law, "high")
        side = jnp.where(reaches[0] <= reaches[1], 1, -1) if two else 2 * hasattr(law, "low") - 1

        def end(bound: Array, reach: Array, beyond: float, behind: float) -> _End:
            # Users write a huge number for no bound, and its square would overflow.
            finite = ~(reach > jnp.finfo(reach.dtype).max ** 0.45)
            value = jnp.where(finite, bound, axis.origin)
            point = axis.distance(axis.origin, value)
            tails = peak.tails(point, side)
            masses = (
                jnp.where(finite, tails.beyond, beyond),
                jnp.where(finite, tails.behind, behind),
            )
            return _End(finite, value, point, *masses, tails.hazard)

        near = end(jnp.where(side > 0, low, high), jnp.minimum(*reaches), 0.0, _NOTHING)
        if not two:
            far = near._replace(finite=jnp.bool_(False), behind=jnp.zeros(()))
            return cls(peak, axis, side, near, far, jnp.asarray(-_NOTHING))
        far = end(jnp.where(side > 0, high, low), jnp.maximum(*reaches), _NOTHING, 0.0)
        span = axis.distance(near.value, far.value)
        hazard, narrow = _mean_log_hazard(peak, near, span, side)
        gap = jnp.where(narrow, side * span * jnp.exp(hazard), near.beyond - far.beyond)
        return cls(peak, axis, side, near, far, jnp.where(far.finite, gap, -_NOTHING))

    def step(self, end: _End, integral: Array, way: Array) -> tuple[Array, Array]:
        """The step from a bound over which the hazard has this integral, and if it is short."""
        log_integral = jnp.log(jnp.maximum(integral, jnp.finfo(integral.dtype).tiny ** 0.9))

        def step_at(log_hazard: Array) -> Array:
            return way * jnp.exp(jnp.minimum(log_integral - log_hazard, jnp.log1p(abs(end.point))))

        hazard, short = _mean_log_hazard(self.peak, end, step_at(end.hazard), self.side)
        return step_at(hazard), short


def _mean_log_hazard(peak: unimodal.Peak, end: _End, step: Array, side: Any) -> tuple[Array, Array]:
    """By the midpoint rule, and whether that errs less than a difference of rounded tails."""
    middle = peak.tails(end.point + step / 2, side).hazard
    change = jnp.maximum(abs(middle - end.hazard), abs(step) / (1 + abs(end.point)))
    return middle, end.finite & (change < jnp.finfo(middle.dtype).eps ** (1 / 3))


def _bounds(law: Any) -> tuple[Array, Array]:
    low, high = getattr(law, "low", -jnp.inf), getattr(law, "high", jnp.inf)
    return jnp.asarray(low, float), jnp.asarray(high, float)
