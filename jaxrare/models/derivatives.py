"""Derivatives of an answer: the run is a constant, and the score's own tangents are averaged."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxrare.models.model import Model, is_external
from jaxrare.primitives.pytrees import is_traced, pytree
from jaxrare.primitives.tangents import is_real, refused, undefined, zero_with
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.pieces import piece

_SECOND = "jaxrare gives first derivatives only. For a second, take differences of the first."
_OUTSIDE = (
    "An external score has no derivative with respect to its data. Write it in JAX, or take "
    "differences between runs. details['sensitivities'] needs no derivative of the score."
)
# The check for steps tries this many groups of numbers, on this many samples.
_GROUPS, _CHECKED, _TRIES, _SIDE_BY_SIDE = 16, 1024, 4, 128
# It moves the scores by this share of their scale, and allows this share of that to be unexplained.
_MOVE, _UNEXPLAINED, _NEGLIGIBLE = 0.2, 0.04, 5e-4
_WEIGHTLESS = 1e-6


@pytree
class Linearisation:
    """The answer's tangent is ``sum(coefficients * score tangents) + slope * argument tangent``.

    Attributes:
        weights: The samples' weights, which sum to one.
        scale: A change of the score that matters to the answer.
        stream: For an evidence, draws that take the samples' place if it has any ``batches``.
            Its ``batch(index)`` gives states, and what to add to their scores for log weights
            of about zero.
    """

    states: Float[Array, "samples inputs"]
    coefficients: Float[Array, " samples"]
    weights: Float[Array, " samples"]
    scale: Array
    slope: Any = 0.0
    stream: Any = None


def attach(
    estimate: Estimate,
    model: Model,
    argument: Any,
    linearise: Callable[..., Linearisation],
    *sample: Any,
    in_logs: bool,
) -> Estimate:
    """Give the estimate's value a derivative, and every other number in it a NaN one.

    Nothing is computed unless a derivative is taken.

    Args:
        model: The model as the user gave it, and ``argument`` the threshold or the like.
        linearise: Called with ``sample``, which must be held constant.
        in_logs: The linearisation is that of ``log_value``.
    """
    leaves, structure = jax.tree.flatten((jnp.asarray(argument, float), model, sample))
    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf)]

    def rebuilt(values: dict[int, Any]) -> Any:
        return jax.tree.unflatten(
            structure, [values.get(index, leaf) for index, leaf in enumerate(leaves)]
        )

    def rule(primals: list[Any], tangents: list[Any]) -> Array:
        given = dict(zip(traced, primals, strict=True))
        moving = {i: t for i, t in zip(traced, tangents, strict=True) if t is not None}
        linear, guard = linearise(*rebuilt(given)[2]), refused(primals, _SECOND)
        change = (linear.slope + guard) * moving.pop(0) if 0 in moving else jnp.zeros(())
        if not moving:
            return change
        if is_external(model):
            raise TypeError(_OUTSIDE)
        slots = tuple(index - 1 for index in moving)
        return change + _tangent((rebuilt(given)[1], slots), linear, guard, list(moving.values()))

    change, nan = zero_with(rule, [leaves[i] for i in traced]), undefined((argument, model))
    outcome = estimate._outcome
    estimate = jax.tree.map(lambda leaf: leaf + nan if is_real(leaf) else leaf, estimate)
    value = {"mantissa": outcome.mantissa, "log_scale": outcome.log_scale}
    if in_logs:
        value["log_scale"] += change
    else:
        value["mantissa"] += change * jnp.exp(-outcome.log_scale)
    return replace(estimate, _outcome=replace(estimate._outcome, **value))


@piece(shared=False)
def _tangent(
    owner: tuple[Model, tuple[int, ...]], linear: Linearisation, guard: Any, tangents: list[Array]
) -> Array:
    """The weighted sum of the score's tangents, when the model's leaves in ``slots`` move."""
    model, slots = owner
    leaves, structure = jax.tree.flatten(model)
    numbers, unravel = ravel_pytree([leaves[slot] for slot in slots])

    def scores(states: Array, numbers: Array) -> Array:
        new = dict(zip(slots, unravel(numbers), strict=True))
        moved = jax.tree.unflatten(
            structure, [new.get(index, leaf) for index, leaf in enumerate(leaves)]
        )
        return moved.evaluate(states, jnp.ones(len(states), bool))[0]

    # A row with no weight may be anywhere, and a NaN derivative there would spread.
    used = (linear.weights > 0)[:, None]
    states = jnp.where(used, linear.states, linear.states[jnp.argmax(linear.weights)])
    # A custom_vjp has no forward derivative, and a while_loop has no other.
    backwards = "custom_vjp" in str(jax.make_jaxpr(scores)(states[:1], numbers))

    def slopes(states: Array, numbers: Array, direction: Array) -> tuple[Array, Array]:
        if not backwards:
            return jax.jvp(functools.partial(scores, states), (numbers,), (direction,))

        def of_one(state: Array) -> tuple[Array, Array]:
            value, gradient = jax.value_and_grad(lambda x: scores(state[None], x)[0])(numbers)
            return value, (gradient @ direction).astype(value.dtype)

        return jax.lax.map(of_one, states, batch_size=_SIDE_BY_SIDE)

    smooth = _is_smooth(slopes, numbers, replace(linear, states=states))
    direction = ravel_pytree(tangents)[0]
    steps = jnp.sum(jnp.where(smooth, 0, jnp.nan) * direction)
    if linear.stream is not None:
        # A score with a while_loop has no reverse derivative, and keeps to the samples.
        with contextlib.suppress(ValueError):
            gradient = _streamed(scores, numbers, linear.stream, states[0])
            steps += jnp.vdot(gradient, direction, precision="highest")
            linear = replace(
                linear, coefficients=linear.coefficients * (linear.stream.batches == 0)
            )
    if backwards:
        _, pull_back = jax.vjp(functools.partial(scores, states), numbers)
        return pull_back(linear.coefficients + guard)[0] @ direction + steps
    changes = slopes(states, numbers, direction)[1]
    return jnp.sum((linear.coefficients + guard) * changes) + steps


def _streamed(scores: Callable[..., Array], numbers: Array, stream: Any, safe: Array) -> Array:
    """The weighted mean of the score's gradient over all of a stream's draws; zero with none."""

    def add(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        states, shifts = stream.batch(index)
        weights = jnp.nan_to_num(jnp.exp(scores(states, numbers) + shifts))
        states = jnp.where((weights > _WEIGHTLESS)[:, None], states, safe)
        gradient = jax.grad(lambda x: jnp.sum(weights * scores(states, x)))(numbers)
        return totals[0] + gradient, totals[1] + weights.sum()

    start = jnp.zeros_like(numbers), jnp.zeros(())
    gradient, total = jax.lax.fori_loop(0, stream.batches, add, start)
    return gradient / jnp.maximum(total, 1e-30)


def _is_smooth(
    with_slopes: Callable[..., tuple[Array, Array]], numbers: Array, linear: Linearisation
) -> Array:
    """For each number, whether JAX's derivative explains how the scores move with it.

    JAX sees no slope in a step, though a step that moves changes the answer. So groups of numbers
    are moved both ways, by as much as matters. Across a bend or a kink, each score changes at a
    rate between its slopes at the two ends. What lies outside them is put down to a step.
    """
    marks = (jnp.arange(_CHECKED) + 0.5) / _CHECKED
    states = linear.states[jnp.searchsorted(jnp.cumsum(linear.weights), marks)]
    groups, scale = jnp.arange(len(numbers)) % _GROUPS, linear.scale
    # Uneven sizes keep the effects of two numbers from cancelling.
    sizes = jnp.where(numbers == 0, 1, abs(numbers)) * (1 + jnp.sin(jnp.arange(len(numbers))) / 2)

    def check(group: Array) -> Array:
        direction = jnp.where(groups == group, sizes, 0).astype(numbers.dtype)
        longest = 0.1 * jnp.max(jnp.where(groups == group, jnp.maximum(1 / sizes, 1), 0))

        def attempt(step: Array, _: Any) -> tuple[Array, Array]:
            ends = numbers + (step * jnp.array([[-1], [0], [1]]) * direction).astype(numbers.dtype)
            values, slopes = jax.vmap(lambda end: with_slopes(states, end, direction))(ends)
            # The steps that were really taken, after rounding.
            taken = jnp.diff(ends, axis=0) @ direction / jnp.vdot(direction, direction)
            changes, bounds = jnp.diff(values, axis=0), jnp.stack([slopes[:-1], slopes[1:]])
            bounds *= taken[:, None]
            excess = (changes - jnp.clip(changes, bounds.min(0), bounds.max(0))).sum(0)
            moved = jnp.nan_to_num(abs(changes).sum(0) / scale, nan=1).clip(max=1).mean()
            missed = jnp.nan_to_num(excess / scale, nan=1).clip(-1, 1).mean()
            fine = abs(missed) <= _UNEXPLAINED * moved + _NEGLIGIBLE
            return jnp.minimum(step * jnp.clip(_MOVE / moved, 1e-2, 30), longest), fine

        return jax.lax.scan(attempt, jnp.asarray(1e-3, float), length=_TRIES)[1][-1]

    return jax.lax.map(check, jnp.arange(min(len(numbers), _GROUPS)))[groups]
