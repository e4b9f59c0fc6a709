"""Give an answer its derivative. The run is a constant, and nothing more is done till then."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.gradients import averages
from jaxrare.gradients.boundary import measured
from jaxrare.gradients.changes import Changes
from jaxrare.gradients.differences import USUAL_BATCHES, Differences
from jaxrare.gradients.moving import Moving
from jaxrare.gradients.readings import AtLevel, Evidence, Linear, Quantile, Reading, Tail
from jaxrare.gradients.steps import MOST_NUMBERS, has_steps
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.stages import Stages
from jaxrare.integrals.task import Finished, Parts, Rows
from jaxrare.models.model import Model, is_external
from jaxrare.primitives.pytrees import as_array, is_traced
from jaxrare.results.derivative import NOISY, Slopes, with_derivative
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.pieces import branch, peek, piece
from jaxrare.runtime.rules import zero_with_gradient
from jaxrare.runtime.run import Run

_OUTSIDE = (
    "An external score has no derivative with respect to its data. Write it in JAX, or take "
    "differences between runs. details['sensitivities'] needs no derivative of the score."
)
_TOO_MANY = (
    "A step of the score moves with its data, and what it carries can be found for at most "
    f"{MOST_NUMBERS} numbers; got {{}}. Differentiate fewer at a time, or smooth the step."
)
_NO_DENSITY = (
    "The score has an atom or a gap at the threshold, or the run has too few samples near it. "
    "Use more walks, or take differences between runs."
)
_OF_SCORE = (
    "The score's own derivative is not finite at some sample. Look for a root or a log of 0."
)
_FEW = "Few samples carry it. Ask for a smaller relative_error, or use more walks."
_OF_STEPS = (
    "Few draws cross the steps that move with it, the answer has a jump or an end there, or the "
    "run has missed a part of the answer. Ask for a smaller relative_error, or use more walks."
)
_SURE = (
    "The event nearly always happens, so its derivative is near zero. For its size, ask about "
    "the opposite event."
)
# With a relative_error, a derivative makes this share as many draws as its run did; or this one.
_SHARE, _OF_EVIDENCE, _FEWEST_ROWS = 1 / 5, 0.6, 16
# Below this relative_error, differences make more draws in proportion, up to so many times.
_USUAL_ERROR, _MOST_FINER = 2e-3, 64
# An event at least this likely has a derivative that is finite, and at worst zero.
_NEARLY_SURE = -0.01


def attach(
    estimate: Estimate,
    given: tuple[Model, Any],
    sign: Any,
    reading: Reading,
    finished: Finished,
    run: tuple[Run, Plan],
) -> Estimate:
    """The estimate with a derivative of its value, and a NaN one of every other number in it.

    Args:
        given: The model as the user gave it, and the signed threshold or the like.
        sign: That of the scores.
        reading: It must be held constant.
    """
    model, argument = given
    rows = finished.rows or Rows.none(model.dimension)
    reading = jax.tree.map(lambda leaf: as_array(leaf, jnp.result_type(float)), reading)
    error = as_array(estimate.relative_error if reading.in_logs else 0, jnp.result_type(float))
    fixed = Stages(run[0]).keys["gradient"], sign, reading, rows, finished.parts, error
    limits, plan = run[0].limits, run[1]

    def gradient(held: Any, places: tuple[int, ...]) -> Array:
        slots = tuple(place - 1 for place in places if place)
        if slots and is_external(model):
            raise TypeError(_OUTSIDE)
        return _Derivative(limits, plan, held[1], *held[2]).gradient(0 in places, slots)

    change = zero_with_gradient(gradient, (jnp.asarray(argument, float), model, fixed))
    return with_derivative(estimate, change, given, reading.in_logs)


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """What a run has left for its derivative. ``error`` is that of an answer in logs."""

    limits: Limits
    plan: Plan
    model: Model
    key: Array
    sign: Any
    reading: Reading
    rows: Rows
    parts: Parts | None
    error: Any

    def gradient(self, of_argument: bool, slots: tuple[int, ...]) -> Array:
        """In the argument if that is asked for, and then in the model's leaves in ``slots``."""
        keys, sign = jax.random.split(self.key, 4), jnp.asarray(self.sign, float)
        moving = Moving(self.model, sign, slots) if slots else None
        reading, rows, batches = self.reading, self.rows, self._further_batches()
        is_at_level = isinstance(reading, Tail | Quantile) and not is_external(self.model)
        if is_at_level and len(rows.weights) >= _FEWEST_ROWS:
            own: Any = reading, rows, self.parts
            reading, rows = averages.with_other_rows(keys[0], self.model, sign, *own)
            if batches is not None:
                batches *= (rows.weights == self.rows.weights).all()
        if isinstance(reading, AtLevel):
            rows = measured(self.model, rows, reading.edge)
        reading, linear = averages.read(
            reading, rows, self.parts, 0 if batches is None else batches
        )
        sums = averages.first_sums(moving, linear)
        if batches is not None and self.parts is not None:
            drawn = (self.model, sign, moving), reading, rows, self.parts
            sums = averages.with_draws(sums, keys[1], *drawn, (self.plan.batch, batches))
        slope, slopes, *gain = averages.slopes_of(reading, sums)
        found = [self._delivered(slope, _NO_DENSITY)] if of_argument else []
        if moving is not None:
            found.append(self._with_steps(keys[2:], moving, reading, linear, slopes, gain))
        return jnp.concatenate(found) * (1 if reading.in_logs else sign)

    def _with_steps(
        self, keys: Array, moving: Moving, reading: Reading, linear: Linear, own: Slopes, gain: Any
    ) -> Array:
        """JAX's ``own`` derivative where that is enough, and otherwise differences."""
        steps, on_host = has_steps(moving, linear.rows, keys[0]), not is_traced(own)
        cause = _cause(linear, own) if on_host else ""
        if steps is not None and moving.size > MOST_NUMBERS and on_host and steps:
            raise TypeError(_TOO_MANY.format(moving.size))
        # Under a transform, differences would double the time to compile a score that cannot step.
        if steps is not None and (moving.size > MOST_NUMBERS or not on_host):
            return self._delivered(
                replace(own, values=jnp.where(steps, jnp.nan, own.values)), cause
            )
        if steps is not None and not steps and (self.parts is None or not own.lost.any()):
            return self._delivered(own, cause)

        def by_differences(_: Slopes) -> Slopes:
            following = _following(moving, linear)
            changes, plan = Changes(moving, reading, following), self._aiming
            found = Differences(keys[1], changes, linear.rows, self.parts, plan, self._batches())
            roughness = gain[1] if isinstance(reading, Quantile) else self.error
            return _of_answer(None, *found.slopes(), following, gain[0], roughness)

        # A quantile on an atom feels no step, and one with no density has no derivative.
        is_felt = peek(gain[0]) > 0
        found = branch(is_felt, by_differences, own)
        return self._delivered(found, _OF_STEPS if on_host and is_felt else cause)

    @property
    def _aiming(self) -> Plan:
        return Plan.for_aiming(self.model, self.limits.each)

    def _further_batches(self) -> Array | None:
        """An evidence always makes further draws, since its samples are few beside them."""
        is_evidence = isinstance(self.reading, Evidence)
        is_wanted = is_evidence or self.limits.relative_error is not None
        if self.parts is None or not is_wanted or is_external(self.model):
            return None
        batches = self.parts.draws / self.plan.batch * (_OF_EVIDENCE if is_evidence else _SHARE)
        return jnp.asarray(batches * self.parts.stands).astype(jnp.int32)

    def _batches(self) -> Array:
        """For differences. A value may need few draws for its relative_error, and a step many."""
        usual, wanted = USUAL_BATCHES * self.limits.replicas, self.limits.relative_error
        if wanted is None:
            return jnp.int32(usual)
        made = 0 if self.parts is None else self.parts.draws / self._aiming.batch
        finer = np.clip(_USUAL_ERROR / wanted, 1, _MOST_FINER)
        return jnp.maximum(usual * finer, made).astype(jnp.int32)

    def _delivered(self, slopes: Slopes, cause: str) -> Array:
        if not isinstance(self.reading, Tail):
            return slopes.delivered(cause)
        # One such start must not turn an optimiser's state into NaN.
        sure = self.reading.log_unit > _NEARLY_SURE
        cause = _SURE if not is_traced(sure) and sure else cause
        checked = slopes.delivered(cause)
        return jnp.where(sure, jnp.nan_to_num(slopes.values, posinf=0, neginf=0), checked)


def _cause(linear: Linear, own: Slopes) -> str:
    if np.isfinite(own.values).all():
        return _FEW
    return _OF_SCORE if np.isfinite(linear.coefficients).all() else _NO_DENSITY


@piece(shared=False)
def _following(moving: Moving, linear: Linear) -> Array:
    """Any rate would do for a level that is not on an atom, so one that is NaN becomes zero."""
    if linear.following is None:
        return jnp.zeros(moving.size)
    rates = averages.grouped(moving, linear.rows.states, linear.following)[0].sum(0)
    return jnp.nan_to_num(rates, posinf=0, neginf=0)


@piece(light=True)
def _of_answer(
    _: None, found: Slopes, divisor: Array, following: Array, gain: Array, roughness: Array
) -> Slopes:
    """From the derivative of the payoff's mean.

    The gain is one over the divisor's mean, which the new draws have measured again. The two are
    pooled. If they found more than the run did, the run has missed a part.
    """
    excess, spread = divisor[0] * gain - 1, divisor[1] * gain
    allowed = 3 * jnp.hypot(spread, roughness)
    share = jnp.where(abs(excess) < allowed, 1 / (1 + (spread / roughness) ** 2), 0)
    doubt = jnp.hypot(roughness * jnp.sqrt(1 - share), jnp.where(excess > allowed, excess, 0))
    gain /= 1 + jnp.where(share > 0, share * excess, 0)
    change = gain * found.values
    slopes = Slopes.of(following + change, jnp.hypot(gain * found.errors, doubt * change), change)
    return replace(slopes, thin=found.thin | (doubt > 2 * NOISY))
