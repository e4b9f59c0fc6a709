"""A Gaussian process for the score over the standard normals.

The score is warped by ``asinh((s - shift) / width)``, which ranges from no change to a logarithm.
The kernel is a sum: a constant, linear and square terms, a Matérn 5/2 with a length for each input,
and one more along two directions that are learnt. That last one is what serves in many inputs.
The warp and the kernel maximise the marginal likelihood together (Snelson, Rasmussen and
Ghahramani, "Warped Gaussian processes").

It is written in NumPy, since it needs float64 on any device and its matrices grow with each batch.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import optimize
from scipy.linalg import blas, lapack

from jaxrare.primitives.threads import one_thread

Rows = Float[np.ndarray, "points inputs"]

_DIRECTIONS, _CONSTANT = 2, 4.0
# The most evaluations of the likelihood from an earlier kernel. A new one gets twice as many.
_EVALUATIONS = 30
# Normals are divided by this, so that the calls lie at distances of about one.
_UNIT = 4.0
# Predictions are made for so many points at a time, which stay in the processor's cache.
_BLOCK = 256


@dataclasses.dataclass(frozen=True)
class Warp:
    """An increasing map of scores, which takes ``centre`` to 0 and ``centre ± scale`` 2 apart.

    Attributes:
        shift: Where it bends, and ``log_width`` over what range, in units of ``scale``.
    """

    centre: float
    scale: float
    shift: float = 0.0
    log_width: float = 1.0

    def __call__(self, scores: Any) -> Any:
        """Scores as the process models them."""
        low, middle, high = np.arcsinh(self._ends)
        return 2 * (np.arcsinh(self._reduced(scores)) - middle) / (high - low)

    def inverse(self, values: Any) -> Any:
        """The scores that have these warped values."""
        low, middle, high = np.arcsinh(self._ends)
        reduced = np.sinh(values * (high - low) / 2 + middle)
        return self.centre + self.scale * (self.shift + math.exp(self.log_width) * reduced)

    def restated(self, centre: float, scale: float) -> "Warp":
        """With the same bend, for scores that are standardised anew.

        A warp near a logarithm bends just below the least score. Left as it was, that bend could
        land among the scores, and the fit would not recover.
        """
        shift = (self.centre + self.scale * self.shift - centre) / scale
        return Warp(centre, scale, shift, self.log_width + math.log(self.scale / scale))

    def derivatives(self, scores: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Those of the warped scores in ``shift`` and ``log_width``; the log Jacobian, and its."""
        reduced = np.append(self._ends, self._reduced(scores))
        moves = -np.stack([np.full(len(reduced), math.exp(-self.log_width)), reduced])
        squares = 1 + reduced**2
        changes, span = moves / np.sqrt(squares), np.ptp(np.arcsinh(reduced[:3]))
        stretch = (changes[:, 2] - changes[:, 0]) / span
        slopes = 2 * (changes[:, 3:] - changes[:, 1:2]) / span - np.outer(stretch, self(scores))
        number = len(scores)
        log_jacobian = -number * (math.log(span) + self.log_width) - np.log(squares[3:]).sum() / 2
        pull = -number * (stretch + np.array([0, 1])) - moves[:, 3:] @ (reduced / squares)[3:]
        return slopes, log_jacobian, pull

    @property
    def _ends(self) -> np.ndarray:
        return (np.array([-1, 0, 1]) - self.shift) / math.exp(self.log_width)

    def _reduced(self, scores: Any) -> Any:
        reduced = ((scores - self.centre) / self.scale - self.shift) / math.exp(self.log_width)
        # Some simulators give 1e300 for a failure, whose square would overflow.
        return np.where(np.isinf(scores), reduced, np.clip(reduced, -1e100, 1e100))


@dataclasses.dataclass(frozen=True)
class Kernel:
    """The prior covariance of warped scores.

    Attributes:
        log_sizes: The deviations of the linear, square and two Matérn terms, and of the noise.
        log_rates: One over the length for each input.
    """

    log_sizes: Float[np.ndarray, " 5"]
    log_rates: Float[np.ndarray, " inputs"]
    directions: Float[np.ndarray, "inputs directions"]

    @property
    def noise(self) -> float:
        """Its variance."""
        return math.exp(2 * self.log_sizes[4])

    def features(self, points: Rows) -> tuple[Rows, Rows, Rows]:
        """The polynomial's terms, and the coordinates of each Matérn term."""
        points, (linear, square) = points / _UNIT, np.exp(self.log_sizes[:2])
        terms = [linear * points, square * points**2, np.full((len(points), 1), _CONSTANT**0.5)]
        return np.hstack(terms), points * np.exp(self.log_rates), points @ self.directions

    def between(self, left: tuple[Rows, ...], right: tuple[Rows, ...]) -> np.ndarray:
        """For two sets of features, without the noise."""
        total = left[0] @ right[0].T
        for term in (1, 2):
            total += _matern(_gaps(left[term], right[term]), self.log_sizes[term + 1])[0]
        return total

    def variances(self, features: tuple[Rows, ...]) -> np.ndarray:
        """The diagonal of the same."""
        return (features[0] ** 2).sum(1) + np.exp(2 * self.log_sizes[2:4]).sum()


class Process:
    """A kernel conditioned on calls."""

    def __init__(self, kernel: Kernel, warp: Warp, points: Rows, scores: np.ndarray) -> None:
        self.kernel, self.warp, self._features = kernel, warp, kernel.features(points)
        covariance = kernel.between(self._features, self._features)
        self._whitener = lapack.dtrtri(_factor(covariance, kernel.noise), lower=1)[0]
        self._weights = self._whitener.T @ (self._whitener @ warp(scores))

    @one_thread()
    def mean(self, points: Rows) -> np.ndarray:
        """That of the warped score."""
        return np.concatenate([self._cross(block) @ self._weights for block in self._split(points)])

    @one_thread()
    def predict(self, points: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of the warped score."""
        means, variances = [], []
        for block in self._split(points):
            cross = self._cross(block)
            means.append(cross @ self._weights)
            white = self._whitened(cross)
            variances.append(self.kernel.variances(block) - np.einsum("ij,ij->j", white, white))
        return np.concatenate(means), np.sqrt(np.concatenate(variances).clip(0) + self.kernel.noise)

    @one_thread()
    def covariance(self, points: Rows) -> np.ndarray:
        """That of the warped scores, without the noise."""
        features = self.kernel.features(points)
        white = self._whitened(self._cross(features))
        return self.kernel.between(features, features) - white.T @ white

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each call's residual when it is predicted from the others, and its deviation."""
        precisions = np.square(self._whitener).sum(0)
        return self._weights / precisions, precisions**-0.5

    def _split(self, points: Rows) -> Iterator[tuple[Rows, ...]]:
        features = self.kernel.features(points)
        for start in range(0, max(len(points), 1), _BLOCK):
            yield tuple(part[start : start + _BLOCK] for part in features)

    def _cross(self, features: tuple[Rows, ...]) -> np.ndarray:
        return self.kernel.between(features, self._features)

    def _whitened(self, cross: np.ndarray) -> np.ndarray:
        return blas.dtrmm(1.0, self._whitener, cross.T, lower=1, overwrite_b=1)


@one_thread()
def fit(points: Rows, scores: np.ndarray, earlier: Process | None, afresh: bool) -> Process:
    """Fit from the earlier kernel and, if ``afresh``, from a new one too. Scores must be finite."""
    centre, inputs = float(np.median(scores)), points.shape[1]
    scale = float(np.quantile(abs(scores - centre), 0.75) or np.ptp(scores) or 1.0)
    starts = []
    if earlier is not None:
        starts.append((earlier.kernel, earlier.warp.restated(centre, scale), _EVALUATIONS))
    if afresh or not starts:
        kernel = _first_kernel(points, np.arcsinh((scores - centre) / scale))
        starts.append((kernel, Warp(centre, scale), 2 * _EVALUATIONS))
    bounds = [(-9, 4)] * 5 + [(-6, 3)] * inputs
    bounds += [(-20, 20)] * (inputs * _DIRECTIONS + 1) + [(-4, 4)]

    def unpacked(numbers: np.ndarray) -> tuple[Kernel, Warp]:
        directions = numbers[5 + inputs : -2].reshape(inputs, _DIRECTIONS)
        kernel = Kernel(numbers[:5], numbers[5 : 5 + inputs], directions)
        return kernel, Warp(centre, scale, *numbers[-2:])

    ends = [
        optimize.minimize(
            lambda numbers: loss(*unpacked(numbers), points, scores),
            np.hstack([*map(np.ravel, vars(kernel).values()), warp.shift, warp.log_width]),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": evaluations, "ftol": 1e-4},
        )
        for kernel, warp, evaluations in starts
    ]
    return Process(*unpacked(min(ends, key=lambda end: end.fun).x), points, scores)


def loss(kernel: Kernel, warp: Warp, points: Rows, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log of the marginal posterior, and its gradient in the fields of both in turn.

    With the covariance ``K`` and ``a = K^-1 y``, the derivative in ``K`` is ``(K^-1 - a a') / 2``.
    """
    terms, *coordinates = kernel.features(points)
    gaps = [_gaps(each, each) for each in coordinates]
    materns = [_matern(*pair) for pair in zip(gaps, kernel.log_sizes[2:4], strict=True)]
    factor = _factor(terms @ terms.T + materns[0][0] + materns[1][0], kernel.noise)
    values = warp(scores)
    weights = lapack.dpotrs(factor, values, lower=1)[0]
    lower = lapack.dpotri(factor, lower=1)[0]
    twice = lower.T + np.tril(lower, -1) - np.outer(weights, weights)

    inputs, sizes, pulls = points.shape[1], [], []
    by_term = np.einsum("ij,ij->j", twice @ terms, terms)
    for own, gap, (matern, decay) in zip(coordinates, gaps, materns, strict=True):
        sizes.append(np.vdot(twice, matern))
        bonds = (1 + gap) * decay * twice
        pulls.append(5 / 3 * (bonds @ own - bonds.sum(1)[:, None] * own))
    slopes, log_jacobian, pull = warp.derivatives(scores)
    # Few calls say little about each length, so the lengths are drawn together.
    apart = kernel.log_rates - kernel.log_rates.mean()
    penalty = apart @ apart / 4 + (kernel.directions**2).sum() / 8
    gradient = [
        by_term[:-1].reshape(2, inputs).sum(1),
        sizes,
        np.trace(twice) * kernel.noise,
        (pulls[0] * coordinates[0]).sum(0) + apart / 2,
        (points.T @ pulls[1] / _UNIT + kernel.directions / 4).ravel(),
        slopes @ weights - pull,
    ]
    value = weights @ values / 2 + np.log(np.diag(factor)).sum() - log_jacobian + penalty
    return value, np.hstack(gradient)


def _factor(covariance: np.ndarray, noise: float) -> np.ndarray:
    """Cholesky's. Rounding errs in proportion to each variance, so the noise is at least that."""
    covariance.flat[:: len(covariance) + 1] += noise + 1e-12 * covariance.diagonal()
    return np.linalg.cholesky(covariance)


def _gaps(left: Rows, right: Rows) -> np.ndarray:
    """The distances, times the root of 5."""
    squares = left @ (-10 * right.T)
    squares += 5 * np.einsum("ij,ij->i", left, left)[:, None]
    squares += 5 * np.einsum("ij,ij->i", right, right)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def _matern(gaps: np.ndarray, log_size: float) -> tuple[np.ndarray, np.ndarray]:
    """``size² (1 + r + r² / 3) exp(-r)``, and the same without the polynomial."""
    decay = 2 * log_size - gaps
    np.exp(decay, out=decay)
    values = gaps * (1 / 3)
    values += 1
    values *= gaps
    values += 1
    values *= decay
    return values, decay


def _first_kernel(points: Rows, values: np.ndarray) -> Kernel:
    """The directions start along the best plane, and where what it leaves curves most.

    That is Li's principal Hessian direction.
    """
    inputs = points.shape[1]
    design = np.column_stack([points, np.ones(len(points)), (points**2).sum(1)])
    numbers = np.linalg.lstsq(design, values)[0]
    curvatures, axes = np.linalg.eigh(points.T * (values - design @ numbers) @ points)
    slope = numbers[:inputs] / (np.linalg.norm(numbers[:inputs]) + 1e-12)
    directions = np.column_stack([slope, axes[:, abs(curvatures).argmax()]])
    rates = np.full(inputs, -0.5 * np.log(inputs))
    return Kernel(np.log([0.5, 0.1, 0.3, 1.0, 0.01]), rates, directions)
