"""What the variance of a truncated mean depends on: the score as a function of depth.

With survival sequence ``beta`` the variance is ``V(N) + sum_{i >= 1} q_i (1 / beta_i - 1)``
(Walter, "Point process-based Monte Carlo estimation"). A profile gives ``V`` and the ``q_i``.
"""

import math
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

from jaxrare.primitives.pytrees import pytree
from jaxrare.results.curve import TailCurve
from jaxrare.walks.closed_forms import truncated_walks

_CELLS, _DEEPEST = 400, 200.0


class Profile(Protocol):
    """The score ``x(t)`` at depth ``t = -log P[X > x]``."""

    @property
    def slope(self) -> Any:
        """The limit of ``log x'(t) / t``: one over the tail index, or negative if bounded."""

    def variance(self, walks: Array) -> Array:
        """``V(N)``, the variance of the ideal estimator."""

    def log_terms(self, walks: Array, rounds: Array) -> Array:
        """``log q_i`` for rounds from 1 on."""

    def log_rest(self, walks: Array, last: int, rate: Any) -> Array:
        """The log of the sum of ``q_i exp(rate (i - last))`` over ``i > last``."""


def decay(walks: Array, slope: Any) -> Array:
    """The rate at which the ``q_i`` end up falling. A truncation must fall more slowly."""
    return jnp.log1p(-2 * slope / walks) - 2 * jnp.log1p(-1 / walks)


@pytree
class ClosedForm:
    """``x'(t) = scale exp(slope t)``, for which the ``q_i`` are geometric."""

    slope: Any
    scale: Any

    def variance(self, walks: Array) -> Array:
        """``V(N)``."""
        return (self.scale / (1 - self.slope)) ** 2 / (2 * walks * (1 - self.slope) - 1)

    def log_terms(self, walks: Array, rounds: Any) -> Array:
        """``log q_i``."""
        first = 2 * self.scale**2 / ((1 - self.slope) * (walks - 2 * self.slope))
        return jnp.log(first) - rounds * decay(walks, self.slope)

    def log_rest(self, walks: Array, last: int, rate: Any) -> Array:
        """A geometric series."""
        return self.log_terms(walks, last) - jnp.log(jnp.expm1(decay(walks, self.slope) - rate))


@pytree
class Measured:
    """A pilot's curve with a fitted tail, on cells of depth.

    Attributes:
        log_weights: ``log(2 w G)``, where ``w`` is the cell's part of the mean and ``G`` the part
            beyond its middle.
    """

    slope: Any
    depths: Float[Array, " cells"]
    log_weights: Float[Array, " cells"]

    def variance(self, walks: Array) -> Array:
        """``V(N) = sum 2 w G (exp(t / N) - 1)``."""
        spans = self.depths / walks
        return jnp.sum(jnp.exp(self.log_weights + spans) * -jnp.expm1(-spans))

    def log_terms(self, walks: Array, rounds: Array) -> Array:
        """Each cell adds a Poisson probability in the number of rounds."""
        means = (walks - 1) ** 2 / walks * self.depths
        poisson = rounds[:, None] * jnp.log(means) - means - special.gammaln(rounds + 1.0)[:, None]
        return special.logsumexp(self.log_weights + self.depths / walks + poisson, axis=1)

    def log_rest(self, walks: Array, last: int, rate: Any) -> Array:
        """Each cell adds a Poisson tail."""
        means = (walks - 1) ** 2 / walks * self.depths * jnp.exp(rate)
        tails = jnp.log(special.gammainc(last + 1.0, means).clip(min=1e-30))
        growth = self.depths / truncated_walks(walks, rate)
        return special.logsumexp(self.log_weights + growth + tails) - rate * last


def pareto(shape: float) -> ClosedForm:
    """The profile of ``P[X > x] = x ** -shape``."""
    if not shape > 1:
        raise ValueError(f"shape must exceed 1, or the mean is infinite; got {shape!r}.")
    return ClosedForm(1 / shape, 1 / shape)


def exponential() -> ClosedForm:
    """The profile of Exp(1)."""
    return ClosedForm(0.0, 1.0)


def uniform() -> ClosedForm:
    """The profile of U(0, 1)."""
    return ClosedForm(-1.0, 1.0)


def measured(curve: TailCurve) -> Measured:
    """A profile from a pilot's tail curve.

    The curve is continued with the slope of its second half. Cut off where the pilot ended, it
    would make truncations with infinite variance look good.
    """
    depths = -np.stack([curve.log_at_or_beyond, curve.log_beyond], axis=1).ravel()
    levels = np.repeat(curve.levels, 2)[np.isfinite(depths)]
    depths = np.maximum.accumulate(depths[np.isfinite(depths)])
    if not len(levels) or levels[0] == levels[-1]:
        raise ValueError("The pilot saw a constant score, so there is no variance to tune.")
    end = depths[-1]
    earlier, later = np.diff(np.interp(np.array([0.5, 0.75, 1.0]) * end, depths, levels))
    slope = 4 * math.log(later / earlier) / end if min(earlier, later) > 0 else -1.0
    if slope >= 0.95:
        raise ValueError(
            f"The pilot puts the tail index at {1 / slope:.2f}, so the mean looks infinite and "
            "there is nothing to tune."
        )
    edges = _DEEPEST * np.linspace(0, 1, _CELLS + 1) ** 2
    beyond = np.maximum(edges - end, 0)
    extension = later * _growth(slope, beyond) / -_growth(slope, -end / 4)
    rises = np.diff(np.interp(edges, depths, levels)) + np.diff(extension)
    middles = (edges[1:] + edges[:-1]) / 2
    parts = rises * np.exp(-middles)
    rest = np.cumsum(parts[::-1])[::-1] - parts / 2
    log_weights = np.log(np.maximum(2 * parts * rest, 1e-300))
    return Measured(max(slope, -1.0), jnp.asarray(middles), jnp.asarray(log_weights))


def _growth(slope: float, depth: Any) -> Any:
    return np.expm1(slope * depth) / slope if slope else depth
