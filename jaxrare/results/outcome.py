"""What one independent run reports, and how several are pooled."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced, pytree, take
from jaxrare.results.status import Status

# With fewer effective ancestors the variance estimate has too few terms to be trusted.
FEWEST_ANCESTORS = 8
# From this many replicas on, their spread is a usable check on their own error bars.
_ENOUGH_REPLICAS = 8


@pytree
class Outcome:
    """One run's estimate, ``mantissa * exp(log_scale)``, and how well it is known.

    Attributes:
        error: The standard error, in the units of ``mantissa``.
        status: A ``Status`` code. A run that has not ended reports ``EVALUATION_LIMIT``.
        degrees: The degrees of freedom behind ``error``.
        ancestors: The effective number of independent families; infinite without a genealogy.
        log_bound: For a run that fell short, the log of an estimate that the truth cannot
            exceed; NaN otherwise. ``bound_error`` is its relative error.
        misses: For a bound that rests on never seeing the event, the number of effectively
            independent trials made at ``log_bound``.
    """

    mantissa: Any
    error: Any
    log_scale: Any
    status: Any
    evaluations: Counter
    degrees: Any = np.inf
    ancestors: Any = np.inf
    log_bound: Any = np.nan
    bound_error: Any = 0.0
    misses: Any = 0.0


@pytree
class Outcomes(Outcome):
    """A run with several ``rows``. Its own value is 1, and its pooled error their worst one."""

    rows: Any = None


def pool(runs: Outcome) -> Outcome:
    """Average independent runs stacked on the first axis: in float64 on the host, or traced.

    Runs that died out count as zero. Runs stopped by a limit are left out if any run ended.
    """
    xp: Any = jnp if is_traced(runs) else np
    with np.errstate(all="ignore"):
        stopped = (runs.status == Status.EVALUATION_LIMIT) | (runs.status == Status.TIME_LIMIT)
        used = ~stopped | stopped.all()
        number = used.sum()

        def average(values: Any) -> Any:
            return xp.where(used, values, 0).sum() / number

        log_scales = xp.asarray(runs.log_scale, float)
        informative = used & ((runs.mantissa != 0) | (runs.error != 0))
        top = xp.where(informative, log_scales, -xp.inf).max()
        log_scale = xp.where(xp.isfinite(top), top, 0.0)
        units = xp.where(informative, xp.exp(log_scales - log_scale), 0.0)
        values, variances = runs.mantissa * units, (runs.error * units) ** 2
        mean, within = average(values), average(variances)
        between = average((values - mean) ** 2) * number / xp.maximum(number - 1, 1)
        variance = xp.where(number >= _ENOUGH_REPLICAS, xp.maximum(within, between), within)
        # Welch-Satterthwaite.
        shares = xp.where(within > 0, variances / within, 1.0)
        degrees = number / average(shares**2 / xp.asarray(runs.degrees, float))
        ancestors = xp.where(informative, runs.ancestors, 0).sum()

        harmless = (runs.status == Status.EXTINCT) & (informative.sum() >= _ENOUGH_REPLICAS)
        status = xp.where(harmless, Status.OK, runs.status).max()
        few = informative.any() & (ancestors < FEWEST_ANCESTORS)
        pooled = Outcome(
            mantissa=mean,
            error=xp.sqrt(variance / number),
            log_scale=log_scale,
            status=xp.maximum(status, xp.where(few, Status.FEW_ANCESTORS, Status.OK)),
            evaluations=(
                runs.evaluations.total()
                if xp is jnp
                else Counter.of(runs.evaluations.exact().sum())
            ),
            degrees=degrees,
            ancestors=ancestors,
        )
        pooled = _with_bound(pooled, runs, used & ~harmless & ~xp.isnan(runs.log_bound), xp)
        return _with_rows(pooled, runs.rows, xp) if isinstance(runs, Outcomes) else pooled


def _with_rows(pooled: Outcome, runs: Outcome, xp: Any) -> Outcomes:
    if xp is jnp:
        rows = jax.vmap(pool, 1)(runs)
    else:
        each = [pool(take(runs, np.s_[:, row])) for row in range(runs.status.shape[1])]
        rows = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    errors = xp.nan_to_num(rows.error / abs(rows.mantissa), posinf=0)
    error = xp.where(rows.status < Status.EXTINCT, errors, 0).max()
    return Outcomes(**vars(pooled) | {"error": error}, rows=rows)


def _with_bound(pooled: Outcome, runs: Outcome, short: Any, xp: Any) -> Outcome:
    """Carry over the loosest bound among the runs that fell short."""
    looseness = runs.log_bound - xp.log(xp.maximum(runs.misses, 1))
    loosest = xp.argmax(xp.where(short, looseness, -xp.inf))
    # Trials add up over runs only if none of them saw the event.
    repeats = xp.where(short.all() & (pooled.mantissa == 0), short.sum(), 1)
    return dataclasses.replace(
        pooled,
        log_bound=xp.where(short.any(), runs.log_bound[loosest], xp.nan),
        bound_error=runs.bound_error[loosest],
        misses=runs.misses[loosest] * repeats,
    )
