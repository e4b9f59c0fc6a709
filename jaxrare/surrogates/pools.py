"""Independent draws from the proposals that were fitted to a surrogate, with its predictions."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrare.proposals.mixture import Mixture, log_normal
from jaxrare.runtime.pieces import piece
from jaxrare.surrogates.gaussian_process import Rows

_BATCH = 4096
# A point whose prediction is more than this many deviations short of the level is taken as safe.
_SURE = 4.0


@dataclasses.dataclass(frozen=True)
class Pool:
    """Weighted standard normals. The weights in any set sum to an estimate of its probability.

    Attributes:
        means: The predictions of the warped score, and ``deviations`` their errors.
    """

    points: Rows
    weights: np.ndarray
    means: np.ndarray
    deviations: np.ndarray

    @classmethod
    def drawn(
        cls, random: np.random.Generator, proposals: Sequence[Mixture], predict: Callable[..., Any]
    ) -> "Pool":
        """One batch from each proposal, weighed as draws from their mixture."""
        keys = [jax.random.key(seed) for seed in random.integers(2**31, size=len(proposals))]
        batches = [_draw(proposal, key) for proposal, key in zip(proposals, keys, strict=True)]
        logs = np.block([[np.asarray(_log_ratio(one, x)) for x in batches] for one in proposals])
        points = np.hstack(batches).T.astype(float)
        weights = np.exp(-np.logaddexp.reduce(logs.astype(float))) / _BATCH
        return cls(points, weights, *predict(points))

    @classmethod
    def joined(cls, pools: Sequence["Pool"]) -> "Pool":
        """Pools of one size as one."""
        columns = zip(*(vars(pool).values() for pool in pools), strict=True)
        whole = cls(*map(np.concatenate, columns))
        return dataclasses.replace(whole, weights=whole.weights / len(pools))

    def probability(self, level: float) -> tuple[float, float]:
        """That the prediction reaches the level, and the relative error of this estimate."""
        weights = self.weights[self.means >= level]
        if not (total := float(weights.sum())):
            return 0.0, math.inf
        return total, math.sqrt(max(((weights / total) ** 2).sum() - 1 / len(self.weights), 0))

    def levels(self, tails: Any) -> Any:
        """Those that the prediction reaches with these probabilities."""
        order = np.argsort(-self.means)
        return np.interp(tails, np.cumsum(self.weights[order]), self.means[order])

    def sides(self, level: float) -> np.ndarray:
        """By how many deviations each prediction is above the level."""
        return (self.means - level) / self.deviations

    def doubts(self, level: float) -> np.ndarray:
        """Each weight, times the chance of the wrong side if the deviation were twice as large."""
        sides = self.sides(level)
        return self.weights * (special.ndtr(-abs(sides) / 2) + 1e-12) * (sides > -_SURE)


@piece()
def _draw(proposal: Mixture, key: Array) -> Array:
    return proposal.draw(key, _BATCH)[0]


@piece()
def _log_ratio(proposal: Mixture, points: Array) -> Array:
    return proposal.log_density(points) - log_normal(points)
