"""The level that a score exceeds with a given small probability."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import as_key
from jaxrare.runtime.settings import own_settings
from jaxrare.tails.quantile_goal import CENTRE, LOG_OFFSETS, Quantile
from jaxrare.tails.thresholds import is_scalar
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options


@own_settings
def quantile(
    key: Any, model: ScoredModel, *, tail: Any, lower: bool = False, **options: Unpack[Options]
) -> Estimate:
    """The least ``q`` with ``P[score > q] <= tail``.

    Args:
        key: A JAX PRNG key or an integer seed.
        tail: The probability beyond the quantile.
        lower: Give the greatest ``q`` with ``P[score < q] <= tail`` instead.
        **options: See ``Options`` and ``Controls``.

    >>> import jaxrare as rare
    >>> round(rare.quantile(0, rare.Model(lambda u: u[0], inputs=1), tail=1e-9).value, 1)
    6.0
    """
    real = jnp.result_type(float).type
    if is_traced(tail):
        log_tail = jnp.log(tail)
    elif is_scalar(tail) and 0 < tail < 1:
        log_tail = real(math.log(tail))
    else:
        raise ValueError(f"tail must be a probability strictly between 0 and 1; got {tail!r}.")
    plan, sign = splitting.plan_of(options), -1.0 if lower else 1.0
    engine = splitting.population(model, Quantile(log_tail), plan, options, sign=sign)
    result = splitting.run(engine, as_key(key), plan, engine, question="quantile", tail=tail)

    xp: Any = jnp if is_traced(result.pooled) else np
    grids, runs = result.details["quantiles"], len(result.runs.status)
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
    details = {
        "log_offsets": LOG_OFFSETS,
        "quantiles": sign * grid,
        "log_tail_error": xp.sqrt((result.details["log_tail_error"] ** 2).mean() / voters),
    }
    outcome = replace(result.pooled, mantissa=sign * value)
    return deliver(Estimate("quantile", outcome, details=details))
