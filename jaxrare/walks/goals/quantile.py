"""An extreme quantile, by inverting the tail curve near the given probability."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import count, ratio
from jaxrare.primitives.pytrees import pytree
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.walks.record import Generation, Snapshot, degrees_of_freedom

# Quantiles are recorded at these offsets from the log of the tail, for intervals at any level.
_STEPS = np.geomspace(1e-4, 8, 256)
LOG_OFFSETS = np.concatenate([[1e30], _STEPS[::-1], [0], -_STEPS, [-1e30]])
CENTRE = len(LOG_OFFSETS) // 2
# The run goes this many standard errors past its target.
_OVERSHOOT = 6


def log_offsets() -> Array:
    """Those offsets. JAX would keep the array itself in the precision that it first met."""
    return jnp.asarray(LOG_OFFSETS.copy())


def quantile_error(quantiles: Array, error: Array) -> Array:
    """From that of the log of the tail, by the slope between the offsets just beyond it."""
    below = count(error <= log_offsets()[:CENTRE]) - 1
    low, high = quantiles[below], quantiles[-1 - below]
    spread = (high - low) / 2 * (error / log_offsets()[below])
    return jnp.where((high == low) | (error == 0), 0, spread)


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
    """The goal: the least ``q`` with ``P[score > q] <= exp(log_tail)``.

    Attributes:
        lead: End so many nats short of that, with walks that span all of the tail.
    """

    log_tail: Any
    lead: Any = None

    @property
    def floor(self) -> Any:
        """There is no event."""
        return jnp.nan

    def init(self, generation: Generation, stop_variate: Array) -> QuantileTally:
        """Nothing is known yet, except that every score has a tail of at most one."""
        quantiles = jnp.where(self.log_tail + log_offsets() >= 0, -jnp.inf, jnp.zeros(()) + jnp.inf)
        zero, no = jnp.zeros(()), jnp.bool_(False)
        return QuantileTally(quantiles, zero, jnp.int32(Status.OK), no, zero, generation.patience)

    def absorb(self, tally: QuantileTally, generation: Generation) -> QuantileTally:
        """Read the grid from this population's order statistics. Deeper rounds overwrite it."""
        scores, volume = generation.walks.scores, generation.volume
        shares = jnp.exp(self.log_tail + log_offsets() - volume.log_tail)
        reached = ratio(count(scores >= generation.level), scores.size)
        rank = scores.size - 1 - jnp.floor(scores.size * shares.clip(max=1)).astype(jnp.int32)
        found = jax.lax.cond(
            shares[1] >= reached,
            lambda: jnp.minimum(jnp.sort(scores)[rank.clip(min=0)], generation.level),
            lambda: jnp.full_like(tally.quantiles, generation.level),
        )
        # The part of this round that lies before the target counts towards the error.
        inflation = jnp.nan_to_num(volume.variance / volume.ideal_variance, nan=1.0)
        part = jnp.clip(shares[CENTRE], reached, 1)
        variance = volume.variance + inflation * (1 / part - 1) / scores.size
        variance = jnp.where(shares[CENTRE] < 1, variance, tally.variance)
        log_reached = volume.log_tail + jnp.log(reached)
        lead = -_OVERSHOOT * jnp.sqrt(variance) if self.lead is None else self.lead
        return QuantileTally(
            quantiles=jnp.where(shares < 1, found, tally.quantiles),
            variance=variance,
            doubt=jnp.where(generation.stalled, Status.STALLED, tally.doubt).astype(jnp.int32),
            done=log_reached < self.log_tail + lead,
            fraction=log_reached / self.log_tail,
            patience=tally.patience,
        )

    def report(self, tally: QuantileTally, snapshot: Snapshot) -> tuple[Outcome, dict[str, Any]]:
        """The quantile, and its neighbours as far as the run has seen."""
        volume, error = snapshot.volume, jnp.sqrt(tally.variance)
        # On a plateau that nothing left, the tail beyond is below about 5 / misses of it.
        plateau = volume.log_at_least + jnp.minimum(jnp.log(5 / snapshot.misses), 0)
        log_seen = jnp.where(snapshot.misses > 0, plateau, volume.log_tail)
        quantiles = jnp.where(self.log_tail + log_offsets() >= log_seen, tally.quantiles, jnp.inf)
        far_enough = (snapshot.misses > 0) & (log_seen < self.log_tail - _OVERSHOOT * error)
        status = jnp.where(far_enough & (snapshot.status <= Status.NOT_REACHED), 0, snapshot.status)
        outcome = Outcome(
            mantissa=jnp.minimum(quantiles[CENTRE], volume.level),
            error=quantile_error(quantiles, error),
            log_scale=0.0,
            status=jnp.maximum(status, tally.doubt),
            evaluations=snapshot.evaluations,
            degrees=jnp.inf if snapshot.exact else degrees_of_freedom(volume.influences),
            ancestors=jnp.inf if snapshot.exact else volume.ancestors,
        )
        # Where nothing was seen, the lower end of an interval is the last level.
        floor = jnp.where(log_offsets() > 0, jnp.minimum(quantiles, volume.level), quantiles)
        return outcome, {"quantiles": floor, "log_tail_error": error}


def unknown_quantile(status: int, spent: int = 0) -> Estimate:
    """The estimate of a run that has learnt nothing."""
    outcome = Outcome(np.nan, np.inf, 0.0, np.int32(status), Counter.of(spent), log_bound=0.0)
    details = {"quantiles": np.where(LOG_OFFSETS > 0, -np.inf, np.inf), "log_tail_error": 1.0}
    return Estimate("quantile", outcome, details=details | {"log_offsets": LOG_OFFSETS})
