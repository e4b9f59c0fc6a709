"""Confidence intervals from a pooled outcome, on the host in float64."""

from typing import Any

import numpy as np
from scipy import special

from jaxrare.results.outcome import Outcome


def critical_value(level: float, degrees: Any) -> Any:
    """Student's two-sided critical value."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return special.stdtrit(np.clip(np.nan_to_num(degrees, nan=1.0), 1.0, 1e9), (1 + level) / 2)


def log_interval(outcome: Outcome, level: float, is_share: bool = False) -> tuple[Any, Any]:
    """The logs of the ends of an interval for a positive quantity.

    A product of many factors is close to lognormal. An unbiased lognormal estimate has its
    median below the truth by half its log-variance, so the interval is centred that much higher.
    """
    critical = critical_value(level, outcome.degrees)
    with np.errstate(all="ignore"):
        seen = outcome.mantissa > 0
        spread = np.where(seen, outcome.error / outcome.mantissa, 0.0)
        centre = np.log(outcome.mantissa) + outcome.log_scale + spread**2 / 2
        low = centre - np.maximum(critical * spread, spread**2 / 2)
        high = np.where(seen, centre + critical * spread, np.inf)
        # n trials that all miss put the chance of a hit below -log(risk) / n.
        unseen = np.minimum(np.log(-np.log((1 - level) / 2) / outcome.misses), 0.0)
        margin = critical * outcome.bound_error + outcome.bound_error**2 / 2
        bound = np.fmax(outcome.log_bound + margin + unseen, np.where(seen, high, -np.inf))
    if is_share:
        # Seeing few draws outside the event, or none, leaves room for a few more.
        # The rows of a sweep, which are the last axis, share one count.
        calls = np.maximum(outcome.evaluations.exact(), 1)
        low = (low.T + np.log((1 - level) / 2) / calls.T).T
    short = ~np.isnan(outcome.log_bound)
    return np.where(short, -np.inf, low), np.where(short, bound, high)


def linear_interval(outcome: Outcome, level: float) -> tuple[Any, Any]:
    """Student's interval for a quantity of either sign; unbounded if the run fell short."""
    half_width = critical_value(level, outcome.degrees) * outcome.error
    half_width = np.where(np.isnan(outcome.log_bound), half_width, np.inf)
    scale = np.exp(outcome.log_scale)
    return (outcome.mantissa - half_width) * scale, (outcome.mantissa + half_width) * scale


def quantile_interval(outcome: Outcome, details: dict[str, Any], level: float) -> tuple[Any, Any]:
    """Invert the interval for the tail probability, rounding outwards on the recorded grid."""
    offsets, quantiles = np.asarray(details["log_offsets"]), np.asarray(details["quantiles"], float)
    reach = critical_value(level, outcome.degrees) * np.asarray(details["log_tail_error"])
    last = offsets.shape[-1] - 1
    first_in = np.sum(offsets > reach[..., None], axis=-1)
    steps = np.stack([np.maximum(first_in - 1, 0), np.minimum(last - first_in + 1, last)], axis=-1)
    ends = np.sort(np.take_along_axis(quantiles, steps, axis=-1), axis=-1)
    return ends[..., 0], ends[..., 1]
