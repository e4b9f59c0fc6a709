"""What a probability comes with: its curve, its samples, and the levels on the way."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.findings import reliability
from jaxrare.integrals.task import Finished, Rows
from jaxrare.models.model import Model
from jaxrare.models.probe import variables_of
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.thresholds import Event
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.primitives.resampling import systematic
from jaxrare.results import curve
from jaxrare.results.curve import TailCurve
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.driver import Result
from jaxrare.walks.goals.tail import MOST_SAMPLES, SAMPLES_A_LEVEL

# Points of the draws' curve with a larger relative error are left out.
_ROUGHEST, _CURVE_POINTS = 0.3, 15
_ROW_SAMPLES = 256


def traced_samples(finished: Finished, model: ScoredModel) -> dict[str, Any]:
    """Samples and weights, in a shape that does not depend on the answer."""
    if finished.parts is None:
        assert finished.walks is not None
        first = take(finished.walks.details, 0)
        return {"samples": model.variables(first["samples"]), "weights": first["weights"]}
    assert finished.rows is not None
    states, weights = finished.rows.states, finished.rows.weights
    number = min(len(weights), MOST_SAMPLES)
    picks = systematic(jax.random.key(0), weights, number)
    return {
        "samples": model.variables(states[picks]),
        "weights": jnp.full(number, weights.sum() / number),
    }


def row_samples(rows: Rows, model: ScoredModel) -> dict[str, Any]:
    """Those of one row of a sweep, in the same shape for all. With none, the weights are zero."""
    xp: Any = jnp if is_traced(rows) else np
    totals = xp.cumsum(rows.weights)
    marks = (np.arange(_ROW_SAMPLES) + 0.5) / _ROW_SAMPLES * totals[-1]
    states = rows.states[xp.searchsorted(totals, marks.astype(totals.dtype))]
    weights = xp.full(_ROW_SAMPLES, (totals[-1] > 0) / _ROW_SAMPLES)
    samples = model.variables(states) if xp is jnp else variables_of(model, states)
    return {"samples": samples, "weights": weights}


def describe(estimate: Estimate, finished: Finished, model: ScoredModel, event: Event) -> Estimate:
    """Merge the runs' curves and samples, on the host."""
    walks, parts, sign = finished.walks, finished.parts, float(event.sign)
    if parts is not None:
        assert finished.rows is not None
        rows = take(finished.rows, finished.rows.weights > 0)
        states, weights = rows.states, rows.weights.astype(float)
        family_share = parts.walks_share**2 / max(parts.families, 1)
    elif walks is not None:
        states, weights = _pooled(walks, walks.details["samples"], walks.details["weights"])
        family_share = 1 / max(float(walks.pooled.ancestors), 1)
    else:
        return estimate
    details = estimate.details
    if isinstance(model, Model):
        index = -special.ndtri_exp(min(estimate.log_value, 0))
        details = details | {"reliability_index": index}
        if weights.any():
            details |= reliability.of_event(model, states, weights, family_share, finished)

    if len(weights) > MOST_SAMPLES and weights.any():
        # Picking by weight keeps more of the information than thinning does.
        marks = (np.arange(MOST_SAMPLES) + 0.5) / MOST_SAMPLES
        states = take(states, np.searchsorted(np.cumsum(weights) / weights.sum(), marks))
        weights = np.ones(MOST_SAMPLES)
    states, weights = take((states, weights), slice(MOST_SAMPLES))
    levels, level_states = _levels(walks, states, weights, event)
    shape, samples = jax.tree.leaves(level_states)[0].shape[:2], variables_of(model, states)
    level_states = jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), level_states)
    level_samples = jax.tree.map(
        lambda rows: rows.reshape(*shape, *rows.shape[1:]), variables_of(model, level_states)
    )
    order, used = levels.pop("order"), weights > 0
    tail = _curve(finished, float(event.threshold))
    return replace(
        estimate,
        samples=take(samples, used),
        weights=weights[used] / weights.sum(),
        curve=replace(tail, levels=sign * tail.levels),
        details=details
        | {"levels": sign * levels["levels"][order], "level_samples": take(level_samples, order)},
    )


def _pooled(result: Result, states: Any, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """All runs' states. Each run's weights are in proportion to its estimate."""
    runs = result.runs
    scales = np.nan_to_num(runs.log_scale - result.pooled.log_scale, nan=-np.inf).clip(max=0)
    values = (runs.mantissa * np.exp(scales))[: len(weights), None]
    states = jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), states)
    return states, (weights * values).reshape(-1).astype(float)


def _levels(walks: Result | None, states: Any, weights: np.ndarray, event: Event) -> Any:
    """The first run's levels, with states beyond each. With no walks, the threshold is the one."""
    if walks is None:
        marks = (np.arange(SAMPLES_A_LEVEL) + 0.5) / SAMPLES_A_LEVEL * weights.sum()
        picks = np.searchsorted(np.cumsum(weights), marks)
        order = np.arange(int(weights.any()))
        return {"levels": np.array([event.threshold]), "order": order}, states[picks][None]
    kept = take(walks.details["levels"], 0)
    order = replace(kept, rows=np.arange(len(kept.serials))).in_order()
    return {"levels": kept.rows["level"], "order": order}, kept.rows["states"]


def _curve(finished: Finished, threshold: float) -> TailCurve:
    """The walks' curve, bent to end at the answer; or a batch of draws', if that is far off."""
    walks, answer = finished.walks, finished.outcome
    if walks is not None:
        runs = [take(walks.details, index) for index in range(len(walks.details["weights"]))]
        pieces = [[run["segments"].in_order(), run["last_point"]] for run in runs]
        walked = curve.average([curve.join(own, threshold) for own in pieces])
        if finished.parts is None:
            return walked
    assert finished.parts is not None
    ours, error = float(finished.parts.log_total), float(answer.error / answer.mantissa)
    if walks is not None and walks.pooled.mantissa > 0 and len(walked.levels):
        change = ours - np.log(walks.pooled.mantissa) - walks.pooled.log_scale
        if abs(change) <= 5 * np.hypot(walks.pooled.error / walks.pooled.mantissa, error):
            return curve.pinned(walked, float(change), error)
    scores, log_ratios = (np.ravel(rows).astype(float) for rows in finished.parts.latest[:2])
    short = scores[(scores < threshold) & np.isfinite(scores)]
    ranks = np.linspace(0, 1, _CURVE_POINTS) ** 0.5
    levels = np.unique(np.quantile(short, ranks, method="lower")) if len(short) else short
    levels = np.append(levels, threshold)[:, None]
    # What lies short of the event is added to the answer, which is known far better.
    masses = np.exp(np.minimum(log_ratios - ours, 300)) / len(scores)
    outside = scores < finished.parts.integrand.level
    beyond, at_least = ((test & outside) * masses for test in (scores > levels, scores >= levels))
    logs = ours + np.log1p([beyond.sum(1), at_least.sum(1)])
    # An event that includes its threshold has mass there, which is not strictly beyond it.
    assert finished.rows is not None
    with np.errstate(divide="ignore"):
        logs[0, -1] += np.log(finished.rows.weights @ (finished.rows.scores > threshold) + 0.0)
    errors = np.hypot(np.linalg.norm(at_least, axis=1), error) / (1 + at_least.sum(1))
    drawn = TailCurve(levels[:, 0], logs[0].clip(max=0), logs[1].clip(max=0), errors)
    return take(drawn, (errors < _ROUGHEST) | (drawn.levels == threshold))
