"""A quantile's estimate, from its two parts or from the walks alone."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.integrals.task import Finished
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.driver import Result
from jaxrare.walks.goals.quantile import CENTRE, LOG_OFFSETS


def quantile_estimate(finished: Finished, sign: float) -> Estimate:
    """With the neighbours from which its intervals are read."""
    assert finished.walks is not None
    value, grid, error = _merged(finished.walks)
    if (parts := finished.parts) is not None:
        xp: Any = jnp if is_traced(finished.outcome) else np
        ours = (
            finished.outcome.mantissa,
            parts.details["quantiles"],
            parts.details["log_tail_error"],
        )
        pairs = zip(ours, (value, grid, error), strict=True)
        value, grid, error = (xp.where(parts.stands, *pair) for pair in pairs)
    details = {"log_offsets": LOG_OFFSETS, "quantiles": sign * grid, "log_tail_error": error}
    outcome = replace(finished.outcome, mantissa=sign * value)
    return Estimate("quantile", outcome, details=details | finished.details())


def _merged(result: Result) -> tuple[Any, Any, Any]:
    """The runs' quantile, its neighbours, and the error of the log of the tail there."""
    xp: Any = jnp if is_traced(result.pooled) else np
    details = result.details
    grids, runs = details["quantiles"], len(result.runs.status)
    with np.errstate(invalid="ignore"):
        # The mean of the runs would fall between the atoms of a discrete score, so where at least
        # half of them agree to the last bit, their value stands.
        middle = xp.sort(grids, axis=0)[len(grids) // 2]
        agreed = 2 * (grids == middle).sum(0) >= len(grids) + (len(grids) < 3)
        shift = xp.nan_to_num(result.pooled.mantissa - grids[:, CENTRE].mean(), posinf=0, neginf=0)
        grid = xp.where(agreed, middle, grids.mean(0) + shift)
    value = xp.where(
        agreed[CENTRE] & xp.isfinite(grid[CENTRE]), grid[CENTRE], result.pooled.mantissa
    )
    voters = xp.where(agreed[CENTRE], len(grids), runs)
    return value, grid, xp.sqrt((details["log_tail_error"] ** 2).mean() / voters)
