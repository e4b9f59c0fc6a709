"""Give an answer its derivative. The run is a constant, and nothing more is done till then."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrare.gradients import averages
from jaxrare.gradients.changes import Changes
from jaxrare.gradients.differences import MOST_NUMBERS, USUAL_BATCHES, Differences
from jaxrare.gradients.laws import Laws
from jaxrare.gradients.moving import Moving
from jaxrare.gradients.readings import Evidence, Linear, Quantile, Reading, Tail
from jaxrare.gradients.steps import has_steps
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.stages import Stages
from jaxrare.integrals.task import Finished, Parts, Rows
from jaxrare.models.model import Model, is_external
from jaxrare.primitives.pytrees import as_array, is_traced
from jaxrare.primitives.tangents import held_constant, refused, zero_with
from jaxrare.results.derivative import FIRST_ONLY, NOISY, Slopes, with_derivative
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.pieces import branch, peek, piece
from jaxrare.runtime.run import Run
from jaxrare.runtime.settings import leaving_transforms, plain_settings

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
# With a relative_error, a derivative makes this share as many draws as its run did.
_SHARE, _WIDE = 1 / 5, 3072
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
    fixed = Stages(run[0]).keys["gradient"], sign, reading, rows, finished.parts
    leaves, structure = jax.tree.flatten((jnp.asarray(argument, float), model, fixed))
    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf)]
    limits, plan = run[0].limits, run[1]

    @plain_settings()
    def rule(primals: list[Any], tangents: list[Any]) -> Array:
        guard, values = refused(primals, FIRST_ONLY), dict(zip(traced, primals, strict=True))
        moving = {i: t for i, t in zip(traced, tangents, strict=True) if t is not None}
        own = held_constant([values.get(*pair) for pair in enumerate(leaves)])
        _, model, fixed = jax.tree.unflatten(structure, own)
        slots = tuple(index - 1 for index in moving if index)
        if slots and is_external(model):
            raise TypeError(_OUTSIDE)
        with leaving_transforms(own, True):
            gradient = _Derivative(model, *fixed, limits, plan).gradient(0 in moving, slots)
        return jnp.sum((gradient + guard) * ravel_pytree([*moving.values()])[0])

    change = zero_with(rule, [leaves[index] for index in traced])
    return with_derivative(estimate, change, given, reading.in_logs)


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """What a run has left for its derivative."""

    model: Model
    key: Array
    sign: Any
    reading: Reading
    rows: Rows
    parts: Parts | None
    limits: Limits
    plan: Plan

    def gradient(self, of_argument: bool, slots: tuple[int, ...]) -> Array:
        """In the argument if that is asked for, and then in the model's leaves in ``slots``."""
        keys, sign = jax.random.split(self.key, 4), jnp.asarray(self.sign, float)
        moving = Moving(self.model, sign, slots) if slots else None
        reading, rows, batches = self.reading, self.rows, self._further_batches()
        if isinstance(reading, Tail) and len(rows.weights) >= 8 and not is_external(self.model):
            reading, rows = averages.of_complement(keys[0], self.model, sign, reading, rows)
            batches = None if batches is None else batches * jnp.isnan(reading.odds)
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
        may_step, wide = moving.may_step(), None
        if may_step:
            wide = Laws.of(self.model, _WIDE).draw(keys[0], np.int32(0))[0]
        steps = peek(has_steps(moving, linear.rows, wide))
        on_host = not is_traced(steps)
        if moving.size > MOST_NUMBERS and on_host and steps:
            raise TypeError(_TOO_MANY.format(moving.size))
        # Differences would double the time to compile a score that cannot step.
        if moving.size > MOST_NUMBERS or not (may_step or on_host):
            own = replace(own, values=jnp.where(steps, jnp.nan, own.values))
            return self._delivered(own, _FEW if on_host and _is_finite(own) else _cause(linear))

        def by_differences(_: Slopes) -> Slopes:
            following = _following(moving, linear)
            changes, plan = Changes(moving, reading, following), Plan.for_aiming(self.model)
            found = Differences(keys[1], changes, linear.rows, self.parts, plan, self._batches())
            return _of_answer(reading, *found.slopes(), following, *gain)

        wanted = steps | peek(own.lost).any()
        found = branch(wanted, by_differences, own)
        is_stuck = on_host and not np.isfinite(gain[0])
        return self._delivered(found, _NO_DENSITY if is_stuck else _OF_STEPS)

    def _further_batches(self) -> Array | None:
        """An evidence always makes as many draws again, since its samples are few beside them."""
        is_evidence = isinstance(self.reading, Evidence)
        is_wanted = is_evidence or self.limits.relative_error is not None
        if self.parts is None or not is_wanted or is_external(self.model):
            return None
        batches = self.parts.draws / self.plan.batch * (1 if is_evidence else _SHARE)
        return jnp.asarray(batches * self.parts.stands).astype(jnp.int32)

    def _batches(self) -> Array:
        """For differences: the usual number, or as many draws as a relative_error has made."""
        made = 0 if self.parts is None else self.parts.draws / Plan.for_aiming(self.model).batch
        made = made * (self.limits.relative_error is not None)
        return jnp.maximum(USUAL_BATCHES * self.limits.replicas, made).astype(jnp.int32)

    def _delivered(self, slopes: Slopes, cause: str) -> Array:
        if not isinstance(self.reading, Tail):
            return slopes.delivered(cause)
        # One such start must not turn an optimiser's state into NaN.
        sure = self.reading.log_unit > _NEARLY_SURE
        cause = _SURE if not is_traced(sure) and sure else cause
        checked = slopes.delivered(cause)
        return jnp.where(sure, jnp.nan_to_num(slopes.values, posinf=0, neginf=0), checked)


_SURE = (
    "The event nearly always happens, so its derivative is near zero. For its size, ask about "
    "the opposite event."
)


def _is_finite(slopes: Slopes) -> bool:
    return bool(np.isfinite(slopes.values).all())


def _cause(linear: Linear) -> str:
    has_density = is_traced(linear) or np.isfinite(linear.coefficients).all()
    return _OF_SCORE if has_density else _NO_DENSITY


@piece(shared=False)
def _following(moving: Moving, linear: Linear) -> Array:
    """Any rate would do for a level that is not on an atom, so one that is NaN becomes zero."""
    if linear.following is None:
        return jnp.zeros(moving.size)
    rates = averages.grouped(moving, linear.rows.states, linear.following)[0].sum(0)
    return jnp.nan_to_num(rates, posinf=0, neginf=0)


@piece(light=True)
def _of_answer(
    reading: Reading, found: Slopes, divisor: Array, following: Array, gain: Array, roughness: Array
) -> Slopes:
    """From the derivative of the payoff's mean.

    The gain is one over the divisor's mean, which the new draws have measured again. A density is
    pooled with theirs. If they found more than the run did, the run has missed a part.
    """
    excess, spread = divisor[0] * gain - 1, divisor[1] * gain
    roughness *= isinstance(reading, Quantile)
    allowed = 3 * jnp.hypot(spread, roughness)
    share = jnp.where(abs(excess) < allowed, 1 / (1 + (spread / roughness) ** 2), 0)
    doubt = jnp.hypot(roughness * jnp.sqrt(1 - share), jnp.where(excess > allowed, excess, 0))
    gain /= 1 + jnp.where(share > 0, share * excess, 0)
    change, errors = (jnp.where(gain == 0, 0, gain * own) for own in (found.values, found.errors))
    errors = jnp.hypot(errors, jnp.where(gain == 0, 0, doubt * change))
    thin = (gain != 0) & (found.thin | (doubt > NOISY))
    return replace(Slopes.of(following + change, errors, change), thin=thin)
