"""The part of a posterior's proposal that draws each input by itself, from a histogram.

Normal laws need a component for every combination of the inputs' modes, and fit a peak badly where
it leans on the edge of its prior. Where such inputs are independent, this law has all of that.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.models.probe import Points
from jaxrare.primitives import noise
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree

# A power of two, for the binary search.
_BINS = 64
# Narrower bins would be a few floats wide.
_NARROWEST = 1e-5


@pytree
class Histograms:
    """Bins of equal chance. The law is even in each, and exponential in the first and the last.

    Attributes:
        starts: Each bin's lower edge, or for the first bin its upper one.
        widths: For the first and the last bin, the mean distance from the edge.
        share: The part of a proposal's draws that goes to this law.
    """

    starts: Float[Array, "inputs bins"]
    widths: Float[Array, "inputs bins"]
    share: Array

    @classmethod
    def unused(cls, inputs: int) -> "Histograms":
        """With no share."""
        return cls(jnp.zeros((inputs, _BINS)), jnp.zeros((inputs, _BINS)), jnp.zeros(()))

    @classmethod
    def of(cls, points: Points, weights: Array) -> "Histograms":
        """From points whose weights sum to one, with no share yet."""
        order = jnp.argsort(points, axis=1)
        ranked, below = jnp.take_along_axis(points, order, 1), jnp.cumsum(weights[order], axis=1)
        (places,) = sums(below[:, None] < np.arange(1, _BINS)[:, None] / _BINS)
        edges = jnp.take_along_axis(ranked, places.clip(max=len(weights) - 1), 1)
        gaps = jnp.maximum(jnp.diff(edges, axis=1), _NARROWEST)
        edges = jnp.cumsum(jnp.hstack([edges[:, :1], gaps]), axis=1)
        beyond = jnp.stack([edges[:, :1] - points, points - edges[:, -1:]]).clip(min=0)
        # Tails twice as long as the points' keep the variance finite.
        low, high = jnp.maximum(2 * _BINS * sums(weights * beyond)[0], _NARROWEST)[..., None]
        widths = jnp.hstack([low, jnp.diff(edges, axis=1), high])
        return cls(jnp.hstack([edges[:, :1], edges]), widths, jnp.zeros(()))

    def draw(self, key: Array, number: int) -> Points:
        """Independent points."""
        choice, place = noise.uniform(key, (2, len(self.starts), number), stream=2)
        bins = jnp.minimum((choice * _BINS).astype(jnp.int32), _BINS - 1)
        place = jnp.select([bins == 0, bins == _BINS - 1], [jnp.log(place), -jnp.log(place)], place)
        starts, widths = self._of_bins(bins)
        return starts + place * widths

    def log_density(self, points: Points) -> Array:
        """Less the constant of the standard normal."""
        bins = jnp.zeros(points.shape, jnp.int32)
        for bit in reversed(range((_BINS - 1).bit_length())):
            higher = bins + (1 << bit)
            bins = jnp.where(points >= _at(self.starts, higher), higher, bins)
        starts, widths = self._of_bins(bins)
        falls = jnp.where((bins == 0) | (bins == _BINS - 1), abs(points - starts) / widths, 0)
        return -sums(falls + jnp.log(widths * (_BINS / math.sqrt(math.tau))), axis=0)[0]

    def _of_bins(self, bins: Array) -> tuple[Array, Array]:
        return _at(self.starts, bins), _at(self.widths, bins)


def _at(table: Array, bins: Array) -> Array:
    """A flat index leaves XLA no large array of row numbers to fold while it compiles."""
    rows = _BINS * np.arange(len(table), dtype=np.int32)[:, None]
    return table.ravel().at[rows + bins].get(mode="promise_in_bounds")
