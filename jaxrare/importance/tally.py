"""What a round of independent draws has gathered, in memory that follows the batch."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.importance.mixture import Points
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree

# A weight is cut off at this log, so that its square is a float. The error is then infinite.
_HEAVIEST = 30.0


@pytree
class Lanes:
    """For each lane, the sum of its draws' weights, and one of them picked by weight.

    The picked point with the lane's whole sum is again a weighted draw of the target.

    Attributes:
        totals: In units of ``exp(log_scale)``.
        controls: The sums of a control variate, whose mean is zero.
    """

    totals: Float[Array, " lanes"]
    log_scale: Array
    points: Points
    scores: Float[Array, " lanes"]
    controls: Float[Array, " lanes"] | None

    @classmethod
    def empty(cls, inputs: int, lanes: int, controlled: bool) -> "Lanes":
        """Before any draw."""
        zeros, points = jnp.zeros(lanes), jnp.zeros((inputs, lanes))
        return cls(
            zeros, jnp.asarray(-jnp.inf, float), points, zeros, zeros if controlled else None
        )

    @property
    def controlled_mean(self) -> Array:
        """The mean total, less what a regression on the controls puts down to chance.

        See Owen and Zhou, "Safe and effective importance sampling".
        """
        mean = self.totals.mean()
        if self.controls is None:
            return mean
        offsets = self.controls - self.controls.mean()
        products, squares = sums((self.totals - mean) * offsets, offsets**2)
        return mean - products / jnp.maximum(squares, 1e-30) * self.controls.mean()

    def add(
        self, points: Points, scores: Array, log_weights: Array, uniforms: Array, controls: Any
    ) -> "Lanes":
        """One more draw for each lane."""
        log_scale = jnp.maximum(self.log_scale, log_weights.max())
        weights = _in_units(log_weights, log_scale)
        totals = self.totals * _in_units(self.log_scale, log_scale) + weights
        new = (weights > 0) & (uniforms * totals <= weights)
        return Lanes(
            totals,
            log_scale,
            jnp.where(new, points, self.points),
            jnp.where(new, scores, self.scores),
            None if controls is None else self.controls + controls,
        )


@pytree
class LevelSums:
    """The weights of the draws beyond each of some levels, in units of ``exp(log_scale)``.

    Attributes:
        squares: The sums of squares that go with ``at_or_beyond``.
    """

    levels: Float[Array, " levels"]
    log_scale: Array
    beyond: Float[Array, " levels"]
    at_or_beyond: Float[Array, " levels"]
    squares: Float[Array, " levels"]

    @classmethod
    def empty(cls, levels: Array, log_scale: Array) -> "LevelSums":
        """Before any draw."""
        return cls(levels, log_scale, *jnp.zeros((3, len(levels))))

    def add(self, scores: Array, log_ratios: Array) -> "LevelSums":
        """Add draws, given the logs of the normal density over the proposal's."""
        logs = log_ratios - self.log_scale
        weights = jnp.exp(jnp.minimum(logs, _HEAVIEST))
        reached = jnp.where(scores >= self.levels[:, None], weights, 0)
        beyond, at_or_beyond, squares = sums(
            jnp.where(scores > self.levels[:, None], weights, 0),
            reached,
            jnp.where((logs > _HEAVIEST) & (reached > 0), jnp.inf, reached**2),
        )
        return LevelSums(
            self.levels,
            self.log_scale,
            self.beyond + beyond,
            self.at_or_beyond + at_or_beyond,
            self.squares + squares,
        )


def _in_units(logs: Array, log_unit: Array) -> Array:
    """``exp(logs - log_unit)``, and zero for a log of minus infinity whatever the unit."""
    return jnp.where(logs > -jnp.inf, jnp.exp(logs - log_unit), 0)
