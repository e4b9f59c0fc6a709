"""The probability that the score reaches a threshold, with its curve and samples."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.masks import ratio, sums
from jaxrare.primitives.pytrees import pytree, take
from jaxrare.primitives.thinning import Thinned
from jaxrare.results.curve import TailCurve
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.walks.goals.curve_pieces import last_point, segment
from jaxrare.walks.record import Generation, Snapshot, degrees_of_freedom

MOST_SAMPLES = 2048
MOST_LEVELS = 32
SAMPLES_A_LEVEL = 64
_CURVE_ROUNDS = 256
# A jump of the level is suspect when a few families caused it: the round before added this much
# variance, and this many times what exact draws would have added.
_JUMP, _JUMP_VARIANCE, _JUMP_INFLATION = 2.0, 0.01, 8.0


@pytree
class TailTally:
    """The curve and level samples so far.

    Attributes:
        rise: How far the level rose in the last round, and the variances before it.
        log_rounded: The log-probability of the few floats just below the threshold.
        doubt: The gravest status that a diagnostic has raised.
    """

    segments: Thinned
    levels: Thinned
    first_level: Array
    rise: Array
    variance: Array
    ideal_variance: Array
    log_rounded: Array
    doubt: Array
    done: Array
    fraction: Array
    patience: Array


@pytree
class Tail:
    """The goal ``P[score >= floor]``. ``threshold`` is the same limit as the user gave it."""

    floor: Any
    threshold: Any

    def init(self, generation: Generation, stop_variate: Array) -> TailTally:
        """An empty tally."""
        piece, sample = jax.eval_shape(self._rows, generation)
        zero = jnp.zeros(())
        return TailTally(
            segments=Thinned.empty(piece, _CURVE_ROUNDS),
            levels=Thinned.empty(sample, MOST_LEVELS),
            first_level=zero + jnp.nan,
            rise=zero + jnp.nan,
            variance=zero,
            ideal_variance=zero,
            log_rounded=zero - jnp.inf,
            doubt=jnp.int32(Status.OK),
            done=jnp.bool_(False),
            fraction=zero,
            patience=generation.patience,
        )

    def absorb(self, tally: TailTally, generation: Generation) -> TailTally:
        """Extend the curve, keep some walks, and look for trouble."""
        volume = generation.volume
        piece, sample = self._rows(generation)
        first = jnp.where(jnp.isfinite(tally.first_level), tally.first_level, generation.level)
        rise = generation.level - volume.level
        ideal = volume.ideal_variance - tally.ideal_variance
        few = volume.variance - tally.variance > jnp.maximum(
            _JUMP_VARIANCE, _JUMP_INFLATION * ideal
        )
        doubt = jnp.where(few & (rise > _JUMP * tally.rise), Status.TAIL_JUMP, Status.OK)
        doubt = jnp.where(generation.stalled, Status.STALLED, doubt)
        scores = generation.walks.scores
        rounding = 2 * jnp.finfo(rise.dtype).eps * abs(self.threshold)
        (near,) = sums((scores < self.threshold) & (scores >= self.threshold - rounding))
        log_rounded = volume.log_tail + jnp.log(ratio(near * (near >= 8), scores.size))
        return TailTally(
            log_rounded=jnp.maximum(tally.log_rounded, log_rounded),
            segments=tally.segments.add(volume.rounds, piece),
            levels=tally.levels.add(volume.rounds, sample),
            first_level=first,
            rise=rise,
            variance=volume.variance,
            ideal_variance=volume.ideal_variance,
            doubt=jnp.maximum(tally.doubt, doubt).astype(jnp.int32),
            done=generation.level >= self.floor,
            fraction=jnp.nan_to_num((generation.level - first) / (self.floor - first)).clip(0, 1)
            ** 2,
            patience=tally.patience,
        )

    def report(self, tally: TailTally, snapshot: Snapshot) -> tuple[Outcome, dict[str, Any]]:
        """The estimate from the walks that are in the event, or else a bound."""
        volume = snapshot.volume
        in_event = snapshot.alive & (snapshot.walks.scores >= self.floor)
        hits, alive = sums(in_event, snapshot.alive)
        share = ratio(hits, jnp.maximum(alive, 1))
        variance = volume.variance + (1 - share) / jnp.maximum(hits, 1)
        short = snapshot.status != Status.OK
        # Rounding moves the threshold by up to a quarter of that span.
        rounding = jnp.exp(tally.log_rounded - volume.log_tail) / share / 4
        coarse = jnp.where(
            rounding**2 > jnp.maximum(variance, 1e-4), Status.COARSE_SCORE, Status.OK
        )
        outcome = Outcome(
            mantissa=jnp.where(hits > 0, share, 0.0),
            error=share * jnp.sqrt(variance),
            log_scale=volume.log_tail,
            status=jnp.maximum(snapshot.status, jnp.maximum(tally.doubt, coarse)),
            evaluations=snapshot.evaluations,
            degrees=jnp.inf if snapshot.exact else degrees_of_freedom(volume.influences),
            ancestors=jnp.inf if snapshot.exact else volume.ancestors,
            log_bound=jnp.where(
                short,
                jnp.where(snapshot.misses > 0, volume.log_at_least, volume.log_tail),
                jnp.nan,
            ),
            bound_error=jnp.sqrt(volume.variance),
            misses=snapshot.misses,
        )
        kept = min(in_event.size, MOST_SAMPLES)
        picks = (jnp.arange(kept) * jnp.maximum(alive / kept, 1)).astype(jnp.int32)
        picks = snapshot.order[picks]
        return outcome, {
            "samples": take(snapshot.walks.states, picks),
            "weights": in_event[picks] / jnp.maximum(in_event[picks].sum(), 1),
            "segments": tally.segments,
            "last_point": last_point(volume),
            "levels": tally.levels,
        }

    def _rows(self, generation: Generation) -> tuple[TailCurve, dict[str, Any]]:
        scores, volume = generation.walks.scores, generation.volume
        stride = -(-scores.size // SAMPLES_A_LEVEL)
        # Before any level is passed, the walks lie beyond their own lowest score.
        lowest = jnp.where(jnp.isfinite(scores), scores, self.threshold).min()
        sample = {
            "level": jnp.where(
                (volume.rounds > 0) & (volume.level > -jnp.inf),
                volume.level,
                jnp.nextafter(lowest, -jnp.inf),
            ),
            "states": take(generation.walks.states, slice(None, None, stride)),
        }
        return segment(generation, self.threshold), sample
