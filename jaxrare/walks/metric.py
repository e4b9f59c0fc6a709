"""A normal law that is fitted to points and to the gradients of a log density there.

Its covariance ``S`` solves ``S G S = X``, with ``X`` that of the points and ``G`` that of the
gradients. That minimises Fisher's divergence (Seyboldt, Carlson and Carpenter, "Preconditioning
Hamiltonian Monte Carlo by minimizing Fisher divergence"). The noise of the two cancels, so a normal
target is found exactly from hardly more points than it has inputs.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxrare.models.probe import Points
from jaxrare.primitives.pytrees import choose, pytree

_product = partial(jnp.matmul, precision="highest")
# The axes hold about this many numbers. There are never fewer than the second, if inputs allow.
_NUMBERS, _LEAST_RANK = 2**14, 32
# A gradient counts for at most so many typical ones, or the neck of a funnel would decide the fit.
_STEEPEST, _RIDGE = 4.0, 1e-6


@pytree
class Metric:
    """Each input has its own spread, and in those units some ``axes`` have other ``scales``."""

    mean: Float[Array, " inputs"]
    spreads: Float[Array, " inputs"]
    axes: Float[Array, "rank inputs"]
    scales: Float[Array, " rank"]

    @classmethod
    def standard(cls, inputs: int, points: int) -> "Metric":
        """The standard normal law, with as many axes as so many points can tell."""
        rank = min(inputs, max(_NUMBERS // inputs, _LEAST_RANK), points // 4)
        # Cosines are orthonormal, and lean on every input.
        waves = np.cos(np.outer(np.arange(rank) + 0.5, np.arange(inputs) + 0.5) * np.pi / inputs)
        axes = jnp.asarray(waves * (2 / inputs) ** 0.5, float)
        return cls(jnp.zeros(inputs), jnp.ones(inputs), axes, jnp.ones(rank))

    def coloured(self, normals: Points) -> Points:
        """Standard normals, as offsets from the mean."""
        return self.spreads[:, None] * self._stretched(normals, 1)

    def whitened(self, offsets: Points) -> Points:
        """The inverse of ``coloured``."""
        return self._stretched(offsets / self.spreads[:, None], -1)

    def times(self, gradients: Points) -> Points:
        """The covariance times each gradient."""
        return self.spreads[:, None] * self._stretched(self.spreads[:, None] * gradients, 2)

    def refitted(self, points: Points, gradients: Points, weights: Array) -> tuple["Metric", Array]:
        """A better one, and the points' widest spread in its units.

        The spreads are corrected first. The axes then turn towards the directions in which
        offsets and gradients do not cancel, by two steps of subspace iteration.
        """
        mean = _product(points, weights)
        offsets = points - mean[:, None]
        slopes = jnp.where(weights > 0, gradients, 0)
        steepness = jnp.sum(self._pulled(slopes) ** 2, axis=0) + _RIDGE
        weights *= jnp.minimum(_STEEPEST * jnp.exp(weights @ jnp.log(steepness)) / steepness, 1)
        roots = jnp.sqrt(weights / weights.sum())
        offsets, slopes = (roots * (x - _product(x, roots**2)[:, None]) for x in (offsets, slopes))

        wide, steep = (jnp.sum(x**2, 1) for x in (self.whitened(offsets), self._pulled(slopes)))
        spreads = self.spreads * (wide / steep) ** 0.25
        offsets, slopes, axes = offsets / spreads[:, None], slopes * spreads[:, None], self.axes
        for _ in range(2 * (len(axes) < len(points))):
            misfits = offsets + slopes
            turned = _product(misfits, _product(axes, misfits).T) + _RIDGE * axes.T
            axes = jnp.linalg.qr(turned)[0].T
        along, across = _product(axes, offsets), _product(axes, slopes)
        variances, turn = jnp.linalg.eigh(_geometric_mean(_square(along), _square(across)))
        new = Metric(mean, spreads, _product(turn.T, axes), jnp.sqrt(variances))
        widths = jnp.append(jnp.sum(_product(turn.T, along) ** 2, 1) / variances, wide * steep)
        widths = jnp.append(widths[: len(axes)], jnp.sqrt(widths[len(axes) :]))
        usable = jnp.isfinite(jnp.log(new.scales).sum() + jnp.log(spreads).sum())
        new = choose(usable, new, replace(self, mean=mean))
        return new, jnp.where(usable, widths.max() ** 0.5, 1)

    def _pulled(self, gradients: Points) -> Points:
        """Gradients with respect to the whitened offsets."""
        return self._stretched(self.spreads[:, None] * gradients, 1)

    def _stretched(self, columns: Points, power: int) -> Points:
        along = self.scales[:, None] ** power * _product(self.axes, columns)
        if len(self.axes) == len(columns):
            return _product(self.axes.T, along)
        return columns + _product(self.axes.T, along * (1 - self.scales[:, None] ** -power))


def _square(columns: Array) -> Array:
    matrix = _product(columns, columns.T)
    return matrix + _RIDGE * jnp.diag(jnp.diag(matrix) + jnp.diag(matrix).mean())


def _geometric_mean(wide: Array, steep: Array) -> Array:
    """The positive ``S`` with ``S steep S = wide``."""
    factor = jnp.linalg.cholesky(steep)
    values, vectors = jnp.linalg.eigh(_product(factor.T, _product(wide, factor)))
    half = solve_triangular(factor.T, vectors * values.clip(_RIDGE) ** 0.25)
    return _product(half, half.T)
