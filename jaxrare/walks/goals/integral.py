"""Means and evidence, as the integral of the estimated tail curve.

After Walter, "Point process-based Monte Carlo estimation". A round at level ``L``, after one at
``K``, adds ``W mean(f(min(X, L)) - f(K)) / beta``. ``W`` is the estimated ``P[X > K]`` and ``beta``
the chance that the round is run at all. With one removal a round this is the paper's
``(X_{i+1} - X_i) (1 - 1/N)^i / beta_i``. Ties need no care: they enter through ``W`` alone.
"""

from typing import Any

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from jaxrare.primitives.bins import sums_by_bin
from jaxrare.primitives.masks import count
from jaxrare.primitives.pytrees import choose, pytree, static
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.walks.goals.dead_points import DeadPoints
from jaxrare.walks.goals.reservoir import Reservoir
from jaxrare.walks.goals.stopping import RoundSummary, StoppingRule
from jaxrare.walks.record import Generation, Snapshot, degrees_of_freedom

# Faults in rounds that hold less than this share of the integral do not matter.
_NEGLIGIBLE = 1e-4


@pytree
class Sums:
    """Running sums in units of ``exp(log_scale)``.

    Attributes:
        size: The sum of the terms' absolute values.
        moment: For evidence, the integral of ``score * exp(score)``.
        influences: Each family's term in the first-order expansion of ``total``.
        coalescence: The sum of the terms, each over the number of ancestors at its round.
    """

    total: Array
    size: Array
    moment: Array
    influences: Float[Array, " walks"]
    coalescence: Array


@pytree
class IntegralTally:
    """The integral so far.

    Attributes:
        remainder: The share of the integral that the live walks expect to come.
        rise: Recent growth of the log of the integrand, over the recent depth ``run``.
        log_weight: The log of ``W`` at the last round.
        log_classical: What nested sampling's weights make of ``W`` at the next.
    """

    sums: Sums
    log_scale: Array
    remainder: Array
    rise: Array
    run: Array
    log_weight: Array
    log_classical: Array
    log_beta: Array
    stop_variate: Array
    dead: DeadPoints | None
    reservoir: Reservoir | None
    doubt: Array
    done: Array
    fraction: Array
    patience: Array


@pytree
class Integral:
    """The goal ``E[exp(score)]`` if ``exponential``, and otherwise ``E[score]``.

    Attributes:
        pivot: If not ``None``, the goal is ``E[max(score - pivot, 0)]``.
        classical_weights: Shrink ``W`` by ``exp(-1 / n)`` for each removal, not ``1 - 1 / n``.
        capacity: How many dead points to keep.
        sampled: Also keep a ``Reservoir``, for a proposal or a derivative.
    """

    stopping: StoppingRule
    pivot: Any = None
    exponential: bool = static(default=False)
    classical_weights: bool = static(default=False)
    capacity: int = static(default=0)
    sampled: bool = static(default=False)

    is_long = True

    @property
    def floor(self) -> Any:
        """There is no event."""
        return jnp.nan

    def init(self, generation: Generation, stop_variate: Array) -> IntegralTally:
        """An empty tally."""
        zero = jnp.zeros(())
        return IntegralTally(
            sums=Sums(zero, zero, zero, jnp.zeros_like(generation.volume.influences), zero),
            log_scale=zero - jnp.inf,
            remainder=zero + 1,
            rise=zero,
            run=zero,
            log_weight=zero,
            log_classical=zero,
            log_beta=zero,
            stop_variate=stop_variate,
            dead=DeadPoints.empty(generation, self.capacity) if self.capacity else None,
            reservoir=Reservoir.empty(generation) if self.sampled else None,
            doubt=jnp.int32(Status.OK),
            done=jnp.bool_(False),
            fraction=zero,
            patience=generation.patience,
        )

    def absorb(self, tally: IntegralTally, generation: Generation) -> IntegralTally:
        """Add a round's term, and decide whether there will be another."""
        volume, scores = generation.volume, generation.walks.scores
        log_weight = tally.log_classical if self.classical_weights else volume.log_tail
        sums, log_scale = self._add(tally, generation, generation.level, log_weight)
        whole, log_whole = self._add(tally, generation, _largest_finite(scores), log_weight)
        remainder = self._remainder(generation, log_weight, whole, log_whole)
        information = whole.moment / whole.total - jnp.log(whole.total) - log_whole
        depth = tally.log_weight - log_weight
        summary = RoundSummary(volume.rounds, -log_weight, depth, remainder, information)
        log_beta, stop = self.stopping.decide(summary, tally.log_beta, tally.stop_variate)
        if self.stopping.adds_live_walks:
            sums, log_scale = choose(stop, (whole, log_whole), (sums, log_scale))

        # A score that overflows ends the run. That is harmless only if the mean had converged, as
        # under a Pareto law of index 1.25.
        overflow = ~jnp.isfinite(sums.total) | (generation.level == jnp.inf)
        sums, log_scale = choose(overflow, (tally.sums, tally.log_scale), (sums, log_scale))
        converged = (tally.rise < 0.95 * tally.run) & (tally.remainder < _NEGLIGIBLE)
        converged &= volume.level > 1e20
        doubt = jnp.select(
            [overflow & ~converged, generation.stalled & (remainder > _NEGLIGIBLE)],
            [Status.INFINITE_MEAN, Status.STALLED],
            Status.OK,
        )
        step = self._log_integrand(generation.level) - self._log_integrand(volume.level)
        removed = count(scores <= generation.level)
        log_passed = volume.log_tail + jnp.log1p(
            -jnp.minimum(removed, scores.size - 1) / scores.size
        )
        memory, usable = jnp.exp(-depth / 4), jnp.isfinite(step)
        return IntegralTally(
            sums=sums,
            log_scale=log_scale,
            remainder=jnp.where(overflow, tally.remainder, remainder),
            rise=jnp.where(usable, memory * tally.rise + step, tally.rise),
            run=jnp.where(usable, memory * tally.run + volume.log_tail - log_passed, tally.run),
            log_weight=log_weight,
            log_classical=tally.log_classical - _harmonic(scores.size, removed),
            log_beta=log_beta,
            stop_variate=tally.stop_variate,
            dead=tally.dead and tally.dead.add(generation, everyone=stop | overflow),
            reservoir=tally.reservoir
            and tally.reservoir.add(generation, stop, tally.stop_variate, self.exponential),
            doubt=jnp.maximum(tally.doubt, doubt).astype(jnp.int32),
            done=stop | overflow,
            fraction=jnp.maximum(tally.fraction, jnp.nan_to_num(log_weight / (log_weight - 36))),
            patience=self._patience(generation, sums, remainder),
        )

    def report(self, tally: IntegralTally, snapshot: Snapshot) -> tuple[Outcome, dict[str, Any]]:
        """The integral so far. A run that fell short bounds nothing: the rest may be any size."""
        sums = tally.sums
        # A plateau that nothing leaves is taken for the top, unless nothing at all was found.
        at_top = (snapshot.status == Status.NOT_REACHED) & (
            (sums.size > 0) | (self.pivot is not None)
        )
        complete = at_top | (snapshot.status == Status.EXTINCT)
        complete |= (snapshot.status == Status.TOO_DEEP) & (tally.remainder < _NEGLIGIBLE**2)
        flat = at_top & (snapshot.volume.rounds == 1) & (snapshot.volume.log_at_least == 0)
        status = jnp.where(flat, Status.FLAT_SCORE, jnp.where(complete, Status.OK, snapshot.status))
        tail_slope = jnp.nan_to_num(tally.rise / tally.run)
        diverges = (status == Status.TOO_DEEP) & (tail_slope >= 0.95) & (not self.exponential)
        status = jnp.maximum(jnp.where(diverges, Status.INFINITE_MEAN, status), tally.doubt)
        log_scale = jnp.where(sums.size > 0, tally.log_scale, 0)
        rounding = 4 * jnp.finfo(sums.total.dtype).eps * (1 + jnp.abs(log_scale)) * sums.size
        outcome = Outcome(
            mantissa=sums.total,
            error=jnp.hypot(jnp.linalg.norm(sums.influences), rounding),
            log_scale=log_scale,
            status=status,
            evaluations=snapshot.evaluations,
            degrees=degrees_of_freedom(sums.influences),
            ancestors=jnp.where(
                snapshot.exact | (sums.size == 0), jnp.inf, sums.size / sums.coalescence
            ),
            log_bound=jnp.where(status >= Status.INFINITE_MEAN, jnp.inf, jnp.nan),
        )
        return outcome, {
            "information": sums.moment / sums.total - jnp.log(sums.total) - log_scale,
            "tail_slope": tail_slope,
            "remainder": tally.remainder if self.capacity else None,
            "dead": tally.dead and tally.dead.settle(snapshot.volume),
            "reservoir": tally.reservoir,
        }

    def _add(
        self, tally: IntegralTally, generation: Generation, level: Array, log_weight: Array
    ) -> tuple[Sums, Array]:
        """The sums with the term that lifts the live walks to ``level``, and their scale.

        The term is ``W g / beta``, where ``g`` is the walks' mean gain ``f(min(X, L)) - f(K)``. A
        family influences it through its own gains, and through its influence on ``log W``.
        """
        walks, volume = generation.walks, generation.volume
        capped, first = jnp.minimum(walks.scores, level), volume.rounds == 0
        if self.exponential:
            previous = jnp.where(first, -jnp.inf, volume.level)
            log_unit = level
            now, before = (jnp.nan_to_num(jnp.exp(x - level)) for x in (capped, previous))
            gains = now - before
            moments = jnp.nan_to_num(capped * now) - jnp.nan_to_num(previous * before)
        else:
            gains = self._linear(capped) - jnp.where(first, 0, self._linear(volume.level))
            unit = jnp.abs(gains).max()
            # Dividing twice keeps the reciprocal of a huge unit from being flushed to zero.
            gains = jnp.where(unit > 0, gains / jnp.sqrt(unit) / jnp.sqrt(unit), 0)
            log_unit, moments = jnp.log(unit), jnp.zeros(())
        log_unit += log_weight - tally.log_beta
        log_scale = jnp.maximum(tally.log_scale, log_unit)
        old, new = (
            jnp.where(x > -jnp.inf, jnp.exp(x - log_scale), 0) for x in (tally.log_scale, log_unit)
        )
        term = _classical_mean(gains) if self.classical_weights else gains.mean()
        own = sums_by_bin(gains - gains.mean(), walks.families, gains.size) / gains.size
        sums = tally.sums
        return Sums(
            total=old * sums.total + new * term,
            size=old * sums.size + new * jnp.abs(term),
            moment=old * sums.moment + new * moments.mean(),
            influences=old * sums.influences + new * (own + term * volume.influences),
            coalescence=old * sums.coalescence + new * jnp.abs(term) / volume.ancestors,
        ), log_scale

    def _remainder(
        self, generation: Generation, log_weight: Array, whole: Sums, log_whole: Array
    ) -> Array:
        scores = generation.walks.scores
        if self.exponential:
            log_live = special.logsumexp(scores, b=1 / scores.size)
        else:
            # The level stands in for the live walks, some of which may have overflowed.
            log_live = jnp.log(jnp.abs(self._linear(generation.level)))
            log_live = jnp.where(log_live > -jnp.inf, log_live, log_whole + jnp.log(whole.size))
        share = jnp.exp(log_weight + log_live - log_whole) / whole.size
        # With nothing found yet, all is still to come; or, beside a pivot, whatever is left.
        return jnp.where(whole.size > 0, share, 1 if self.pivot is None else jnp.exp(log_weight))

    def _patience(self, generation: Generation, sums: Sums, remainder: Array) -> Array:
        """Wait long on a plateau while nothing is found, and briefly once it cannot matter.

        Waiting in full would cost a capped loss eight times the calls, and a Pareto law twice.
        """
        # A floor such as -1e30 stands for nothing, though a walk or two may have started off it.
        floor = (generation.volume.rounds == 0) & (
            generation.walks.scores >= generation.level
        ).all()
        nothing = floor | ((sums.size == 0) & (self.pivot is None))
        brief = jnp.minimum(generation.patience, min(16 * generation.walks.scores.size, 2**30))
        usual = jnp.maximum(generation.patience // 8, brief)
        return jnp.where(
            nothing, generation.patience, jnp.where(remainder > _NEGLIGIBLE, usual, brief)
        )

    def _linear(self, scores: Array) -> Array:
        return scores if self.pivot is None else jnp.maximum(scores - self.pivot, 0)

    def _log_integrand(self, level: Array) -> Array:
        return level if self.exponential else jnp.log(self._linear(level))


def _largest_finite(scores: Array) -> Array:
    return jnp.where(scores < jnp.inf, scores, -jnp.inf).max()


def _harmonic(walks: int, removed: Any) -> Array:
    """``1/N + 1/(N - 1) + ...``, with one term for each removal."""
    return jnp.where(jnp.arange(walks) < removed, 1 / jnp.arange(walks, 0, -1), 0).sum()


def _classical_mean(gains: Float[Array, " walks"]) -> Array:
    """The area under a tail that falls by ``exp(-1 / n)`` at each value in turn."""
    shrinks = 1 / jnp.arange(gains.size, 0, -1)
    return jnp.sum(jnp.diff(jnp.sort(gains), prepend=0) * jnp.exp(shrinks - jnp.cumsum(shrinks)))
