"""Several thresholds or tails from one surrogate. Every call teaches it, or checks it, for all."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.findings import events
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.row_tasks import events_task
from jaxrare.integrals.rows import Swept, integrate_rows
from jaxrare.integrals.task import Rows as Sampled
from jaxrare.models.model import Model, is_random
from jaxrare.models.rounding import Basis
from jaxrare.models.thresholds import Event
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.run import Run
from jaxrare.surrogates import correction, estimates, explorer, few_calls, learning
from jaxrare.surrogates.calls import Calls
from jaxrare.surrogates.correction import Corrected, Correction
from jaxrare.surrogates.gaussian_process import Rows
from jaxrare.surrogates.learning import Learner
from jaxrare.surrogates.pools import Pool

# Until there are draws, walks find so many of the quantiles, and the others are interpolated.
_WALKED_TAILS = 4
_MOST_POOLS = 24

Row = tuple[Learner, Corrected | None]


def probabilities(
    run: Run, plan: Plan, model: Model, each: Sequence[Event], insists: bool
) -> list[Attempt]:
    """If the user ``insists`` on a surrogate, its answers are final."""
    question = {"question": "probability", each[0].name: [event.limit.item() for event in each]}
    levels = np.array([event.floor for event in each], float)
    rows, is_final = _learn(run, plan, model, float(each[0].sign), levels, question, insists)

    def attempt(row: Row, event: Event) -> Attempt:
        estimate = _probability(*row)
        own = Attempt(estimate, Basis("tail", estimate.relative_error, level=event.limit))
        return own if is_final else few_calls.reviewed(own, row[0], 1.0)

    return [*map(attempt, rows, each)]


def quantiles(
    run: Run, plan: Plan, model: Model, tails: np.ndarray, sign: float, insists: bool
) -> list[Attempt]:
    """The same for quantiles."""
    question = {"question": "quantile", "tail": tails.tolist(), "sign": sign}
    rows, is_final = _learn(run, plan, model, sign, np.nan * tails, question, insists)
    pairs = zip(rows, tails, strict=True)
    return [few_calls.of_quantile(*row, tail, is_final) for row, tail in pairs]


def _probability(learner: Learner, found: Corrected | None) -> Estimate:
    """Its samples are the surrogate's, unless the score is random."""
    calls = learner.calls
    if found is None:
        estimate = estimates.without_failures("probability", learner)
        states, weights = np.zeros((1, calls.model.dimension)), np.zeros(1)
    else:
        outcome = estimates.outcome_of(learner, found, 1.0, found.error, math.log(found.value))
        estimate = Estimate(
            "probability", outcome, 0.0, details=estimates.details_of(learner, found)
        )
        pool = found.pool
        states, weights = pool.points, pool.weights * (pool.means >= learner.surrogate.warped_level)
        if is_random(calls.model) and found.failures and len(found.failures[1]):
            states, weights = found.failures
    sampled = Sampled(states.astype(calls.real), None, weights)
    return replace(estimate, **events.row_samples(sampled, calls.model))


class _Explorer(explorer.Explorer):
    def events(self, seed: int, score: Callable[[Rows], np.ndarray], levels: np.ndarray) -> Swept:
        """The stages' results for a score of at least each level."""
        real = jnp.result_type(float)
        task = events_task(self._model, 1.0, levels.astype(real), levels.astype(real), {})
        plan = replace(explorer.PLAN, precision=real.name)
        with self._scored_by(score):
            return integrate_rows(task, Run(seed, self._plan), plan, explorer.OPTIONS)


class _TableLearner(Learner):
    """The doubt that it lowers is the sum of each row's, as a share of that row's probability.

    Args:
        levels: The least signed score in each event; or NaN, if they are quantiles of ``tails``.
    """

    _explorer: _Explorer

    def __init__(self, calls: Calls, seed: Any, explorer: Any, levels: Any, tails: Any) -> None:
        super().__init__(calls, seed, explorer, levels.max(), None)
        self.levels, self.tails = levels, tails and np.array(tails)
        self._upsets = [list[np.ndarray]() for _ in levels]
        self._thorough = np.zeros(len(levels), bool)

    def rows(self) -> list[Learner]:
        """Each as if it had been asked for alone, and had led to these calls."""
        rows = [copy.copy(self) for _ in self.levels]
        for index, row in enumerate(rows):
            row.surrogate, row.upsets = copy.copy(self.surrogate), self._upsets[index]
            row.surrogate.level, row.is_thorough = self.levels[index], self._thorough[index]
        return [*rows]

    def proposal(self, deviations: float) -> Any:
        """For where the surrogate reaches the levels, once it is raised by so many deviations."""
        score = functools.partial(self.surrogate.raised, deviations)
        swept = self._explorer.events(
            self._new_seed(), score, self._warped() - self._warped().max()
        )
        if not deviations:
            self._thorough = (
                np.array([swept.row(k).outcome.status for k in range(len(self.levels))])
                == Status.OK
            )
        return swept.mixture

    def band(self) -> Any:
        """A proposal for where the present fit may fail at any level, if the walks get there."""
        if not self._is_explored:
            if self.tails is not None:
                places, mean = np.sqrt(-np.log(self.tails)), self.surrogate.process.mean
                few = np.unique(np.linspace(places.min(), places.max(), _WALKED_TAILS))
                found = [
                    self._explorer.quantile(self._new_seed(), mean, t) for t in np.exp(-(few**2))
                ]
                self.aim(np.interp(places, few, found))
            self._band, self._is_explored = self.proposal(learning.DEVIATIONS), True
        return self._band

    def aim(self, warped_levels: np.ndarray) -> None:
        """Move the levels."""
        self.levels = self.surrogate.process.warp.inverse(warped_levels)
        self.surrogate.level = self.levels.max()

    def _warped(self) -> np.ndarray:
        return np.array([row.surrogate.warped_level for row in self.rows()])

    def _pool(self, afresh: bool) -> Pool | None:
        proposal = self.band() if afresh or self._band is None else self._band
        if proposal is None:
            return None
        pool = Pool.drawn(self.random, [proposal] * 2, self.surrogate.predict)
        raised = replace(pool, means=pool.means + learning.DEVIATIONS * pool.deviations)
        errors = [raised.probability(level)[1] for level in self._warped()]
        if not self._is_explored and max(errors) > learning.STALE:
            return self._pool(True)
        if self.tails is not None:
            found = pool.levels(self.tails)
            known = [pool.probability(level)[1] < learning.STALE for level in found]
            self.aim(np.where(known, found, self._warped()))
        return pool if self._doubts(pool)[1].any() else None

    def _doubts(self, pool: Pool) -> tuple[np.ndarray, np.ndarray]:
        """Each row's probability, or its doubt if that is more; and the doubts in those units."""
        doubts = np.array([pool.doubts(level) for level in self._warped()])
        sizes = np.maximum([pool.probability(level)[0] for level in self._warped()], doubts.sum(1))
        return sizes, doubts / sizes.clip(1e-300)[:, None]

    def _weighed(self, pool: Pool | None) -> tuple[float, float]:
        """The least probability, and the doubt of all rows."""
        if pool is None:
            return 0.0, math.inf
        sizes, doubts = self._doubts(pool)
        return sizes[sizes > 0].min(), doubts.sum()

    def _most_telling(self, pool: Pool | None, number: int) -> Rows:
        if pool is not None:
            # On the level, a point's doubt follows its weight.
            on_level = np.full_like(pool.means, self.surrogate.warped_level)
            pool = replace(pool, weights=self._doubts(pool)[1].sum(0), means=on_level)
        return super()._most_telling(pool, number)

    def _scout(self, points: Rows) -> None:
        safe = [row.surrogate.is_safe(points) for row in self.rows()]
        scores = self.calls.make(points, far=True)
        for upsets, level, own in zip(self._upsets, self.levels, safe, strict=True):
            upsets += list(points[own & (scores >= level)])
        self.scouts += int((~np.isnan(scores)).sum())


def _learn(
    run: Run, plan: Plan, model: Model, sign: float, levels: Any, question: Any, insists: bool
) -> tuple[list[Row], bool]:
    """What was found for each row, and whether that is to be the answer."""
    begin = functools.partial(
        _TableLearner,
        explorer=_Explorer(model.dimension),
        levels=levels,
        tails=question.get("tail"),
    )
    learnt = few_calls.learn(run, plan, model, sign, question, insists, begin, _corrected)
    learner, rows, is_final = learnt
    return rows or [(row, None) for row in learner.rows()], is_final


def _corrected(learner: _TableLearner, can_leave: bool) -> tuple[list[Row] | None, bool]:
    if (pool := _last_pool(learner)) is None:
        return None, not can_leave
    rows = learner.rows()
    fixes = {
        index: Correction(row, None, pool)  # type: ignore[arg-type]
        for index, row in enumerate(rows)
        if pool.probability(row.surrogate.warped_level)[0]
    }
    if leaves := can_leave and not all(fix.is_promising for fix in fixes.values()):
        found = {index: fix.skip() for index, fix in fixes.items()}
    else:
        found = dict(zip(fixes, _finished([*fixes.values()], pool), strict=True))
    return [(row, found.get(index)) for index, row in enumerate(rows)], not leaves


def _last_pool(learner: _TableLearner) -> Pool | None:
    """Enough draws that their error is small beside that of the correction, if they can be had."""
    calls, proposals = learner.calls, [learner.band(), learner.proposal(0.0)]
    if any(own is None for own in proposals):
        return None
    pools = [Pool.drawn(learner.random, proposals, learner.surrogate.predict)]
    errors = np.array([pools[0].probability(level)[1] for level in learner._warped()])
    if np.isinf(errors).all():
        return None
    wanted = learner._weighed(pools[0])[1] / (calls.budget - calls.made) / 2
    needed = (errors[errors < np.inf].max() / max(wanted, correction.FINE)) ** 2
    for _ in range(int(min(needed, _MOST_POOLS - 1))):
        pools.append(Pool.drawn(learner.random, proposals, learner.surrogate.predict))
    pool = Pool.joined(pools)
    if learner.tails is not None:
        learner.aim(pool.levels(learner.tails))
    return pool


def _finished(fixes: list[Correction], pool: Pool) -> list[Corrected]:
    """Spend the rest of the budget on draws from the mean of the rows' laws.

    A draw's usual weight for a row is the median under that row's own law, so a row that gets few
    of the draws has a large error.
    """
    chances: Any = sum(fix.chances() for fix in fixes) / len(fixes)
    picks, scores = fixes[0].call(chances, np.argsort(pool.means))
    weights = pool.weights / chances / len(picks)
    order = np.argsort(weights)

    def usual(fix: Correction) -> float:
        return weights[order[np.searchsorted(np.cumsum(fix.chances()[order]), 0.5)]]

    return [fix.judge(chances, picks, scores, usual(fix)) for fix in fixes]
