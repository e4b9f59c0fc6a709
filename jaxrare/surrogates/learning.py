"""Active learning: call the score where the surrogate is in doubt, and where nothing is known."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from scipy import special

from jaxrare.models.model import Model
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.pieces import QUICK
from jaxrare.surrogates import gaussian_process, scouts
from jaxrare.surrogates.calls import Calls
from jaxrare.surrogates.gaussian_process import Process

_ROUNDS, _CANDIDATES, _BLOCK = 10, 512, 2048
# The rounds that also send scouts: one early, to learn from, and one late, to check.
_SCOUTING = (2, 6)
# In these a search looks for what the walks may miss.
_THOROUGH = (3, 7)
# A round explores where the score may reach the level within this many deviations.
_DEVIATIONS = 2.5
# A failure this many deviations above its prediction belongs to a mode that was not known.
_SURPRISE = 3.5
# A call lies at a jump if the others mispredict it by over this many deviations, and if their
# number times the error is over this many times the origin's margin. Kinks reach about 1.3.
_JUMP_DEVIATIONS, _JUMP_SIZE = 5.0, 2.0
# A scout that fails this many deviations above its prediction is an upset.
_UPSET = 2.0


@dataclasses.dataclass(frozen=True)
class Shares:
    """The calls for the first design, each wave of scouts and each round; the rest correct."""

    first: int
    scouts: int
    each: int

    @classmethod
    def of(cls, budget: int) -> "Shares":
        """Past some 350 calls a process is slow to fit, and further ones do better as checks."""
        return cls(
            int(np.clip(0.12 * budget, 6, 48)),
            int(0.09 * budget),
            int(np.clip(0.046 * budget, 1, 24)),
        )


@dataclasses.dataclass(frozen=True)
class Explored:
    """The walks' answer about a surrogate, with weighted standard normals of its event."""

    estimate: Estimate
    states: np.ndarray
    weights: np.ndarray


# Asks for the probability that a model's score is at least zero, averaged over so many replicas.
# With none, walks alone give a rough one. The flag asks for a fine one.
Explorer = Callable[[Model, int, bool], Explored]


def raised_score(normals: Any, data: tuple[Process, Any, Any]) -> Any:
    """How far the surrogate is above a warped level, once it is raised by some deviations."""
    process, level, deviations = data
    mean, deviation = process.predict(normals[None])
    return (mean + deviations * deviation - level)[0]


class Learner:
    """Holds the surrogate, and what its predictions of later calls have shown.

    Attributes:
        level: The least signed score in the event.
        caution: How many times larger the errors of the last predictions were than claimed.
    """

    def __init__(self, calls: Calls, seed: Any, explore: Explorer, level: Any) -> None:
        self.calls, self.explore, self._seed, self._level = calls, explore, seed, level
        self.level, self.caution, self.scouts = math.nan, 1.0, 0
        self._process: Process | None = None
        self._model: Model | None = None
        self._errors, self.upsets = list[np.ndarray](), list[np.ndarray]()
        self._checks, self._rows = np.zeros(0, int), np.zeros(0, int)

    @property
    def process(self) -> Process:
        """The latest fit."""
        assert self._process is not None
        return self._process

    @property
    def has_ties(self) -> bool:
        """Whether the score has steps, which no smooth process can follow."""
        scores = self.calls.scores[np.unique(self.calls.points, axis=0, return_index=True)[1]]
        repeats = np.unique(scores[np.isfinite(scores)], return_counts=True)[1]
        # A smooth score never has one value at several points. A plateau behind a jump does.
        return bool(repeats.max(initial=0) >= 4 or len(repeats) < 0.8 * repeats.sum())

    def first_batch(self) -> np.ndarray:
        """The origin, and points from 2 to 7 away from it."""
        self.random = np.random.default_rng([*self._seed, len(self.calls.scores)])
        number = Shares.of(self.calls.budget).first
        return self._directions(number) * np.append(0, np.linspace(2, 7, number - 1))[:, None]

    def begin(self) -> None:
        """Call the first design."""
        self.calls.make(self.first_batch(), far=True)
        shares = Shares.of(self.calls.budget)
        rows = len(self.calls.scores) + _ROUNDS * shares.each + 2 * shares.scouts
        self._capacity = 160 if rows <= 160 else 352

    def learn(self) -> None:
        """Fit and call in turn."""
        shares = Shares.of(self.calls.budget)
        for turn in range(_ROUNDS):
            with _one_thread():
                self._fit(afresh=turn in (1, 2, 4, 7))
                band = self.explore(self.model(_DEVIATIONS), int(turn in _THOROUGH), False)
                chosen = self._most_telling(band, shares.each)
            if turn in _SCOUTING:
                index = -special.ndtri_exp(min(self._log_guess(band), -1.0))
                self._scout(min(index, 8.0), shares.scouts)
            mean, deviation = self.predict(chosen)
            errors = (
                self.margins(self.calls.make(chosen, far=not band.weights.any())) - mean
            ) / deviation
            self._errors = [*self._errors[-2:], errors[np.isfinite(errors)]]
            errors = np.concatenate(self._errors)
            self.caution = max(np.sqrt(np.minimum(errors**2, 25).sum() / max(len(errors), 1)), 1)
        with _one_thread():
            self._fit(afresh=False)

    def model(self, deviations: float, level: float | None = None) -> Model:
        """The surrogate as a model of the normals, whose event is a score of at least zero."""
        warped = _warped(self.process, self.level) if level is None else level
        data = self.process, warped, np.float64(deviations * self.caution)
        if self._model is None:
            self._model = Model(raised_score, self.calls.model.dimension, params=data)
        return self._model.with_params(data)

    def margins(self, scores: np.ndarray) -> np.ndarray:
        """True scores in the units of ``predict``."""
        both = np.asarray(
            _warped(self.process, np.resize(scores, -(-len(scores) // _BLOCK) * _BLOCK))
        )
        return both[: len(scores)] - float(_warped(self.process, self.level))

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the warped score should be above the level, and the deviation of that."""
        blocks = np.resize(points, (-(-len(points) // _BLOCK), _BLOCK, points.shape[1]))
        mean, deviation = np.hstack([_predict(self.process, block) for block in blocks])[
            :, : len(points)
        ]
        return mean - float(_warped(self.process, self.level)), deviation

    def unexplained(self) -> int:
        """The failures that the other calls give no hint of, and the calls at a jump.

        A process smooths a jump over and stays sure of itself, so its doubt misses what is there.
        """
        calls, margins = self.calls, self.margins(self.calls.scores)
        mean, deviation = self.predict(calls.points)
        residuals, deviations = (row[: len(self._rows)] for row in self.process.left_out())
        mean[self._rows], deviation[self._rows] = margins[self._rows] - residuals, deviations
        unforeseen = (calls.scores >= self.level) & (mean < -_SURPRISE * self.caution * deviation)
        errors = np.where(np.isfinite(margins), abs(margins - mean), 0)
        jumps = errors > _JUMP_DEVIATIONS * deviation
        jumps &= errors**2 > _JUMP_SIZE * self._origin_margin * deviation
        return int((unforeseen | jumps).sum())

    @property
    def _origin_margin(self) -> float:
        return abs(self.predict(0 * self.calls.points[:1])[0][0])

    def _fit(self, afresh: bool) -> None:
        """With more calls than there is room for, those that told little are left out."""
        points, scores = self.calls.points, self.calls.scores
        ranks = -np.arange(len(scores), dtype=float)
        if self._process is not None:
            mean, deviation = self.predict(points[self._checks]) if len(self._checks) else (0, 1)
            if len(self._checks):
                dull = abs(self.margins(scores[self._checks]) - mean) < 3 * deviation
                ranks[self._checks] += 2 * len(scores) * (dull & ~np.isin(self._checks, self._rows))
        finite = np.flatnonzero(np.isfinite(scores))
        self._rows = finite[np.argsort(ranks[finite])[: self._capacity]]
        rows = self._rows if len(finite) else np.zeros(1, int)
        known = points[rows], np.nan_to_num(scores[rows], posinf=0, neginf=0)
        self._process = gaussian_process.fit(*known, self._capacity, self._process, afresh)
        self.level = self._level(self) if callable(self._level) else self._level

    def _log_guess(self, band: Explored) -> float:
        """The log of that part of a band's probability where the surrogate's mean fails."""
        if not band.weights.any():
            return band.estimate.log_value
        share = np.average(self.predict(band.states)[0] >= 0, weights=band.weights)
        return band.estimate.log_value + math.log(max(share, 1e-3))

    def _scout(self, index: float, number: int) -> None:
        """Call far points, and note those that fail against the odds."""
        if not number:
            return
        points = scouts.far_points(self.random, self.calls.model.dimension, number, index)
        self._checks = np.append(self._checks, len(self.calls.scores) + np.arange(number))
        (mean, deviation), scores = self.predict(points), self.calls.make(points, far=True)
        # Far out a process claims too much, so a near miss is no upset at any deviation.
        safe = mean < -np.maximum(_UPSET * deviation, self._origin_margin / 4)
        self.upsets += list(points[safe & (scores >= self.level)])
        self.scouts += int((~np.isnan(scores)).sum())

    def _directions(self, number: int) -> np.ndarray:
        return scouts.directions(self.random, self.calls.model.dimension, number)

    def _most_telling(self, band: Explored, number: int) -> np.ndarray:
        """One by one, the candidates whose score would tell most about the others in doubt."""
        if not band.weights.any():
            return self._directions(number) * self.random.uniform(5, 10, (number, 1))
        mean, deviation = self.predict(band.states)
        weights = band.weights / band.weights.sum()
        self.calls.news = f"about {math.exp(self._log_guess(band)):.2g}"
        doubts = weights * (special.ndtr(-abs(mean) / (2 * self.caution * deviation)) + 1e-9)
        candidates = band.states[
            self.random.choice(len(mean), _CANDIDATES, p=doubts / doubts.sum())
        ]
        covariance = np.array(_covariance(self.process, candidates))
        noise = np.exp(2 * self.process.kernel.log_sizes[4])
        units, picks = np.diag(covariance).clip(0) + noise, list[int]()
        for _ in range(number):
            own = np.diag(covariance).clip(0) + noise
            gains = covariance**2 @ (1 / units) / own
            for pick in picks:
                gains[(candidates == candidates[pick]).all(1)] = -1
            picks.append(int(gains.argmax()))
            # Rounding can leave a covariance above what its variances allow, and that would grow.
            told = covariance[picks[-1]] / own[picks[-1]] ** 0.5
            told = told.clip(-(own**0.5), own**0.5)
            covariance -= np.outer(told, told)
        return np.unique(candidates[picks], axis=0)


def _one_thread() -> Any:
    """On matrices this small, BLAS's threads and XLA's only wait for each other."""
    return threadpoolctl.threadpool_limits(1, "blas")


_warped = jax.jit(Process.warped, compiler_options=QUICK)
_covariance = jax.jit(Process.covariance, compiler_options=QUICK)
_predict = jax.jit(
    lambda process, points: jnp.stack(process.predict(points)), compiler_options=QUICK
)
