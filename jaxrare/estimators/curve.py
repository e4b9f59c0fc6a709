"""The tail probability as a function of the level."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.estimators.intervals import critical_value
from jaxrare.estimators.record import Descent, Survey
from jaxrare.primitives.masks import ratio, sums
from jaxrare.primitives.pytrees import pytree, take

_POINTS_A_ROUND = 9


@pytree
class TailCurve:
    """The tail of the score at a sequence of levels that runs towards the threshold.

    For a question about the lower tail, read "below" for "beyond".

    Attributes:
        levels: In the units of the score.
        log_beyond: The log-probability of a score strictly beyond each level.
        log_at_or_beyond: The same with the level included. The two differ at an atom.
        relative_error: Of each probability.
    """

    levels: Any
    log_beyond: Any
    log_at_or_beyond: Any
    relative_error: Any

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of a score strictly beyond each level, in float64."""
        return np.exp(np.asarray(self.log_beyond, np.float64))

    def band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A pointwise confidence band for ``probabilities``."""
        factor = np.exp(critical_value(level, np.inf) * np.asarray(self.relative_error))
        return self.probabilities / factor, np.minimum(self.probabilities * factor, 1.0)


def last_point(descent: Descent) -> TailCurve:
    """The curve at the level passed last."""
    point = (descent.level, descent.log_tail, descent.log_at_least, jnp.sqrt(descent.variance))
    return TailCurve(*(value[None] for value in point))


def segment(survey: Survey, threshold: Array) -> TailCurve:
    """The curve from the level passed last towards the next, or up to the threshold."""
    scores, descent = survey.walks.scores, survey.descent
    lowest = jnp.where(scores > -jnp.inf, scores, jnp.inf).min()
    way, top = np.linspace(0, 1, _POINTS_A_ROUND - 1), jnp.fmin(survey.level, threshold)
    # Even steps move up to the nearest score, so that they land on the atoms between two levels.
    steps = (lowest + (top - lowest) * way)[:, None]
    levels = jnp.where(way < 1, jnp.where(scores >= steps, scores, jnp.inf).min(axis=1), top)
    # The next level itself waits until its ties have been resolved.
    known = (levels < survey.level) & (levels <= top)
    beyond, at_or_beyond = sums(scores > levels[:, None], scores >= levels[:, None])
    # The new step is taken to be as far from ideal as the steps so far.
    inflation = jnp.nan_to_num(descent.variance / descent.ideal_variance, nan=1.0)
    variance = descent.variance + inflation * (1 / beyond - 1 / scores.size)
    last = last_point(descent)
    return TailCurve(
        jnp.append(last.levels, jnp.where(known, levels, jnp.nan)),
        jnp.append(last.log_beyond, descent.log_tail + jnp.log(ratio(beyond, scores.size))),
        jnp.append(
            last.log_at_or_beyond, descent.log_tail + jnp.log(ratio(at_or_beyond, scores.size))
        ),
        jnp.append(last.relative_error, jnp.sqrt(jnp.maximum(variance, 0))),
    )


def join(pieces: Sequence[TailCurve], threshold: float) -> TailCurve:
    """On the host, one run's pieces in order of level, without gaps or repeats."""
    columns = zip(*(vars(piece).values() for piece in pieces), strict=True)
    curve = TailCurve(*(np.concatenate(column, axis=None, dtype=float) for column in columns))
    # A strict event ends one float past its threshold.
    curve = replace(curve, levels=np.minimum(curve.levels, threshold))
    curve = take(curve, np.isfinite(curve.levels))
    return take(curve, np.unique(curve.levels, return_index=True)[1])


def average(curves: Sequence[TailCurve]) -> TailCurve:
    """On the host, the mean of independent curves at the levels of the first."""
    levels = curves[0].levels
    curves = [curve for curve in curves if len(curve.levels)]
    if len(curves) < 2 or not len(levels):
        return curves[0] if len(levels) else TailCurve(levels, levels, levels, levels)

    def read(curve: TailCurve, side: Any) -> np.ndarray:
        # Between two points the tail runs from beyond the first to at-or-beyond the second.
        after = np.minimum(np.searchsorted(curve.levels, levels), len(curve.levels) - 1)
        before = np.maximum(after - 1, 0)
        start, end = curve.log_beyond[before], curve.log_at_or_beyond[after]
        with np.errstate(all="ignore"):
            way = (levels - curve.levels[before]) / (curve.levels[after] - curve.levels[before])
            between = np.where(after > 0, start + np.minimum(way, 1) * (end - start), end)
        return np.where(curve.levels[after] == levels, side[after], between)

    def mean(name: str) -> np.ndarray:
        logs = [np.nan_to_num(read(c, getattr(c, name)), nan=-np.inf) for c in curves]
        return np.logaddexp.reduce(logs) - np.log(len(curves))

    errors = [np.interp(levels, curve.levels, curve.relative_error) for curve in curves]
    error = np.linalg.norm(errors, axis=0) / len(curves)
    return TailCurve(levels, mean("log_beyond"), mean("log_at_or_beyond"), error)
