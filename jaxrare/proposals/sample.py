"""Weighted points from the law that a proposal should resemble, and what they predict of it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree
from jaxrare.proposals.mixture import Points, log_normal

# Draws whose weight is over this many times the mean are too rare to show in a small round.
LARGE_RATIO = 3000.0
# Relatives have drifted apart, so a family is worth a few independent points.
_POINTS_A_FAMILY = 4


@pytree
class Sample:
    """Points of the target: the normal law times the integrand, such as an event's indicator.

    Attributes:
        weights: They sum to one, or to zero if nothing was found.
        log_total: The log of the target's mass, as these points' source estimated it.
        log_target: The log of the target's density at each point, before dividing by the mass.
        family_weights: The share of the sample that moves with each point: its weight if the points
            are independent, and more if it has relatives. ``1 / sum(weights * family_weights)`` is
            Kish's effective size.
        held: The points that no fit may use. They share no ancestor with the others.
    """

    points: Points
    weights: Float[Array, " points"]
    log_total: Array
    log_target: Float[Array, " points"]
    family_weights: Float[Array, " points"]
    held: Bool[Array, " points"]

    @property
    def size(self) -> Array:
        """The effective number of independent points."""
        square = jnp.sum(self.weights * self.family_weights)
        return jnp.where(square > 0, 1 / square, 0)

    @classmethod
    def of(
        cls,
        points: Points,
        log_weights: Array,
        log_values: Array,
        held: Array,
        families: Any = np.inf,
    ) -> "Sample":
        """From weights that sum to the mass, the integrand there, and the number of families."""
        log_total = jax.nn.logsumexp(log_weights)
        weights = jnp.where(log_weights > -jnp.inf, jnp.exp(log_weights - log_total), 0)
        shares = jnp.maximum(weights, 1 / (_POINTS_A_FAMILY * jnp.maximum(families, 1)))
        return cls(points, weights, log_total, log_normal(points) + log_values, shares, held)

    @classmethod
    def pooled(cls, samples: Sequence["Sample"]) -> "Sample":
        """Several as one, each by its mass and the root of its size.

        So a mode that only one of them found keeps its weight.
        """
        logs, sizes = (
            jnp.stack(x) for x in zip(*((s.log_total, s.size) for s in samples), strict=True)
        )
        parts = jnp.nan_to_num(jax.nn.softmax(logs + jnp.log(sizes) / 2))
        pairs = list(zip(parts, samples, strict=True))
        return Sample(
            jnp.hstack([sample.points for sample in samples]),
            jnp.hstack([part * sample.weights for part, sample in pairs]),
            jax.nn.logsumexp(logs + jnp.log(trust(logs, sizes))),
            jnp.hstack([sample.log_target for sample in samples]),
            jnp.hstack([part * sample.family_weights for part, sample in pairs]),
            jnp.hstack([sample.held for sample in samples]),
        )

    def second_moment(self, log_density: Array) -> Array:
        """That of a draw's weight over its mean, from a proposal's density at these points.

        It is the mean of ``r``, the target's density over the proposal's, in the half that has
        the larger. The walks answer for an ``r`` beyond ``LARGE_RATIO``.
        """
        log_ratios = jnp.where(self.weights > 0, self.log_target - self.log_total - log_density, 0)
        ratios = jnp.exp(jnp.fmin(log_ratios, np.log(LARGE_RATIO)))
        weights = self.weights * jnp.stack([self.held, ~self.held])
        moments, totals = sums(weights * ratios, weights)
        return jnp.nan_to_num(jnp.nanmax(moments / totals), nan=LARGE_RATIO)

    def halves(self, number: int, shift: Array) -> "Sample":
        """``number`` points to fit on, then as many held out. Each half's weights sum to one.

        Points are picked by the root of their weight, which keeps those of faint modes.
        """
        roots = jnp.sqrt(self.weights) * jnp.stack([~self.held, self.held])
        # Whole numbers add up in any order, so no point of zero weight is ever picked.
        unit = 2**30 / jnp.maximum(sums(roots)[0], 1e-9)[:, None]
        totals = jnp.cumsum((roots * unit).astype(jnp.int32), axis=1)
        marks = ((jnp.arange(number) + shift * 0.999) / number * totals[:, -1:]).astype(jnp.int32)
        picks = jax.vmap(partial(jnp.searchsorted, side="right"))(totals, marks)
        picks = jnp.minimum(picks, len(self.weights) - 1)
        weights = jnp.sqrt(self.weights[picks]) * (totals[:, -1:] > 0)
        weights /= jnp.maximum(sums(weights)[0], 1e-30)[:, None]
        picks, weights = picks.ravel(), weights.ravel()
        family_weights = jnp.maximum(2 * self.family_weights[picks], weights)
        return Sample(
            self.points[:, picks],
            weights,
            self.log_total,
            self.log_target[picks],
            family_weights,
            jnp.arange(2 * number) >= number,
        )


def trust(log_totals: Array, sizes: Array) -> Array:
    """The weights with which to average estimates of one mass, from their effective sizes.

    They are in inverse proportion to the squared errors. An estimate that misses a part is too low
    and never too high, so its bias is what it lacks of a value that another is sure of. Further
    rows of ``log_totals`` are parts of the mass, and the one that it lacks most of decides.
    """
    logs = jnp.atleast_2d(log_totals)
    sure = jnp.max(logs + jnp.log(jnp.maximum(1 - 3 / jnp.sqrt(sizes), 0)), axis=1, keepdims=True)
    lacks = -jnp.expm1(jnp.fmin(logs - sure, 0).min(0))
    precisions = jnp.where(logs[0] > -jnp.inf, 1 / (1 / sizes + lacks**2), 0)
    return jnp.nan_to_num(precisions / precisions.sum())
