"""Weighted points from the law that a proposal should resemble, and what they predict of it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.importance.mixture import Points
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree

# Draws whose weight is over this many times the mean are too rare to show in a small round.
LARGE_RATIO = 3000.0
_CAPS = np.geomspace(1e1, 1e12, 23, dtype=np.float32)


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

    def beside(self, other: "Sample") -> "Sample":
        """Both samples as one, each trusted by its size.

        Each keeps its own mass, so a mode that only one of them found keeps its weight. With
        equal trust, a thin mode behind a jump has twice the cost.
        """
        trust = jnp.clip(self.size / jnp.maximum(self.size + other.size, 1e-9), 0.2, 0.8)
        trust = jnp.where(other.size > 0, trust * (self.size > 0), 1)
        logs = jnp.log(trust) + self.log_total, jnp.log1p(-trust) + other.log_total
        log_total = jnp.logaddexp(*logs)
        first, second = (jnp.nan_to_num(jnp.exp(log - log_total)) for log in logs)
        return Sample(
            jnp.concatenate([self.points, other.points], axis=1),
            jnp.append(first * self.weights, second * other.weights),
            log_total,
            jnp.append(self.log_target, other.log_target),
            jnp.append(first * self.family_weights, second * other.family_weights),
            jnp.append(self.held, other.held),
        )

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


@pytree
class Forecast:
    """What points that a proposal was not fitted to say about its draws.

    Let ``r`` be the target's density over the proposal's. The relative variance of one draw is the
    mean of ``r`` over the target, less one. Where ``r`` is huge, no draw will land: that part of
    the target is no variance but a bias. So for each of several caps on ``r``, this holds the
    ``variances`` with ``r`` capped, and the shares of the target ``beyond`` the cap.
    """

    variances: Float[Array, " caps"]
    beyond: Float[Array, " caps"]

    @classmethod
    def of(cls, log_ratios: Array, weights: Array) -> "Forecast":
        """From the log of ``r`` at points of the target, and their weights."""
        ratios = jnp.where(weights > 0, jnp.exp(jnp.minimum(log_ratios, 40)), 0)
        capped, beyond = sums(
            weights * jnp.minimum(ratios, _CAPS[:, None]), weights * (ratios > _CAPS[:, None])
        )
        return cls(jnp.maximum(capped - 1, 0), beyond)

    @classmethod
    def unknown(cls) -> "Forecast":
        """Before any check."""
        return cls(jnp.full(len(_CAPS), jnp.inf, float), jnp.ones(len(_CAPS)))

    @property
    def unreached(self) -> Array:
        """The share of the target whose draws are too rare to show in a round."""
        return self.beyond[np.searchsorted(_CAPS, LARGE_RATIO)]

    def error(self, draws: Array) -> Array:
        """The relative root mean square error of so many draws, at the best cap.

        The bias counts twice, since it is measured on few points.
        """
        return jnp.sqrt(jnp.min(self.variances / draws + (2 * self.beyond) ** 2))
