"""An extreme quantile, by inverting the tail curve near the given probability."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.estimators.outcome import Outcome
from jaxrare.estimators.record import Standing, Survey, degrees_of_freedom
from jaxrare.primitives.masks import count, ratio
from jaxrare.primitives.pytrees import pytree
from jaxrare.status import Status

# Quantiles are recorded at these offsets from the log of the tail, for intervals at any level.
_STEPS = np.geomspace(1e-4, 8, 256)
LOG_OFFSETS = np.concatenate([[1e30], _STEPS[::-1], [0], -_STEPS, [-1e30]])
CENTRE = len(LOG_OFFSETS) // 2
# The run goes this many standard errors past its target.
_OVERSHOOT = 6


@pytree
class QuantileTally:
    """The quantiles found so far, and the error of the log-tail where it passes the target."""

    quantiles: Float[Array, " offsets"]
    variance: Array
    doubt: Array
    done: Array
    fraction: Array
    patience: Array


@pytree
class Quantile:
    """The goal: the least ``q`` with ``P[score > q] <= exp(log_tail)``."""

    log_tail: Any

    @property
    def floor(self) -> Any:
        """There is no event."""
        return jnp.nan

    def init(self, survey: Survey, luck: Array) -> QuantileTally:
        """Nothing is known yet, except that every score has a tail of at most one."""
        quantiles = jnp.where(self.log_tail + LOG_OFFSETS >= 0, -jnp.inf, jnp.zeros(()) + jnp.inf)
        zero, no = jnp.zeros(()), jnp.bool_(False)
        return QuantileTally(quantiles, zero, jnp.int32(Status.OK), no, zero, survey.patience)

    def absorb(self, tally: QuantileTally, survey: Survey) -> QuantileTally:
        """Read the grid from this population's order statistics. Deeper rounds overwrite it."""
        scores, descent = survey.walks.scores, survey.descent
        shares = jnp.exp(self.log_tail + LOG_OFFSETS - descent.log_tail)
        reached = ratio(count(scores >= survey.level), scores.size)
        rank = scores.size - 1 - jnp.floor(scores.size * shares.clip(max=1)).astype(jnp.int32)
        found = jax.lax.cond(
            shares[1] >= reached,
            lambda: jnp.minimum(jnp.sort(scores)[rank.clip(min=0)], survey.level),
            lambda: jnp.full_like(tally.quantiles, survey.level),
        )
        # The part of this round that lies before the target counts towards the error.
        inflation = jnp.nan_to_num(descent.variance / descent.ideal_variance, nan=1.0)
        part = jnp.clip(shares[CENTRE], reached, 1)
        variance = descent.variance + inflation * (1 / part - 1) / scores.size
        variance = jnp.where(shares[CENTRE] < 1, variance, tally.variance)
        log_reached = descent.log_tail + jnp.log(reached)
        return QuantileTally(
            quantiles=jnp.where(shares < 1, found, tally.quantiles),
            variance=variance,
            doubt=jnp.where(survey.stalled, Status.STALLED, tally.doubt).astype(jnp.int32),
            done=log_reached < self.log_tail - _OVERSHOOT * jnp.sqrt(variance),
            fraction=log_reached / self.log_tail,
            patience=tally.patience,
        )

    def report(self, tally: QuantileTally, standing: Standing) -> tuple[Outcome, dict[str, Any]]:
        """The quantile, and its neighbours as far as the run has seen."""
        descent, error = standing.descent, jnp.sqrt(tally.variance)
        # On a plateau that nothing left, the tail beyond is below about 5 / misses of it.
        plateau = descent.log_at_least + jnp.minimum(jnp.log(5 / standing.misses), 0)
        log_seen = jnp.where(standing.misses > 0, plateau, descent.log_tail)
        quantiles = jnp.where(self.log_tail + LOG_OFFSETS >= log_seen, tally.quantiles, jnp.inf)
        far_enough = (standing.misses > 0) & (log_seen < self.log_tail - _OVERSHOOT * error)
        status = jnp.where(far_enough & (standing.status <= Status.NOT_REACHED), 0, standing.status)
        low, high = (quantiles[count(end <= LOG_OFFSETS) - 1] for end in (error, -error))
        outcome = Outcome(
            mantissa=jnp.minimum(quantiles[CENTRE], descent.level),
            error=jnp.where(high == low, 0, (high - low) / 2),
            log_scale=0.0,
            status=jnp.maximum(status, tally.doubt),
            evaluations=standing.evaluations,
            degrees=jnp.inf if standing.exact else degrees_of_freedom(descent.effects),
            ancestors=jnp.inf if standing.exact else descent.ancestors,
        )
        # Where nothing was seen, the lower end of an interval is the last level.
        floor = jnp.where(LOG_OFFSETS > 0, jnp.minimum(quantiles, descent.level), quantiles)
        return outcome, {"quantiles": floor, "log_tail_error": error}
