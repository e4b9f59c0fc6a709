"""Correct a surrogate's probability with true calls, so that its error does not rest on the fit.

The truth is the surrogate's probability plus the mean of ``1{fails} - 1{the surrogate fails}``.
That mean is estimated from draws in proportion to the doubt, as in Dubourg, Sudret and Deheeger,
"Metamodel-based importance sampling for structural reliability analysis".
"""

import dataclasses
import math

import numpy as np
from scipy import special

from jaxrare.results.status import Status
from jaxrare.surrogates.learning import Explored, Learner
from jaxrare.surrogates.scouts import any_apart

# Draws come from where the score may reach the level within this many deviations. A failure near
# that edge shows that the band is too narrow.
_BAND, _EDGE = 4.0, 3.0
# This share of the draws ignores the doubt.
_EVEN = 0.15
_FEWEST_SCOUTS, _ROUGHEST, _REPLICAS = 24, 0.25, 2


@dataclasses.dataclass(frozen=True)
class Corrected:
    """The surrogate's own answer, and the factor that corrects it, with its relative error."""

    surrogate: Explored
    factor: float
    error: float
    status: Status


class Correction:
    """The draws are planned first, so that a poor surrogate can be dropped before they are made."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self.own = learner.explore(learner.model(0.0), _REPLICAS, True)
        # The more calls there are left, the more draws there must be to pick them from.
        replicas = int(np.clip((learner.calls.budget - learner.calls.made) // 64, 2, 16))
        self._band = learner.explore(learner.model(_BAND), replicas, False)
        self.seen = bool(self.own.weights.any() and self._band.weights.any())
        if self.seen:
            mean, deviation = learner.predict(self._band.states)
            self._sides = mean / (learner.caution * deviation)
            masses = self._band.weights / self._band.weights.sum()
            # In units of the surrogate's probability.
            masses = masses * math.exp(
                min(self._band.estimate.log_value - self.own.estimate.log_value, 50)
            )
            doubts = masses * (special.ndtr(-abs(self._sides) / 2) + 1e-12)
            self._chances = (1 - _EVEN) * doubts / doubts.sum() + _EVEN * masses / masses.sum()
            self._masses, self.doubt = masses, doubts.sum()

    @property
    def is_promising(self) -> bool:
        """Whether the surrogate explains all calls, and leaves little in doubt."""
        return self.seen and self.doubt < 1 and not self._misses_a_mode()

    def _misses_a_mode(self) -> bool:
        learner, own = self._learner, self.own
        return learner.unexplained() > 0 or any_apart(learner.upsets, own.states, own.weights)

    def finish(self) -> Corrected:
        """Spend the rest of the budget."""
        learner, calls = self._learner, self._learner.calls
        if not self.seen:
            return Corrected(self.own, 1.0, math.inf, Status.SEARCH_INCOMPLETE)
        number = calls.budget - calls.made
        # Strata run through the sides, from surely safe to surely failed.
        order = np.argsort(self._sides)
        marks = (np.arange(number) + learner.random.random(number)) / number
        picks = order[np.searchsorted(np.cumsum(self._chances[order]), marks * (1 - 1e-12))]
        distinct, copies = np.unique(picks, return_inverse=True)
        fails = (calls.make(self._band.states[distinct]) >= learner.level)[copies]
        sides, weights = self._sides[picks], self._masses[picks] / self._chances[picks]
        terms = weights * (fails * 1.0 - (sides >= 0))
        factor, plain = 1 + terms.mean(), weights * fails
        # Behind a jump the surrogate can be wrong at most draws, which then do better without it.
        if factor <= 0 or plain @ plain < terms @ terms:
            terms, factor = plain, plain.mean()
        # Draws that all agree do not show that none would differ, so a few are taken to.
        variance = ((terms**2).sum() + 3 * np.median(weights) ** 2) / number**2
        variance += terms.mean() ** 2 * self._band.estimate.relative_error**2
        variance += self.doubt**2 / len(np.unique(self._band.states[self._chances > 0], axis=0))
        # A mode that no scout met may still be there.
        variance += self.own.estimate.relative_error**2 + 1 / (learner.scouts + 1) ** 2
        error = math.sqrt(variance) / factor if factor > 0 else math.inf
        status = Status.UNEVEN_WEIGHTS if error > _ROUGHEST else Status.OK
        unknown = self._misses_a_mode() or (fails & (sides < -_EDGE)).any() or learner.has_ties
        if unknown or learner.scouts < _FEWEST_SCOUTS or not self.own.estimate.ok:
            status = Status.SEARCH_INCOMPLETE
        return Corrected(self.own, factor or weights.min() / number, error, status)
