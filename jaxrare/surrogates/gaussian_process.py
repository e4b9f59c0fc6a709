"""A Gaussian process for the score over the standard normals. It needs float64.

The score is warped by ``asinh((s - shift) / width)``, which ranges from no change to a logarithm.
The kernel is a sum: a constant, linear and square terms, a Matérn 5/2 with a length for each input,
and one more along two directions that are learnt. That last one is what serves in many inputs.
The warp and the kernel maximise the marginal likelihood together (Snelson, Rasmussen and
Ghahramani, "Warped Gaussian processes").
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy import linalg
from jaxtyping import Array, Float
from scipy import optimize

from jaxrare.primitives.pytrees import pytree
from jaxrare.runtime.pieces import QUICK

_DIRECTIONS, _ITERATIONS = 2, 40
# Normals are divided by this, so that the calls lie at distances of about one.
_UNIT = 4.0


@pytree
class Kernel:
    """All that is fitted.

    Attributes:
        log_sizes: The deviations of the linear, square and two Matérn terms, and of the noise.
        log_rates: One over the length for each input.
    """

    log_sizes: Float[Array, " 5"]
    log_rates: Float[Array, " inputs"]
    directions: Float[Array, "inputs directions"]
    shift: Array
    log_width: Array

    def between(self, left: Array, right: Array) -> Float[Array, "left right"]:
        """The prior covariance, without the noise."""
        left, right, sizes = left / _UNIT, right / _UNIT, jnp.exp(2 * self.log_sizes)
        rates = jnp.exp(self.log_rates)
        terms = [jnp.hstack([x * sizes[0] ** 0.5, x**2 * sizes[1] ** 0.5]) for x in (left, right)]
        return (
            4.0
            + terms[0] @ terms[1].T
            + sizes[2] * _matern(left * rates, right * rates)
            + sizes[3] * _matern(left @ self.directions, right @ self.directions)
        )

    def variances(self, points: Array) -> Array:
        """The diagonal of the same."""
        squares, sizes = (points / _UNIT) ** 2, jnp.exp(2 * self.log_sizes)
        return 4.0 + (sizes[0] * squares + sizes[1] * squares**2).sum(-1) + sizes[2] + sizes[3]

    def warped(self, values: Array) -> Array:
        """Standardised scores as the process models them."""
        width = jnp.exp(self.log_width)
        ends = jnp.arcsinh((jnp.array([-1, 0, 1]) - self.shift) / width)
        return 2 * (jnp.arcsinh((values - self.shift) / width) - ends[1]) / (ends[2] - ends[0])

    def unwarped(self, values: Array) -> Array:
        """The inverse."""
        width = jnp.exp(self.log_width)
        ends = jnp.arcsinh((jnp.array([-1, 0, 1]) - self.shift) / width)
        return self.shift + width * jnp.sinh(values * (ends[2] - ends[0]) / 2 + ends[1])


@pytree
class Process:
    """A kernel conditioned on calls. Rows beyond those in use have no effect.

    Attributes:
        centre: The scores' median, and ``scale`` their spread.
        whitener: The inverse of the Cholesky factor of the calls' covariance.
        weights: That covariance's inverse times the warped scores.
    """

    kernel: Kernel
    points: Float[Array, "capacity inputs"]
    centre: Any
    scale: Any
    whitener: Float[Array, "capacity capacity"]
    weights: Float[Array, " capacity"]

    def warped(self, scores: Any) -> Array:
        """Scores in the units of ``predict``."""
        return self.kernel.warped((scores - self.centre) / self.scale)

    def unwarped(self, values: Any) -> Array:
        """The inverse."""
        return self.centre + self.scale * self.kernel.unwarped(values)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the deviation of the warped score."""
        cross = self.kernel.between(points, self.points)
        left = self.kernel.variances(points) - ((cross @ self.whitener.T) ** 2).sum(1)
        noise = jnp.exp(2 * self.kernel.log_sizes[4])
        return cross @ self.weights, jnp.sqrt(jnp.maximum(left, 0) + noise)

    def covariance(self, points: Array) -> Array:
        """That of the warped scores, without the noise."""
        white = self.kernel.between(points, self.points) @ self.whitener.T
        return self.kernel.between(points, points) - white @ white.T

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """On the host, each call's residual when it is predicted from the others, and deviation."""
        precisions = np.maximum(np.square(self.whitener).sum(0), 1e-300)
        return np.asarray(self.weights) / precisions, precisions**-0.5


def fit(
    points: np.ndarray, scores: np.ndarray, capacity: int, earlier: Process | None, afresh: bool
) -> Process:
    """Fit from the earlier kernel and, if ``afresh``, from a new one too. Scores must be finite."""
    centre = np.median(scores)
    scale = np.quantile(abs(scores - centre), 0.75) or np.ptp(scores) or 1.0
    values, spare = (scores - centre) / scale, capacity - len(scores)
    used = np.arange(capacity) < len(scores)
    data: Any = np.pad(points, [(0, spare), (0, 0)]), np.pad(values, (0, spare)), used
    starts = [] if earlier is None else [_restated(earlier, centre, scale)]
    if afresh or not starts:
        starts.append(_first_kernel(points, values))
    sizes = np.cumsum([np.size(leaf) for leaf in jax.tree.leaves(starts[0])])
    bounds = [(-9, 4)] * sizes[0] + [(-6, 3)] * (sizes[1] - sizes[0])
    bounds += [(-20, 20)] * (sizes[3] - sizes[1]) + [(-4, 4)]

    def kernel_of(numbers: np.ndarray) -> Kernel:
        parts: Any = np.split(numbers, sizes[:-1])
        log_sizes, log_rates, directions, shift, log_width = parts
        directions = directions.reshape(-1, _DIRECTIONS)
        return Kernel(log_sizes, log_rates, directions, shift[0], log_width[0])

    def loss(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, *_ = _assess(kernel_of(numbers), *data)
        return (float(value), np.asarray(gradient)) if np.isfinite(value) else (1e9, 0 * numbers)

    ends = [
        optimize.minimize(
            loss,
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(start)]),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": _ITERATIONS * (1 if earlier and start is starts[0] else 2)},
        )
        for start in starts
    ]
    kernel = kernel_of(min(ends, key=lambda end: end.fun).x)
    return Process(kernel, data[0], centre, np.float64(scale), *_assess(kernel, *data)[2:])


def _restated(process: Process, centre: float, scale: float) -> Kernel:
    """Its kernel, with the same warp of scores that are standardised anew.

    A warp near a logarithm bends just below the least score. Left as it was, that bend could land
    among the scores, and the fit would not recover.
    """
    kernel = process.kernel
    shift = (process.centre + process.scale * kernel.shift - centre) / scale
    return replace(kernel, shift=shift, log_width=kernel.log_width + np.log(process.scale / scale))


def _matern(left: Array, right: Array) -> Array:
    squares = (left**2).sum(1)[:, None] + (right**2).sum(1) - 2 * left @ right.T
    gaps = jnp.sqrt(5 * jnp.maximum(squares, 1e-20))
    return (1 + gaps + gaps**2 / 3) * jnp.exp(-gaps)


def _first_kernel(points: np.ndarray, values: np.ndarray) -> Kernel:
    """The directions start along the best plane, and where what it leaves curves most.

    That is Li's principal Hessian direction.
    """
    inputs, values = points.shape[1], np.arcsinh(values)
    design = np.column_stack([points, np.ones(len(points)), (points**2).sum(1)])
    numbers = np.linalg.lstsq(design, values)[0]
    curvatures, axes = np.linalg.eigh(points.T * (values - design @ numbers) @ points)
    slope = numbers[:inputs] / (np.linalg.norm(numbers[:inputs]) + 1e-12)
    directions = np.column_stack([slope, axes[:, abs(curvatures).argmax()]])
    rates = np.full(inputs, -0.5 * np.log(inputs))
    numbers = np.log([0.5, 0.1, 0.3, 1.0, 0.01]), rates, directions, 0.0, 1.0
    return Kernel(*numbers)  # type: ignore[arg-type]


@jax.jit(compiler_options=QUICK)
def _assess(kernel: Kernel, points: Array, values: Array, used: Array) -> tuple[Array, ...]:
    """Minus the log of the marginal posterior and its gradient; the whitener and the weights."""

    def parts(kernel: Kernel) -> tuple[Array, Array, Array]:
        covariance = jnp.where(used & used[:, None], kernel.between(points, points), 0)
        covariance += jnp.diag(jnp.where(used, jnp.exp(2 * kernel.log_sizes[4]), 1))
        warped, slopes = jax.jvp(kernel.warped, (values,), (jnp.ones_like(values),))
        # Few calls say little about each length, so the lengths are drawn together.
        penalty = ((kernel.log_rates - kernel.log_rates.mean()) ** 2).sum() / 4
        penalty += (kernel.directions**2).sum() / 8
        return covariance, warped * used, penalty - (used * jnp.log(slopes)).sum()

    (covariance, warped, rest), pull_back = jax.vjp(parts, kernel)
    factor = jnp.linalg.cholesky(covariance)
    whitener = linalg.solve_triangular(factor, jnp.eye(len(used)), lower=True) * used
    inverse = whitener.T @ whitener
    weights = inverse @ warped
    value = weights @ warped / 2 + jnp.log(jnp.diag(factor)).sum() + rest
    (gradient,) = pull_back(((inverse - jnp.outer(weights, weights)) / 2, weights, jnp.ones(())))
    return value, ravel_pytree(gradient)[0], whitener, weights
