"""What a probability comes with: its curve, its samples, and the levels on the way."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.importance.task import Finished
from jaxrare.models.model import Model
from jaxrare.models.probe import variables_of
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.pytrees import choose, take
from jaxrare.primitives.resampling import systematic
from jaxrare.results import curve
from jaxrare.results.curve import TailCurve
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.driver import Result
from jaxrare.tails import reliability
from jaxrare.tails.tail_goal import MOST_SAMPLES, SAMPLES_A_LEVEL
from jaxrare.tails.thresholds import Event

# Points of the draws' curve with a larger relative error are left out: several at 5000 calls.
_ROUGHEST = 0.3


def traced_samples(finished: Finished, model: ScoredModel) -> dict[str, Any]:
    """The first run's samples and weights, in a shape that does not depend on the answer."""
    if finished.walks is not None:
        walks = take(finished.walks.details, 0)
        rows = walks["samples"], walks["weights"]
    if finished.draws is not None:
        draws = take(finished.draws.details, 0)
        number = len(rows[1]) if finished.walks else min(len(draws.weights), MOST_SAMPLES)
        picks = systematic(jax.random.key(0), draws.weights, number)
        drawn = draws.states[picks], jnp.full(number, draws.weights.sum() / number)
        rows = choose(finished.by_draws, drawn, rows) if finished.walks else drawn
    return {"samples": model.variables(rows[0]), "weights": rows[1]}


def describe(estimate: Estimate, finished: Finished, model: ScoredModel, event: Event) -> Estimate:
    """Merge the runs' curves and samples, on the host."""
    walks, draws, sign = finished.walks, finished.draws, float(event.sign)
    if finished.by_draws:
        assert draws is not None
        states, weights = _pooled(draws, draws.details.states, draws.details.weights)
        family_share = 0.0
    else:
        assert walks is not None
        states, weights = _pooled(walks, walks.details["samples"], walks.details["weights"])
        family_share = 1 / max(float(walks.pooled.ancestors), 1)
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
    """The walks' curve, bent to end at the answer; or the draws', if the walks were wrong."""
    walks, draws = finished.walks, finished.draws
    if walks is not None:
        runs = [take(walks.details, index) for index in range(len(walks.details["weights"]))]
        pieces = [[run["segments"].in_order(), run["last_point"]] for run in runs]
        walked = curve.average([curve.join(own, threshold) for own in pieces])
        if not finished.by_draws:
            return walked
    assert draws is not None
    if walks is not None and walks.pooled.mantissa > 0 and len(walked.levels):
        ours, theirs = (np.log(o.mantissa) + o.log_scale for o in (draws.pooled, walks.pooled))
        error = float(draws.pooled.error / draws.pooled.mantissa)
        if abs(ours - theirs) <= 5 * np.hypot(walks.pooled.error / walks.pooled.mantissa, error):
            return curve.pinned(walked, float(ours - theirs), error)
    pieces = draws.details.curve
    drawn = [curve.join([take(pieces, index)], threshold) for index in range(len(pieces.levels))]
    mean = curve.average(drawn)
    return take(mean, (mean.relative_error < _ROUGHEST) | (mean.levels == threshold))
