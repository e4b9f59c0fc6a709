"""Each method checks the other: choose between the draws' answer and the walks'."""

import dataclasses
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.importance.methods import Method
from jaxrare.importance.reports import Found
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.driver import Result

# The two answers disagree when they are this many standard errors apart.
_APART = 4.5
# Exploring counts as thorough if it rests on this many families, or equal draws.
_THOROUGH = 48
# All of n families miss a mode with the share 3 / n once in 20 runs. That is two such errors. The
# power grid needs this, since its search seldom ends.
_UNEXPLORED = 1.5


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What the walks say about the integral that the draws estimate.

    Attributes:
        level: The integrand's level.
        log_mass: The log of the integral, and ``error`` its relative error; infinite if unknown.
        log_most: Draws that find more than this have found what the walks missed.
        error_unit: The relative error of the integral for each unit of that of the answer.
        positive: The answer is the integral itself, rather than a quantile.
        covered: The walks have passed the bulk of the integral, though they may not have ended.
        least_ancestors: How many families make their exploring thorough.
    """

    level: Any
    log_mass: Any = -math.inf
    error: Any = math.inf
    log_most: Any = math.inf
    error_unit: Any = 1.0
    positive: bool = True
    covered: Any = False
    least_ancestors: float = _THOROUGH

    @classmethod
    def of(cls, walks: Result | None, level: Any) -> "Comparison":
        """For walks that estimate the integral itself."""
        if walks is None:
            return cls(level)
        xp: Any = jnp if is_traced(walks.pooled) else np
        log_mass, error = _in_logs(walks.pooled, xp)
        ended = (walks.pooled.status < Status.EXTINCT) & (walks.pooled.mantissa > 0)
        log_most = xp.where(ended, log_mass, xp.inf) + _APART * error
        return cls(level, log_mass, xp.where(walks.pooled.status == 0, error, xp.inf), log_most)


def judge(
    method: Method,
    walks: Outcome | None,
    search: Found,
    draws: Result,
    comparison: Comparison,
    wanted: float | None = None,
) -> tuple[Outcome, Any]:
    """The answer, and whether it is that of the draws.

    Draws that miss a part of the target come out too low, never too high. So where sound draws
    find more than the walks they stand, and where they find less the walks do. Where the two agree
    but exploring was not thorough, the draws give the value, and the error allows for a lost mode.

    Args:
        wanted: The relative error that was asked for.
    """
    ours, details = draws.pooled, draws.details
    xp: Any = jnp if is_traced((ours, walks)) else np
    thorough = search.complete | (search.cooling & (details.fewest.min() >= _THOROUGH))
    thorough |= search.cuts_listed
    if walks is None:
        doubt = xp.where(thorough, Status.OK, Status.SEARCH_INCOMPLETE)
        return replace(ours, status=xp.maximum(ours.status, doubt)), True

    ended = walks.status < Status.EXTINCT
    thorough |= (ended | comparison.covered) & (walks.ancestors >= comparison.least_ancestors)
    with np.errstate(all="ignore"):
        (first, first_error), (second, second_error) = (
            _in_logs(one, xp) if comparison.positive else (one.mantissa, one.error)
            for one in (ours, walks)
        )
        apart = _APART * xp.hypot(first_error, second_error)
        lower, higher = ended & (first < second - apart), ended & (first > second + apart)
    sound, drawn = details.sound.all(), (details.draws.min() > 0) & (ours.mantissa != 0)
    drawn &= ours.status != Status.NAN_SCORE
    # The draws say nothing about a mode that was nearly missed, or about the model's own faults.
    lasting = (walks.status == Status.TAIL_JUMP) | (ended & (walks.status > Status.STALLED))
    missed = higher | details.missed.any()
    unexplored = xp.minimum(_UNEXPLORED / xp.maximum(walks.ancestors, 1), second_error)
    agreed = ended & ~(thorough | missed) & comparison.positive & (unexplored < (wanted or xp.inf))
    ours = replace(
        ours, error=xp.maximum(ours.error, xp.where(agreed, unexplored * ours.mantissa, 0))
    )
    doubts = [
        ours.status,
        xp.where(lasting | agreed, walks.status, Status.OK),
        xp.where(thorough | agreed, Status.OK, Status.SEARCH_INCOMPLETE),
        xp.where(lower, Status.METHODS_DISAGREE, Status.OK),
    ]
    ours = replace(ours, status=xp.stack([xp.asarray(doubt, int) for doubt in doubts]).max())

    doubt = xp.where(missed | (lower & sound), Status.METHODS_DISAGREE, Status.OK)
    doubt = xp.where(ours.status == Status.TIME_LIMIT, Status.TIME_LIMIT, doubt)
    walks = replace(walks, status=xp.maximum(walks.status, doubt))
    by_draws = (sound & ~lower & (thorough | missed | agreed)) | (~ended & drawn)
    if method == "importance":
        by_draws = drawn
    return jax.tree.map(lambda a, b: xp.where(by_draws, a, b), ours, walks), by_draws


def _in_logs(outcome: Outcome, xp: Any) -> tuple[Any, Any]:
    with np.errstate(all="ignore"):
        seen = outcome.mantissa > 0
        error = xp.where(seen, outcome.error / outcome.mantissa, xp.inf)
        return xp.log(outcome.mantissa) + outcome.log_scale, error
