"""Exact results for the particle system on a Gaussian walk or an Ornstein-Uhlenbeck process.

Numbers refer to the equations of Chraibi, Dutfoy, Galtier and Garnier, "Optimal potential
functions for the interacting particle system method". Everything runs on the host, in float64.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

_POINTS_PER_NOISE = 5
_MARGIN = 9
_MOST_POINTS = 4000


@dataclasses.dataclass(frozen=True)
class Autoregression:
    """The event ``Z[steps] >= level``, for ``Z' = decay * Z + noise * N(0, 1)`` from ``start``.

    The defaults give the Gaussian walk. For a standard Ornstein-Uhlenbeck process seen every
    ``tau``, ``decay = exp(-tau)`` and ``noise = sqrt(1 - decay**2)``.

    Example:
        >>> walk = Autoregression(steps=10, level=15.0)
        >>> print(f"{walk.probability:.3g} {walk.optimal_variance():.2g}")
        1.05e-06 1.3e-10
    """

    steps: int
    level: float
    decay: float = 1.0
    noise: float = 1.0
    start: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.steps, numbers.Integral) and self.steps >= 1):
            raise ValueError(f"steps must be a whole number of at least 1; got {self.steps!r}.")
        if not (0 <= self.decay <= 1 and 0 < self.noise < math.inf):
            raise ValueError(
                "decay must lie between 0 and 1 and noise must be positive; "
                f"got {self.decay!r} and {self.noise!r}."
            )

    @property
    def probability(self) -> float:
        """The probability of the event."""
        return math.exp(self._log_chance(self.start, self.steps))

    def spread(self, steps: Any) -> Any:
        """The standard deviation that the given numbers of steps add."""
        variances = np.cumsum(self.decay ** (2.0 * np.arange(self.steps)))
        return self.noise * np.sqrt(np.append(0, variances)[steps])

    def log_second_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """A grid, and on it the log of ``g_k`` (19) for each time ``k`` before the last."""
        grid = self._grid()
        kernel = self._log_kernel(grid, grid)
        rows = [
            special.logsumexp(kernel + 2 * self._log_chance(grid, left), axis=1)
            for left in range(self.steps - 1, 0, -1)
        ]
        return grid, np.array([*rows, self._log_chance(grid, 1)])

    def optimal_variance(self) -> float:
        """The least ``particles * variance`` under multinomial resampling (21)."""
        grid, moments = self.log_second_moments()
        logs, law = [np.interp(self.start, grid, moments[0])], self._log_kernel(self.start, grid)
        kernel = self._log_kernel(grid, grid)
        for row in moments[1:]:
            logs.append(2 * special.logsumexp(law + row / 2))
            law = special.logsumexp(law[:, None] + kernel, axis=0)
        return float(np.sum(np.exp(logs) - self.probability**2))

    def variance(self, log_potential: Callable[[Any, Any, Any], Any]) -> float:
        """The limit of ``particles * variance`` for a potential of the state itself (18).

        It is for multinomial resampling. Too strong a potential needs very many particles to
        come near the limit, and until then shows a smaller variance in most runs.
        """
        grid, moments = self.log_second_moments()
        on_pairs = jax.jit(jax.vmap(jax.vmap(log_potential, (None, None, 0)), (None, 0, None)))
        # The laws at time k, weighted by the product of the potentials and by its inverse.
        before, tilted, untilted = np.array([self.start], float), np.zeros(1), np.zeros(1)
        logs = [np.interp(self.start, grid, moments[0])]
        for k in range(1, self.steps):
            kernel = self._log_kernel(before, grid)
            potential = np.asarray(on_pairs(k, before, grid), float)
            tilted = special.logsumexp(tilted[:, None] + kernel + potential, axis=0)
            untilted = special.logsumexp(untilted[:, None] + kernel - potential, axis=0)
            logs.append(special.logsumexp(tilted) + special.logsumexp(untilted + moments[k]))
            before = grid
        return float(np.sum(np.exp(logs) - self.probability**2))

    def _log_chance(self, states: Any, left: int) -> Any:
        return special.log_ndtr((self.decay**left * states - self.level) / self.spread(left))

    def _grid(self) -> np.ndarray:
        """Even points that include the start. The trapezoid rule is very accurate on Gaussians."""
        ends = np.array([self.start, self.start * self.decay**self.steps, self.level])
        spacing, margin = self.noise / _POINTS_PER_NOISE, _MARGIN * self.spread(self.steps)
        low, high = (np.array([ends.min() - margin, ends.max() + margin]) - self.start) / spacing
        if high - low > _MOST_POINTS:
            raise ValueError(
                f"Quadrature for {self} needs more than {_MOST_POINTS} points. "
                "Use the large-deviation potential, or let path_expectation learn one."
            )
        return self.start + spacing * np.arange(math.floor(low), math.ceil(high) + 1)

    def _log_kernel(self, sources: Any, grid: np.ndarray) -> np.ndarray:
        shocks = (grid - self.decay * np.asarray(sources)[..., None]) / self.noise
        return -(shocks**2) / 2 - math.log(_POINTS_PER_NOISE * math.sqrt(2 * math.pi))
