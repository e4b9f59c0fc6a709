"""Whether an outside score with no ``Seed`` has noise that its answer does not allow for.

Slight noise only blurs the event's edge. But where most failures need luck, the walks stall, the
proposal is too narrow, and the value tends to be too low. A few failures are made again to tell.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrare.models.caller import Caller
from jaxrare.models.model import caller_of, is_external, is_random
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Limits

# Luck never leaves walks and draws with a smaller relative error.
_ROUGH = 0.02
_MOST_CALLS = 16
# An ok answer allows for noise until this share of the failures does not happen again.
_LUCKY = 0.5
# Noise explains a warning if it moves a score by this share of the failures' usual excess.
_TELLING = 0.05


def with_noise(estimates: list[Estimate], levels: list[Any], model: Any, limits: Limits) -> Any:
    """The rows of one run, each with its threshold or quantile; marked where noise is at fault."""
    if not is_external(model) or is_random(model) or (caller := caller_of(model)) is None:
        return estimates
    doubted = [row for row, estimate in enumerate(estimates) if _is_doubted(estimate)]
    if not doubted:
        return estimates
    if caller.noise is None and caller.latest is not None:
        sign = 1 if caller.focus.in_event(1, 0) else -1
        level = sign * max(sign * float(levels[row]) for row in doubted)
        spent = max(estimates[0].evaluations + caller.repeats, caller.made)
        caller.noise = _measured(caller, sign, level, limits.max_evaluations - spent)
        if limits.checkpoint and caller.noise:
            limits.checkpoint.write()
    moved, lucky = caller.noise or (0, 0)
    return [
        replace(own, _outcome=replace(own._outcome, status=np.int32(Status.NOISY_SCORE)))
        if row in doubted and (lucky > _LUCKY if own.ok else moved > _TELLING)
        else own
        for row, own in enumerate(estimates)
    ]


def _is_doubted(estimate: Estimate) -> bool:
    """A surrogate's correction allows for noise, and so does splitting alone."""
    if estimate.question not in ("probability", "quantile"):
        return False
    if not estimate.ok:
        return estimate.status <= Status.STALLED
    error = estimate.details.get("log_tail_error", estimate.relative_error)
    return bool(estimate.details.get("by_importance") and error > _ROUGH)


def _measured(caller: Caller, sign: int, level: float, budget: int) -> list[float] | None:
    """How far the last failures move, in their usual excess, and the share that do not fail."""
    batch, outputs = caller.latest  # type: ignore[misc]
    lanes = np.flatnonzero(batch.active)
    scores = caller.focus.joined(outputs[lanes])
    lanes, scores = lanes[np.isfinite(scores)], scores[np.isfinite(scores)]
    if not len(scores) or not math.isfinite(level):
        return None
    hits = np.flatnonzero(fails := caller.focus.in_event(scores, level))
    hits = hits if len(hits) else np.argsort(-sign * scores)[:1]
    picks = np.resize(hits[:: max(len(hits) // _MOST_CALLS, 1)], np.clip(budget, 0, _MOST_CALLS))
    news: list[float] = []
    for pick in picks:
        if (new := caller.again(batch, batch.inputs[lanes[pick]], lenient=True)) is None:
            break
        news.append(float(caller.focus.joined(new.reshape(1, *batch.shape).astype(float))[0]))
        if math.isclose(news[0], scores[picks[0]], rel_tol=1e-6):
            return [0, 0]
    if not news:
        return None
    with np.errstate(all="ignore"):
        moved = np.abs(news - scores[picks[: len(news)]]).mean() / abs(scores[hits] - level).mean()
    lucky = fails.any() * (1 - caller.focus.in_event(np.array(news), level).mean())
    return np.nan_to_num([moved, lucky]).tolist()
