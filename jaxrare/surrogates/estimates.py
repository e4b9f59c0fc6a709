"""A corrected surrogate, as the estimate that a user gets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrare.findings import events
from jaxrare.integrals.task import Rows
from jaxrare.models.model import is_random
from jaxrare.models.probe import variables_of
from jaxrare.models.thresholds import Event
from jaxrare.primitives.counter import Counter
from jaxrare.results.answer import unanswered
from jaxrare.results.curve import TailCurve
from jaxrare.results.estimate import Estimate, Label
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.surrogates.correction import Corrected
from jaxrare.surrogates.learning import Learner
from jaxrare.walks.goals.quantile import CENTRE, LOG_OFFSETS, unknown_quantile

# A quantile's neighbours are read from the pool between these offsets of the log of the tail.
_KNOWN_OFFSETS = np.linspace(-3.0, 0.5, 15)
_BOUNDARY_POINTS = 512


def probability(learner: Learner, found: Corrected | None, event: Event) -> Estimate:
    """Its samples, design points and curve are the surrogate's."""
    if found is None:
        return without_failures("probability", learner)
    model, sign = learner.calls.model, learner.calls.sign
    outcome = outcome_of(learner, found, 1.0, found.error, math.log(found.value))
    pool, surrogate, explored = found.pool, learner.surrogate, found.explored
    fails = np.flatnonzero(pool.means >= surrogate.warped_level)
    states, weights = pool.points[fails].astype(learner.calls.real), pool.weights[fails]
    explored = replace(explored, rows=Rows(states, pool.means[fails], weights / weights.sum()))
    estimate = Estimate("probability", outcome, 0.0, details=explored.details())
    estimate = events.describe(estimate, explored, model, Event.of(None, at_least=0.0))
    if is_random(model) and found.failures is not None:
        # Only a true call shows whether a seed fails.
        points, weights = found.failures
        samples = variables_of(model, points.astype(learner.calls.real))
        estimate = replace(estimate, samples=samples, weights=weights / weights.sum())
    if learner.calls.system:
        own = surrogate.findings(explored.rows, estimate.details.get("design_points"), found.error)
        return replace(estimate, details=estimate.details | own | details_of(learner, found))

    def scores(margins: np.ndarray) -> np.ndarray:
        levels = surrogate.process.warp.inverse(margins.astype(float) + surrogate.warped_level)
        return sign * np.where(margins < 0, levels, float(event.threshold))

    curve = estimate.curve
    assert curve is not None
    shift = estimate.log_value - curve.log_at_or_beyond[-1]
    curve = TailCurve(
        scores(curve.levels),
        np.minimum(curve.log_beyond + shift, 0),
        np.minimum(curve.log_at_or_beyond + shift, 0),
        # No true call has checked the levels short of the threshold.
        np.where(curve.levels < 0, np.inf, found.error),
    )
    details = estimate.details | {"levels": scores(estimate.details["levels"])}
    return replace(estimate, curve=curve, details=details | details_of(learner, found))


def quantile(learner: Learner, found: Corrected | None, tail: float) -> Estimate:
    """The calls give the tail at the surrogate's quantile, and the surrogate the slope there."""
    if found is None:
        return without_failures("quantile", learner)
    sign = learner.calls.sign
    excess, offsets = math.log(found.value / tail), _KNOWN_OFFSETS
    levels = learner.surrogate.process.warp.inverse(found.pool.levels(tail * np.exp(offsets)))
    slope = np.subtract(*np.interp([-0.5, 0.5], offsets, levels))
    wanted = (LOG_OFFSETS - excess).clip(-1e3, 1e3)
    grid = np.interp(wanted, offsets, levels) - slope * (wanted - wanted.clip(*offsets[[0, -1]]))
    error = min(math.hypot(found.error, 0.1 * excess), 1e3)
    # The quantile of a rounded score is one of its steps, which the surrogate runs between.
    step = learner.calls.step
    grid -= step * np.sign(LOG_OFFSETS)
    outcome = outcome_of(learner, found, sign * grid[CENTRE], slope * error + step / 2, 0.0)
    details = {"log_offsets": LOG_OFFSETS, "quantiles": sign * grid, "log_tail_error": error}
    return Estimate("quantile", outcome, details=details | details_of(learner, found))


def outcome_of(
    learner: Learner, found: Corrected, value: Any, error: Any, log_scale: Any
) -> Outcome:
    wanted, status = learner.calls.plan.relative_error, found.status
    if wanted is not None and not error <= wanted * abs(value):
        status = Status.EVALUATION_LIMIT
    value, error, log_scale = np.array([value, error, log_scale], float)
    return Outcome(value, error, log_scale, np.int32(status), Counter.of(learner.calls.made))


def without_failures(question: str, learner: Learner) -> Estimate:
    """With no failure in sight, nothing bounds the probability."""
    calls = learner.calls
    status = Status.TIME_LIMIT if calls.is_late else Status.SEARCH_INCOMPLETE
    estimate = unanswered(question, status, calls.made)
    if question == "quantile":
        estimate = unknown_quantile(status, calls.made)
    return replace(estimate, details=details_of(learner, None) | estimate.details)


def details_of(learner: Learner, found: Corrected | None) -> dict[str, Any]:
    calls, surrogate, boundary = learner.calls, learner.surrogate, learner.calls.points[:0]
    if found is not None:
        pool, level = found.pool, surrogate.warped_level
        masses = np.cumsum(pool.weights * (pool.means >= level))
        picks = np.unique(np.searchsorted(masses, masses[-1] * np.linspace(0, 1, 4096)[1:]))
        boundary = pool.points[picks[np.argsort(pool.means[picks])[:_BOUNDARY_POINTS]]]
    return {
        "method": Label("surrogate"),
        "by_importance": False,
        "calls": variables_of(calls.model, calls.points.astype(calls.real)),
        "call_scores": system.form.unflat(system.sign * calls.outputs)
        if (system := calls.system)
        else calls.sign * calls.scores,
        "call_in_event": calls.scores >= surrogate.level,
        "batches": calls.batches,
        "boundary": variables_of(calls.model, boundary.astype(calls.real)),
    }
