"""What independent draws sum for a probability, and for a quantile."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance.tally import LevelSums
from jaxrare.primitives.masks import count, sums
from jaxrare.primitives.pytrees import pytree
from jaxrare.results.curve import TailCurve
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.tails.quantile_goal import CENTRE, LOG_OFFSETS

_CURVE_POINTS = 14
# Rounding that moves the probability by more than this, and more than its error, is a fault.
_COARSE = 0.05
# The tail is recorded at these offsets from the log of its target, and the proposal aims at one.
_RECORDED, _AIMED = np.linspace(0.9, -0.9, 31), 0.3
_SORTED_DRAWS = 2048


def _log_indicator(scores: Array, level: Array) -> Array:
    return jnp.where(scores >= level, 0.0, -jnp.inf)


def _curve(tail: LevelSums, draws: Array) -> TailCurve:
    beyond, at_least = jnp.log(jnp.stack([tail.beyond, tail.at_or_beyond]) / draws) + tail.log_scale
    variances = jnp.maximum(tail.squares / tail.at_or_beyond**2 - 1 / draws, 0)
    return TailCurve(tail.levels, beyond, at_least, jnp.sqrt(variances))


@pytree
class InEvent:
    """The indicator of an event. ``threshold`` is its limit as the user gave it."""

    threshold: Any

    is_event, blind_share, keeps_proposal = True, 0.0, False
    log_value = staticmethod(_log_indicator)

    def aim(self, scores: Array, log_ratios: Array, level: Array) -> tuple[Array, Array]:
        """The level stays. The tail is recorded short of it, and at the threshold."""
        short = jnp.where(scores < level, jnp.arange(scores.size, dtype=float), -1)
        picks = scores[jax.lax.top_k(short, _CURVE_POINTS)[1]]
        rounding = 2 * jnp.finfo(scores.dtype).eps * jnp.nan_to_num(abs(self.threshold), posinf=0)
        ends = jnp.stack([self.threshold - rounding, self.threshold])
        return level, jnp.append(jnp.minimum(picks, self.threshold), ends)

    def report(self, outcome: Outcome, tail: LevelSums, draws: Array) -> tuple[Outcome, Any]:
        """The probability, with what the score's rounding adds to its error, and the curve."""
        # Rounding moves the threshold by up to a quarter of the few floats just below it.
        near = (tail.at_or_beyond[-2] - tail.at_or_beyond[-1]) / draws / 4
        rounding = jnp.where(
            outcome.mantissa > 0, near * jnp.exp(tail.log_scale - outcome.log_scale), 0
        )
        coarse = rounding > jnp.maximum(outcome.error, _COARSE * outcome.mantissa)
        status = jnp.maximum(outcome.status, jnp.where(coarse, Status.COARSE_SCORE, Status.OK))
        outcome = replace(outcome, error=jnp.hypot(outcome.error, rounding), status=status)
        return outcome, {"curve": _curve(tail, draws)}


@pytree
class NearQuantile:
    """The indicator of a level a little short of the quantile, which each round moves."""

    log_tail: Any

    is_event, blind_share, keeps_proposal = True, 0.0, False
    log_value = staticmethod(_log_indicator)

    def aim(self, scores: Array, log_ratios: Array, level: Array) -> tuple[Array, Array]:
        """Levels at which the weighted tail of some draws is near its target."""
        number = min(scores.size, _SORTED_DRAWS)
        scores, order = jax.lax.top_k(scores[:number], number)
        tails = jnp.cumsum(jnp.exp(jnp.minimum(log_ratios[order] - self.log_tail, 30)) / number)
        shares = jnp.exp(np.append(_RECORDED, _AIMED))
        ranks = jnp.minimum(sums(tails < shares[:, None])[0], number - 1)
        return scores[ranks[-1]], scores[ranks[:-1]]

    def report(self, outcome: Outcome, tail: LevelSums, draws: Array) -> tuple[Outcome, Any]:
        """Invert the recorded tail. It falls straight down at an atom, and in logs in between."""
        curve = _curve(tail, draws)
        logs = jnp.stack([curve.log_at_or_beyond, curve.log_beyond], axis=1).ravel()
        depths = jax.lax.cummax(jnp.minimum(self.log_tail - logs, 1e3))
        levels = jnp.repeat(tail.levels, 2)
        quantiles = jnp.interp(-LOG_OFFSETS, depths, levels, left=-jnp.inf, right=jnp.inf)
        past = jnp.minimum(count(curve.log_at_or_beyond > self.log_tail), len(tail.levels) - 1)
        error = jnp.fmax(curve.relative_error[past], outcome.error / outcome.mantissa)
        low, high = (quantiles[count(end <= LOG_OFFSETS.copy()) - 1] for end in (error, -error))
        bracketed = (depths[0] < -3 * error) & (depths[-1] > 3 * error)
        answer = replace(
            outcome,
            mantissa=jnp.where(bracketed, quantiles[CENTRE], tail.levels[past]),
            error=jnp.where(high == low, 0, (high - low) / 2),
            log_scale=0.0,
            status=jnp.maximum(outcome.status, jnp.where(bracketed, 0, Status.UNEVEN_WEIGHTS)),
        )
        return answer, {"quantiles": quantiles, "log_tail_error": error}
