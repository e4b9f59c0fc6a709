"""The mean of a score beyond a threshold, or over its worst part, as a goal of the walks.

Both are ``c + E[max(score - c, 0)] / p``. Given an event, ``c`` is its threshold and ``p`` its
probability. For an expected shortfall, ``p`` is the given tail and ``c`` the quantile there. That
splits an atom rightly, and an error in ``c`` cancels to first order (Rockafellar and Uryasev,
"Conditional value-at-risk for general loss distributions").
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.primitives.bins import sums_by_bin
from jaxrare.primitives.masks import count, ratio
from jaxrare.primitives.pytrees import choose, pytree
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.walks.goals.integral import Integral, IntegralTally
from jaxrare.walks.record import Generation, Snapshot, degrees_of_freedom

# A plateau is taken for the top once whatever lies above it has less than this share of ``p``.
_UNSEEN = 0.01


@pytree
class Start:
    """The last round whose walks span all of the event, from which the integral is taken.

    Attributes:
        pivot: That is ``c``.
        log_tail: The log of the round's volume, of which the event has ``share``.
        influences: Each family's term in the expansion of the log of ``p``.
        ancestors: The effective number of families there.
    """

    pivot: Array
    log_tail: Array
    share: Array
    influences: Float[Array, " walks"]
    ancestors: Array


@pytree
class BeyondTally:
    """The integral of the excess over the pivot, in units of the starting round's volume."""

    start: Start
    excess: IntegralTally
    done: Array
    fraction: Array
    patience: Array


@pytree
class Beyond:
    """The goal: the mean over the worst ``exp(log_tail)``, or else given ``score >= least``.

    Attributes:
        threshold: The same limit as ``least``, as the user gave it.
        lead: Put the pivot so many nats short of the quantile. The mean is then a little too high.
    """

    integral: Integral
    log_tail: Any = None
    least: Any = None
    threshold: Any = None
    lead: Any = 0.0

    @property
    def floor(self) -> Any:
        """The walks do not stop at the event."""
        return jnp.nan

    def init(self, generation: Generation, stop_variate: Array) -> BeyondTally:
        """An empty tally."""
        excess, zero = self.integral.init(generation, stop_variate), jnp.zeros(())
        start = Start(zero, zero, zero, excess.sums.influences, zero + 1)
        return BeyondTally(start, excess, excess.done, zero, generation.patience)

    def absorb(self, tally: BeyondTally, generation: Generation) -> BeyondTally:
        """Begin afresh if this round spans the event, and add its term."""
        volume = generation.volume
        if self.log_tail is None:
            spans = ~(volume.level >= self.least)
        else:
            spans = volume.log_tail > self.log_tail + self.lead
        start = jax.lax.cond(spans, lambda: self._start(generation), lambda: tally.start)
        fresh = self.integral.init(generation, tally.excess.stop_variate)
        excess = choose(spans, replace(fresh, doubt=tally.excess.doubt), tally.excess)
        volume = replace(volume, log_tail=volume.log_tail - start.log_tail)
        integral = replace(self.integral, pivot=start.pivot)
        excess = integral.absorb(excess, replace(generation, volume=volume))
        return BeyondTally(start, excess, excess.done, excess.fraction, excess.patience)

    def report(self, tally: BeyondTally, snapshot: Snapshot) -> tuple[Outcome, dict[str, Any]]:
        """The mean, with the pivot and a weighted sample of the part that it is taken over."""
        start, sums = tally.start, tally.excess.sums
        outcome, details = replace(self.integral, pivot=start.pivot).report(tally.excess, snapshot)
        log_share = jnp.log(start.share)
        unit = jnp.where(sums.size > 0, jnp.exp(outcome.log_scale - log_share + self.lead), 0)
        influences, excess = sums.influences - sums.total * start.influences, unit * sums.total
        rounding = jnp.finfo(unit.dtype).eps * (abs(start.pivot) + 16 * excess)

        log_unseen = snapshot.volume.log_at_least + jnp.log(5 / snapshot.misses) - start.log_tail
        stuck = (snapshot.status == Status.NOT_REACHED) & (
            log_unseen > log_share + jnp.log(_UNSEEN)
        )
        short = (snapshot.status != Status.OK) & (stuck | (start.share == 0))
        status = jnp.where(short, jnp.maximum(snapshot.status, outcome.status), outcome.status)
        ancestors = jnp.minimum(outcome.ancestors, start.ancestors)
        outcome = replace(
            outcome,
            mantissa=start.pivot + excess,
            error=jnp.hypot(unit * jnp.linalg.norm(influences), rounding),
            log_scale=jnp.zeros(()),
            status=status,
            degrees=degrees_of_freedom(influences),
            ancestors=jnp.where(snapshot.exact, jnp.inf, ancestors),
            log_bound=jnp.where(status >= Status.INFINITE_MEAN, jnp.inf, jnp.nan),
        )
        found = {"tail_slope": details["tail_slope"], "pivot": start.pivot, "excess": excess}
        found |= {
            "log_mass": start.log_tail + log_share,
            "mass_error": jnp.linalg.norm(start.influences),
        }
        return outcome, found | ({"found": self._sample(tally)} if self.integral.sampled else {})

    def _start(self, generation: Generation) -> Start:
        walks, volume = generation.walks, generation.volume
        size = walks.scores.size
        if self.log_tail is None:
            hits = walks.scores >= self.least
            share, pivot = ratio(count(hits), size), jnp.asarray(self.threshold, float)
            own = sums_by_bin(hits - share, walks.families, size) / jnp.maximum(count(hits), 1)
            influences = volume.influences + own
        else:
            share = jnp.exp(self.log_tail + self.lead - volume.log_tail)
            influences = 0 * volume.influences
            rank = size - 1 - jnp.floor(size * share).astype(jnp.int32)
            pivot = jax.lax.cond(
                count(walks.scores >= generation.level) < size * share,
                lambda: jnp.sort(walks.scores)[rank.clip(min=0)],
                lambda: generation.level,
            )
        return Start(pivot, volume.log_tail, share, influences, volume.ancestors)

    def _sample(self, tally: BeyondTally) -> dict[str, Array]:
        kept, start = tally.excess.reservoir, tally.start
        assert kept is not None
        scores, weights = kept.walks.scores, jnp.nan_to_num(jnp.exp(kept.log_weights))
        if self.log_tail is None:
            weights *= scores >= self.least
        else:
            beyond, tied = weights * (scores > start.pivot), weights * (scores == start.pivot)
            rest = jnp.maximum(start.share - beyond.sum(), 0)
            weights = beyond + tied * jnp.minimum(rest / jnp.maximum(tied.sum(), 1e-30), 1)
        weights /= jnp.maximum(weights.sum(), 1e-30)
        rows = {"states": kept.walks.states, "scores": scores, "families": kept.walks.families}
        return rows | {"weights": weights}
