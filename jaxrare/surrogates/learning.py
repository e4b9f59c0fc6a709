"""Active learning: call the score where the surrogate is in doubt, and where nothing is known."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import special

from jaxrare.integrals.task import Finished
from jaxrare.primitives.threads import one_thread
from jaxrare.proposals.mixture import Mixture
from jaxrare.results.status import Status
from jaxrare.surrogates import scouts
from jaxrare.surrogates.calls import Calls
from jaxrare.surrogates.gaussian_process import Rows
from jaxrare.surrogates.pools import Pool
from jaxrare.surrogates.surrogate import Surrogate
from jaxrare.surrogates.systems import Surrogates

_ROUNDS, _CANDIDATES = 10, 256
# The latest rounds to send scouts in: one early, to learn from, and one late, to check.
_SCOUTING = (2, 6)
# The walks explore where the score may reach the level within this many deviations.
DEVIATIONS = 3.0
# They do so again when draws from their last proposal give that probability this roughly.
STALE = 0.2
# Learning ends once the correction would leave about this relative error.
_SETTLED = 1.5e-3


@dataclasses.dataclass(frozen=True)
class Shares:
    """The calls for the first design, each wave of scouts and each round; the rest correct."""

    first: int
    scouts: int
    each: int

    @classmethod
    def of(cls, calls: Calls) -> "Shares":
        """Past some 300 calls a process is slow to fit, and further ones do better as checks.

        Where earlier calls have taken a part of the budget, the scouts lose least.
        """
        budget = calls.budget
        return cls(
            int(np.clip(0.12 * budget, 6, 32)),
            int(min(0.09 * calls.plan.max_evaluations, 0.12 * budget)),
            int(np.clip(0.046 * budget, 1, 16)),
        )


class Explorer(Protocol):
    """Puts the walks to work on a function of many rows of standard normals."""

    def event(self, seed: int, score: Callable[[Rows], np.ndarray]) -> Finished:
        """The stages' results for a score of at least zero, with the draws' proposal."""

    def quantile(self, seed: int, score: Callable[[Rows], np.ndarray], tail: float) -> float:
        """Roughly the level that the score exceeds with this probability."""


class Learner:
    """Chooses the calls, and fits a surrogate to them.

    Args:
        level: The least signed score in the event; or NaN, if it is the quantile of a ``tail``.

    Attributes:
        scouts: How many have given a score, and ``upsets`` those that failed against the odds.
        is_thorough: The walks and the search have accounted for the modes of the present fit.
    """

    def __init__(
        self, calls: Calls, seed: Any, explorer: Explorer, level: float, tail: float | None
    ) -> None:
        self.calls, self.tail, self._seed, self._explorer = calls, tail, seed, explorer
        self.surrogate: Any = (Surrogates if calls.system else Surrogate)(calls, level)
        self.scouts, self.upsets = 0, list[np.ndarray]()
        self._band: Mixture | None = None
        self._is_explored = self.is_thorough = False

    def first_batch(self) -> Rows:
        """The origin, and points from 2 to 7 away from it."""
        self.random = np.random.default_rng([*self._seed, len(self.calls.scores)])
        number = Shares.of(self.calls).first
        return self._directions(number) * np.append(0, np.linspace(2, 7, number - 1))[:, None]

    def learn(self) -> None:
        """Fit and call in turn, until the calls that are left can make up for the doubt."""
        calls, shares, waves, scouted = self.calls, Shares.of(self.calls), 0, False
        far = scouts.Scouts(self.random, calls.model.dimension)
        for turn in range(_ROUNDS + 1):
            self.surrogate.fit(afresh=turn < 2 or scouted)
            self._is_explored = self.is_thorough = False
            pool = self._pool(afresh=scouted)
            guess, doubt = self._weighed(pool)
            settled = turn >= 2 and doubt < _SETTLED * (calls.budget - calls.made) ** 0.5
            if turn == _ROUNDS or (settled and waves == len(_SCOUTING)):
                return
            chosen = self._most_telling(pool, shares.each)
            answer = guess if self.tail is None else calls.sign * self.surrogate.level
            calls.news = f"about {answer:.3g}" if guess else ""
            scouted = waves < len(_SCOUTING) and (settled or turn == _SCOUTING[waves])
            if scouted:
                waves += 1
                self._scout(far.wave(shares.scouts, -special.ndtri(np.clip(guess, 6e-16, 0.37))))
            calls.make(chosen, far=pool is None)
            self.surrogate.choose_latest(len(chosen))

    def explore(self, deviations: float) -> Finished:
        """Where the surrogate reaches the level, once it is raised by so many deviations."""
        score = functools.partial(self.surrogate.raised, deviations)
        explored = self._explorer.event(self._new_seed(), score)
        self.is_thorough |= explored.outcome.status == Status.OK
        return explored

    def band(self) -> Mixture | None:
        """A proposal for where the present fit may fail, if the walks get there."""
        if not self._is_explored:
            if self.tail is not None:
                mean = self.surrogate.process.mean
                self.surrogate.aim(self._explorer.quantile(self._new_seed(), mean, self.tail))
            self._band, self._is_explored = proposal_of(self.explore(DEVIATIONS)), True
        return self._band

    def _pool(self, afresh: bool) -> Pool | None:
        """Draws from the band. The last proposal serves for as long as it fits."""
        proposal = self.band() if afresh or self._band is None else self._band
        if proposal is None:
            return None
        pool = Pool.drawn(self.random, [proposal], self.surrogate.predict)
        raised = dataclasses.replace(pool, means=pool.means + DEVIATIONS * pool.deviations)
        if not self._is_explored and raised.probability(self.surrogate.warped_level)[1] > STALE:
            return self._pool(True)
        if self.tail is not None and pool.probability(self.surrogate.warped_level)[1] < STALE:
            self.surrogate.aim(pool.levels(self.tail))
        return pool if pool.doubts(self.surrogate.warped_level).any() else None

    def _weighed(self, pool: Pool | None) -> tuple[float, float]:
        """The probability by the surrogate, and the doubt as a share of it."""
        if pool is None:
            return 0.0, math.inf
        level = self.surrogate.warped_level
        doubt = pool.doubts(level).sum()
        guess = max(pool.probability(level)[0], 1e-2 * doubt)
        return guess, doubt / guess

    def _scout(self, points: Rows) -> None:
        safe, scores = self.surrogate.is_safe(points), self.calls.make(points, far=True)
        self.upsets += list(points[safe & (scores >= self.surrogate.level)])
        self.scouts += int((~np.isnan(scores)).sum())

    @one_thread()
    def _most_telling(self, pool: Pool | None, number: int) -> Rows:
        """One by one, the candidates whose score would tell most about the others in doubt."""
        if pool is None:
            return self._directions(number) * self.random.uniform(5, 10, (number, 1))
        doubts = pool.doubts(self.surrogate.warped_level)
        picks = self.random.choice(len(doubts), _CANDIDATES, p=doubts / doubts.sum())
        picks, counts = np.unique(picks, return_counts=True)
        candidates, chosen = pool.points[picks], list[int]()
        covariance, noise = self.surrogate.covariance(candidates)
        worths = counts / (np.diag(covariance).clip(0) + noise)
        for _ in range(min(number, len(candidates))):
            own = np.diag(covariance).clip(0) + noise
            gains = covariance**2 @ worths / own
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            # Rounding can leave a covariance above what its variances allow, and that would grow.
            told = covariance[chosen[-1]] / own[chosen[-1]] ** 0.5
            told = told.clip(-(own**0.5), own**0.5)
            covariance -= np.outer(told, told)
        return candidates[chosen]

    def _directions(self, number: int) -> Rows:
        return scouts.directions(self.random, self.calls.model.dimension, number)

    def _new_seed(self) -> int:
        return int(self.random.integers(2**62))


def proposal_of(explored: Finished) -> Mixture | None:
    """The law of the last draws, if they met the event."""
    return explored.parts.mixture if explored.parts else None
