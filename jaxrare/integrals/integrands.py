"""Every question as an integral against the inputs' law: of an event, a likelihood or a loss."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.integrals.sums import Sums
from jaxrare.integrals.walked import Walked
from jaxrare.primitives.ordering import successor
from jaxrare.primitives.pytrees import pytree
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status

# Rounding that moves a probability by more than this, and more than its error, is a fault.
_COARSE = 0.05
# Nested walks have passed the bulk once those alive hold less than this share of the evidence.
_PASSED = 1e-3
# The modes of a loss are those of the event that holds all but this share of it.
_BULK = 0.1


@pytree
class Answer:
    """A question's value, ``mantissa * exp(log_scale)``, as ``Outcome`` has it.

    Attributes:
        roughness: The relative error of the integrals behind it.
    """

    mantissa: Array
    error: Array
    log_scale: Any
    degrees: Array
    roughness: Array
    status: Any = Status.OK
    details: Any = None


class Integrand:
    """A function ``f >= 0`` of the signed score, and how its integrals give the answer."""

    is_indicator: ClassVar[bool] = False
    is_posterior: ClassVar[bool] = False

    @property
    def event(self) -> tuple[Any, Any]:
        """A sign and a level. The search is for the modes of ``sign * score >= level``."""
        raise NotImplementedError

    def log_value(self, scores: Array) -> Array:
        """``log f``."""
        raise NotImplementedError

    def reaches(self, scores: Array) -> Array:
        """The scores that should be common under the law from which walks cool."""
        return ~jnp.isnan(scores) & (self.log_value(scores) > -jnp.inf)

    def columns(self, scores: Array) -> Array:
        """Bounded functions of the score, in rows. The integral of ``f`` times each is wanted."""
        return jnp.zeros((0, len(scores)))

    def read(self, pooled: Outcome, runs: Outcome, details: Any) -> tuple[Self, Walked]:
        """The integrand as the walks by levels have settled it, and their sample."""
        raise NotImplementedError

    def aimed(self, scores: Array, log_masses: Array) -> Self:
        """With a better ``f``, given the scores that were explored and their probabilities."""
        return self

    def gridded(self, scores: Array, log_masses: Array) -> Self:
        """With the same ``f``, and columns that suit such scores."""
        return self

    def answer(self, sums: Sums, scores: Array, log_ratios: Array) -> Answer:
        """The value, given also the scores of one batch and its ratios of densities."""
        error, degrees = sums.error(sums.only(0))
        return Answer(sums.values[0], error, sums.log_unit, degrees, error / sums.values[0])


def log_indicator(scores: Array, level: Any) -> Array:
    """Zero from the level on."""
    return jnp.where(scores >= level, 0.0, -jnp.inf)


def log_excess(scores: Array, level: Any) -> Array:
    """The log of what a score has beyond a level. One that overflows counts as the largest."""
    return jnp.log(jnp.clip(scores - level, 0, jnp.finfo(scores.dtype).max))


def levels_at(scores: Array, log_masses: Array, log_tails: Array) -> Array:
    """The scores that are reached with these probabilities, or else the least that has a mass."""
    top = jnp.nan_to_num(log_masses.max(), neginf=0)
    scores = jnp.where(log_masses > -jnp.inf, scores, -jnp.inf)
    falling, masses = jax.lax.sort((-scores, jnp.exp(log_masses - top)), num_keys=1)
    ranks = jnp.searchsorted(jnp.cumsum(masses), jnp.exp(log_tails - top))
    return -falling[jnp.minimum(ranks, jnp.sum(log_masses > -jnp.inf) - 1)]


def kept_walks(
    integrand: Integrand, found: Any, log_mass: Array, error: Any, pooled: Any
) -> Walked:
    """Each run's ``found`` walks, which stand for so much probability."""
    weights, counts = found["weights"], pooled.status < Status.EXTINCT
    logs = jnp.log(weights / weights.sum(1, keepdims=True)) + log_mass[:, None]
    logs = jnp.where(counts, logs + integrand.log_value(found["scores"]), -jnp.inf)
    return Walked.of(found, logs, integrand, error, counts)


@pytree
class InEvent(Integrand):
    """The indicator of a score of at least ``level``. ``threshold`` is that as the user gave it."""

    level: Any
    threshold: Any

    is_indicator = True

    @property
    def event(self) -> tuple[Any, Any]:
        """The event itself."""
        return 1.0, self.level

    def log_value(self, scores: Array) -> Array:
        """``log f``."""
        return log_indicator(scores, self.level)

    def read(self, pooled: Outcome, runs: Outcome, details: Any) -> tuple[Self, Walked]:
        """The walks in the event."""
        found = details["found"]
        logs = (jnp.log(runs.mantissa) + runs.log_scale)[: len(found["scores"])]
        return self, kept_walks(self, found, logs, pooled.error / pooled.mantissa, pooled)

    def answer(self, sums: Sums, scores: Array, log_ratios: Array) -> Answer:
        """Rounding moves the threshold by up to a quarter of the few floats just below it."""
        plain = super().answer(sums, scores, log_ratios)
        span = 2 * jnp.finfo(scores.dtype).eps * jnp.nan_to_num(abs(self.threshold), posinf=0)
        near = (scores < self.threshold) & (scores >= self.threshold - span)
        rounding = jnp.where(near, jnp.exp(log_ratios - sums.log_unit), 0).mean() / 4
        coarse = rounding > jnp.maximum(plain.error, _COARSE * plain.mantissa)
        status = jnp.where(coarse, Status.COARSE_SCORE, Status.OK)
        return replace(plain, error=jnp.hypot(plain.error, rounding), status=status)


@pytree
class Likelihood(Integrand):
    """``exp(score)``."""

    is_posterior = True

    def log_value(self, scores: Array) -> Array:
        """``log f``."""
        return scores

    def read(self, pooled: Outcome, runs: Outcome, details: Any) -> tuple[Self, Walked]:
        """The states that have cooled, or the dead points whether or not their walks have ended."""
        error = pooled.error / pooled.mantissa
        if "dead" not in details:
            ended = pooled.status < Status.EXTINCT
            return self, Walked.of(details, details["log_weights"], self, error, ended)
        dead = details["dead"]
        rows, kept = dead.rows, (dead.limit[:, None].astype(float) + 1) / 2.0**32
        logs = rows.deaths + rows.log_volumes - jnp.log(kept)
        logs = jnp.where(jnp.arange(logs.shape[1]) < dead.size[:, None], logs, -jnp.inf)
        counts = (pooled.status < Status.EXTINCT) | (details["remainder"].max() < _PASSED)
        found = {"states": rows.states, "scores": rows.deaths, "families": rows.families}
        return self, Walked.of(found, logs, self, error, counts)

    def answer(self, sums: Sums, scores: Array, log_ratios: Array) -> Answer:
        """The evidence, which is known no better than its log is rounded."""
        plain = super().answer(sums, scores, log_ratios)
        rounding = jnp.finfo(scores.dtype).eps * abs(sums.log_unit) * plain.mantissa
        return replace(plain, error=jnp.hypot(plain.error, rounding))


@pytree
class AboutPivot(Integrand):
    """``|score - pivot|``. The mean is the pivot, plus the part above it, less the part below.

    Attributes:
        side: That of the larger part, most of which lies beyond ``level`` in ``side * score``.
    """

    pivot: Any
    side: Any
    level: Any

    @property
    def event(self) -> tuple[Any, Any]:
        """Where most of the larger part lies."""
        return self.side, self.level

    def log_value(self, scores: Array) -> Array:
        """``log f``."""
        return log_excess(abs(scores - self.pivot), 0)

    def columns(self, scores: Array) -> Array:
        """The two sides."""
        return jnp.stack([scores > self.pivot, scores < self.pivot]).astype(float)

    def read(self, pooled: Outcome, runs: Outcome, details: Any) -> tuple[Self, Walked]:
        """The walks of both tails. Each speaks for the scores beyond the first run's pivot."""
        own, kept = replace(self, pivot=details["pivot"][0]), details["reservoir"]
        scores = kept.walks.scores * details["signs"][..., None]
        rows = {"states": kept.walks.states, "scores": scores, "families": kept.walks.families}
        logs = (kept.log_weights + own.log_value(scores)).reshape(len(scores), -1)
        rows["families"] = rows["families"].reshape(logs.shape)
        counts = pooled.status < Status.INFINITE_MEAN
        return own, Walked.of(rows, logs, own, 0.0, counts)

    def aimed(self, scores: Array, log_masses: Array) -> Self:
        """With the side and the level."""
        logs = log_masses + self.log_value(scores)
        up, down = (jax.nn.logsumexp(logs + jnp.log(side)) for side in self.columns(scores))
        side = jnp.where(up >= down, 1.0, -1.0)
        logs = jnp.where(side * scores > side * self.pivot, logs, -jnp.inf)
        level = levels_at(side * scores, logs, jnp.maximum(up, down) + jnp.log1p(-_BULK))
        return replace(self, side=side, level=jnp.maximum(level, successor(side * self.pivot)))

    def answer(self, sums: Sums, scores: Array, log_ratios: Array) -> Answer:
        """Ordinary sizes stay unscaled, so that the pivot keeps all its digits."""
        error, degrees = sums.error(sums.only(1) - sums.only(2))
        top = jnp.maximum(sums.log_unit, jnp.log(abs(self.pivot)))
        log_scale = jnp.where(abs(top) > 20, top, 0)
        unit, half = jnp.exp(sums.log_unit - log_scale), jnp.exp(-log_scale / 2)
        mean = jnp.where(self.pivot == 0, 0, self.pivot * half * half)
        mean += unit * (sums.values[1] - sums.values[2])
        rounded = jnp.hypot(unit * error, jnp.finfo(mean.dtype).eps * mean)
        # Beside a large pivot, a rough part is of no account.
        return Answer(
            mean, rounded, log_scale, degrees, error / jnp.maximum(sums.values[0], abs(mean) / unit)
        )
