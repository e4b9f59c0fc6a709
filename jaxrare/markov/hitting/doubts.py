"""Whether a splitting run's coordinate, or its chain, is unfit for splitting."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.markov.derived import TargetSet
from jaxrare.markov.hitting.branching import BranchingPaths
from jaxrare.markov.leaps import Leaps
from jaxrare.markov.paths import NEARLY_ONE
from jaxrare.markov.starts.strata import STRATA
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.outcome import FEWEST_ANCESTORS, Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.driver import Result

MOST_EXCESS = 4.0
# A sample path that gains this many nats between two of its points has leapt. A Gaussian walk
# in the plane with large steps does so, and would otherwise be blamed on its coordinate.
_LEAP = 4.0
# Leaps of light-tailed steps add this much variance harmlessly. Under a heavy tail the largest leap
# takes over, so the error stays above this until the leaps that matter are common.
_MOST_LEAP_EXCESS, _LEAPS_SAMPLED = 25.0, 0.05
# Levels are placed to pass half the paths. One that passes this share cannot be made easier.
_RARE_SHARE = 1 / 128


def with_doubts(
    result: Result, engine: BranchingPaths, one_number: bool, tries_leaps: bool
) -> Outcome:
    """The pooled outcome, with the status that its variance and its stages call for.

    With the committor as the coordinate, a stage that passes the share ``p`` of ``N`` paths adds
    ``(1 - p) / (p N)`` to the relative variance. A variance far above the sum means that some
    states at a level are worth far more than others, and then better ones have been missed too.
    Replicas shrink both sides alike, so pooling cannot clear the doubt.

    Under a wide start, light paths go on where all the heavy ones have failed, which hides a step
    that is too rare. Only near the start can a run that ``tries_leaps`` rule that out.
    """
    xp: Any = jnp if is_traced(result.runs) else np
    pooled, shares = result.pooled, result.details["stage_probabilities"]
    stopped = (Status.EVALUATION_LIMIT, Status.TIME_LIMIT)
    ended = (result.runs.status != stopped[0]) & (result.runs.status != stopped[1])
    with np.errstate(all="ignore"):
        odds = xp.where(shares > 0, 1 / shares - 1, 0).sum(1).max()
        ideal = xp.expm1(odds / engine.paths) / ended.sum()
        if "rare_starts" in result.details:  # Each stratum had only a part of the paths.
            ideal *= 2 + STRATA * result.details["rare_starts"].mean()
        error = pooled.error / pooled.mantissa
        poor, heavy = (error**2 > most * ideal for most in (MOST_EXCESS, _MOST_LEAP_EXCESS))
        heavy |= poor & (pooled.ancestors < FEWEST_ANCESTORS * ended.sum())
        used = xp.arange(shares.shape[1]) < result.details["stages"][:, None]
        rarest = xp.where(used, xp.maximum(shares, 1 / engine.paths), 1).min()
    # A coordinate can miss nothing of a state that is one number.
    leapt = xp.asarray(one_number)
    if engine.samples and not one_number:
        leapt = _largest_leaps(result.details, xp) > _LEAP
    starved = (pooled.status == Status.FEW_ANCESTORS) | (pooled.status == Status.EXTINCT)
    too_rare = (leapt & heavy & (error > _LEAPS_SAMPLED)) | (starved & (rarest < _RARE_SHARE))
    if engine.widened is not None:
        passed = xp.cumprod(xp.where(used, shares, 1), 1)
        is_near = tries_leaps & (passed > _RARE_SHARE * shares)
        too_rare |= (used & (shares < 1 / engine.paths) & ~is_near).any()
    doubt = xp.where(too_rare, Status.RARE_STEP, xp.where(poor & ~leapt, Status.POOR_COORDINATE, 0))
    return dataclasses.replace(pooled, status=xp.maximum(pooled.status, doubt))


def leaps_of(result: Result, engine: BranchingPaths, target: TargetSet) -> Leaps:
    """What the run says that a state is worth: one over the chance of rising so far."""
    xp: Any = jnp if is_traced(result.runs) else np
    shares, levels = result.details["stage_probabilities"][0], result.details["levels"][0]
    nats = _nats(shares, xp)
    # A path passes a level by rising strictly above it, or by arriving.
    above = xp.minimum(xp.nextafter(levels, 2), NEARLY_ONE)
    real, paths = levels.dtype, engine.paths * len(result.runs.status)
    worths = xp.where(shares > 0, above, xp.inf).astype(real), nats.astype(real)
    limits = np.zeros((), real), engine.horizon, np.asarray(paths, real)
    return Leaps(engine.chain, target, engine.coordinate, *worths, *limits)


def _nats(shares: Any, xp: Any) -> Any:
    """Minus the log of the chance of passing no level, the first, and so on."""
    return xp.pad(-xp.log(xp.where(shares > 0, shares, 1)), (1, 0)).cumsum()


def _largest_leaps(details: dict[str, Any], xp: Any) -> Any:
    """The most nats that a sample path gains in one move, on average over the paths."""
    shares = details["stage_probabilities"][0]
    nats = _nats(shares, xp)
    levels = xp.where(shares > 0, details["levels"][0], xp.inf)
    gained = nats[xp.searchsorted(levels, details["coordinates"][0])]
    return xp.diff(xp.maximum.accumulate(gained, axis=1)).max(1).mean()
