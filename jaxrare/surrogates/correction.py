"""Correct a surrogate's probability with true calls, so that its error does not rest on the fit.

The truth is the surrogate's probability plus the mean of ``1{fails} - 1{the surrogate fails}``.
That mean is estimated from draws in proportion to the doubt, as in Dubourg, Sudret and Deheeger,
"Metamodel-based importance sampling for structural reliability analysis".
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxrare.integrals.task import Finished
from jaxrare.results.status import Status
from jaxrare.surrogates.learning import Learner, proposal_of
from jaxrare.surrogates.pools import Pool
from jaxrare.surrogates.scouts import any_apart

# This share of the draws ignores the doubt.
_EVEN = 0.15
# A failure that was predicted to be this many deviations short shows that the doubt is too small.
_EDGE = 3.0
# The pool grows to at most so many times its first size, or until its error is this small.
_MOST_POOLS, FINE = 12, 0.0025
# An answer is ok only with so many scouts, and up to this relative error.
_FEWEST_SCOUTS, _ROUGHEST = 24, 0.25
# The relative error of a surrogate that does not explain the calls.
_UNCHECKED = 0.5
_ENOUGH_FOR_MODES = 8192


@dataclasses.dataclass(frozen=True)
class Corrected:
    """The probability of the learner's level, with its relative error.

    Attributes:
        explored: What the walks found of the surrogate's own event, and ``pool`` draws of it.
        failures: The calls of the correction that failed, with their weights.
    """

    value: float
    error: float
    status: Status
    explored: Finished
    pool: Pool
    failures: Any = None


class Correction:
    """The draws are planned first, so that a poor surrogate can be dropped before they are made."""

    def __init__(self, learner: Learner, explored: Finished, pool: Pool) -> None:
        self._learner, self._explored, self._pool = learner, explored, pool
        self._level = learner.surrogate.warped_level
        self._own, self._own_error = pool.probability(self._level)
        self._doubts = pool.doubts(self._level) / self._own

    @classmethod
    def of(cls, learner: Learner) -> "Correction | None":
        """There is none if the surrogate never fails."""
        surrogate, calls = learner.surrogate, learner.calls
        band, explored = learner.band(), learner.explore(0.0)
        if band is None or (own := proposal_of(explored)) is None:
            return None
        pools = [Pool.drawn(learner.random, [own, band], surrogate.predict)]
        value, error = pools[0].probability(surrogate.warped_level)
        doubt = pools[0].doubts(surrogate.warped_level).sum() / max(value, 1e-300)
        # The pool's error should be small beside that of the correction.
        wanted = max(doubt / (calls.budget - calls.made) ** 0.5 / 2, FINE)
        for _ in range(int(min((error / wanted) ** 2, _MOST_POOLS - 1))):
            pools.append(Pool.drawn(learner.random, [own, band], surrogate.predict))
        pool = Pool.joined(pools)
        if learner.tail is not None:
            surrogate.aim(pool.levels(learner.tail))
        return cls(learner, explored, pool) if pool.probability(surrogate.warped_level)[0] else None

    @property
    def is_promising(self) -> bool:
        """Whether the surrogate explains all calls, and leaves little in doubt."""
        return self._doubts.sum() < 1 and not self._misses_a_mode()

    def skip(self) -> Corrected:
        """The surrogate's own answer, which nothing has checked."""
        error = _UNCHECKED + self._doubts.sum()
        return Corrected(self._own, error, Status.SEARCH_INCOMPLETE, self._explored, self._pool)

    def finish(self) -> Corrected:
        """Spend the rest of the budget."""
        # Strata run through the sides, from surely safe to surely failed.
        chances, order = self.chances(), np.argsort(self._pool.sides(self._level))
        return self.judge(chances, *self.call(chances, order))

    def chances(self) -> np.ndarray:
        """The law of the draws, on the pool."""
        sides, masses = self._pool.sides(self._level), self._pool.weights / self._own
        # The even draws also check where the surrogate is sure to be safe, but not far out.
        evenly = np.minimum(masses, np.quantile(masses[sides >= 0], 0.9))
        chances = _EVEN * evenly / evenly.sum()
        return chances + (1 - _EVEN) * self._doubts / self._doubts.sum()

    def call(self, chances: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Picks from the pool, in strata along an order, and their true scores."""
        learner, pool, calls = self._learner, self._pool, self._learner.calls
        number = calls.budget - calls.made
        marks = (np.arange(number) + learner.random.random(number)) / number
        picks = order[np.searchsorted(np.cumsum(chances[order]), marks * (1 - 1e-9))]
        distinct = np.unique(picks)
        distinct = distinct[calls.affordable(pool.points[distinct], learner.random)]
        picks = picks[np.isin(picks, distinct)]
        return picks, calls.make(pool.points[distinct])[np.searchsorted(distinct, picks)]

    def judge(self, chances: Any, picks: Any, scores: Any, usual: float | None = None) -> Corrected:
        """From such calls. Each ``usual`` one stands for so much, by default their median."""
        learner, pool, calls = self._learner, self._pool, self._learner.calls
        fails, sides = scores >= learner.surrogate.level, pool.sides(self._level)[picks]
        weights = pool.weights[picks] / self._own / chances[picks] / len(picks)
        usual = np.median(weights) if usual is None else usual / self._own
        terms = weights * (fails * 1.0 - (sides >= 0))
        factor, plain = 1 + terms.sum(), weights * fails
        # Behind a jump the surrogate can be wrong at most draws, which then do better without it.
        if factor <= 0 or plain @ plain < terms @ terms:
            terms, factor = plain, plain.sum()
        # Draws that all agree do not show that none would differ, so a few are taken to.
        variance = 3 * usual**2 + (factor * self._own_error) ** 2
        # A mode that no scout met may still be there.
        variance += 1 / (learner.scouts + 1) ** 2
        surprises = fails & (sides < -_EDGE)
        surprised = terms[surprises].sum() ** 2 > variance + (terms[~surprises] ** 2).sum()
        error = math.sqrt(variance + terms @ terms) / factor if factor > 0 else 1e3
        status = Status.UNEVEN_WEIGHTS if error > _ROUGHEST else Status.OK
        unknown = surprised or calls.has_steps or self._misses_a_mode()
        if unknown or learner.scouts < _FEWEST_SCOUTS or not learner.is_thorough:
            status = Status.SEARCH_INCOMPLETE
        value = min(self._own * (factor or weights.min()), 1.0)
        failures = pool.points[picks[fails]], weights[fails]
        return Corrected(value, error, status, self._explored, pool, failures)

    def _misses_a_mode(self) -> bool:
        learner, pool, part = self._learner, self._pool, slice(_ENOUGH_FOR_MODES)
        weights = pool.weights[part] * (pool.means[part] >= self._level)
        unexplained = learner.surrogate.unexplained()
        return unexplained > 0 or any_apart(learner.upsets, pool.points[part], weights)
