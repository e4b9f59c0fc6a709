"""Whether a step of the score moves with the numbers, so that JAX's derivative is not enough.

All numbers move together, along one direction. Across a bend or a kink, a score changes at a rate
between those at the two ends of the move. Where it does not, the move is halved again and again.
What remains at the end is a step.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.gradients.laws import Laws
from jaxrare.gradients.moving import Moving
from jaxrare.integrals.task import Rows
from jaxrare.runtime.pieces import piece

# Differences can be had in so many numbers.
MOST_NUMBERS = 64
_ROWS, _WIDE, _SUSPECTS, _HALVINGS = 2**10, 2**13, 8, 20
# The rate at an end is taken over this share of the move.
_RIM = 1 / 8
# The last move is this share of each number.
_SHORTEST = 2.0**-17
# A smaller jump, as a share of the scores, is put down to rounding. One that the score does not
# spell out is a ramp too steep for its samples, and must be larger.
_ROUNDING, _RAMP = 2.0**-17, 2.0**-9
# The share of a short move that JAX's derivative may leave unexplained.
_UNEXPLAINED = 0.02


def picked(rows: Rows) -> Array:
    """Some states: half by weight, and half evenly, which favours where the run looked hard."""
    weights, marks = jnp.nan_to_num(rows.weights), (jnp.arange(_ROWS // 2) + 0.5) / (_ROWS // 2)
    totals = jnp.cumsum(jnp.stack([weights, weights > 0]), axis=1)
    return rows.states[jax.vmap(lambda own: jnp.searchsorted(own, marks * own[-1]))(totals).ravel()]


@piece(shared=False)
def has_steps(moving: Moving, rows: Rows, key: Array) -> Array | None:
    """``None`` if the score spells out a step and differences can be had, since any look may miss.

    With too many numbers for those, this also looks far from the rows, and moves further.
    """
    may_step = moving.may_step()
    if may_step and moving.size <= MOST_NUMBERS:
        return None
    numbers, states = moving.numbers, picked(rows)
    # Uneven sizes keep two numbers from cancelling. None moves to zero, where a domain may end.
    uneven = jnp.where(numbers < 0, -1, 1) * (0.7 + 0.3 * jnp.sin(1 + jnp.arange(len(numbers))))
    own, large = uneven * jnp.where(numbers == 0, 1, abs(numbers)), uneven * abs(numbers).clip(1)
    size = abs(jnp.nan_to_num(moving.scores(numbers, states), posinf=0, neginf=0)).mean()
    if not may_step:
        return _jumps(moving, states, own, jnp.asarray(2.0**-4, float), size, _RAMP)
    everywhere = jnp.vstack([states, Laws.of(moving.model, _WIDE).draw(key, 0)[0]])
    found = jax.lax.map(
        lambda move: _jumps(moving, everywhere, move[0], move[1], size, _ROUNDING),
        (jnp.stack([own, own, large, large]), jnp.exp2(jnp.array([-8.0, -3, -1, 3]))),
    )
    return found.any() | _is_unexplained(moving, states, 2.0**-8 * own, size)


def _jumps(
    moving: Moving, states: Array, direction: Array, length: Array, size: Array, least: float
) -> Array:
    numbers, marks = moving.numbers, jnp.array([-_RIM, 0, 1, 1 + _RIM])

    def excess(states: Array, start: Any, length: Any) -> tuple[Array, Array]:
        """What the rates at the ends leave of the change; also over those rates and rounding."""
        scores = jax.lax.map(
            lambda mark: moving.scores(numbers + (start + mark * length) * direction, states),
            marks,
            batch_size=len(marks) if len(states) == 1 else None,
        ).clip(-1e30, 1e30)
        before, change, after = jnp.diff(scores, axis=0) / jnp.diff(marks)[:, None]
        left = abs(change - change.clip(jnp.minimum(before, after), jnp.maximum(before, after)))
        usual = 8 * jnp.maximum(abs(before), abs(after)) + least * (size + abs(scores).min(0))
        return jnp.nan_to_num(left), jnp.nan_to_num(left / usual)

    def follow(state: Array) -> Array:
        def halve(_: Any, move: tuple[Array, ...]) -> tuple[Array, ...]:
            start, length, _ = move
            half = jnp.where(length > _SHORTEST, length / 2, length)
            starts = jnp.stack([start, start + length - half])
            left, ratios = jax.vmap(lambda start: excess(state[None], start, half))(starts)
            return starts[left.argmax()], half, ratios.ravel()[left.argmax()]

        return jax.lax.fori_loop(0, _HALVINGS, halve, (0 * length, length, 0 * length))[2] > 1

    suspects = jax.lax.top_k(excess(states, 0, length)[1], _SUSPECTS)[1]
    side_by_side = _SUSPECTS if len(numbers) < 2**16 else None
    return jax.lax.map(follow, states[suspects], batch_size=side_by_side).any()


def _is_unexplained(moving: Moving, states: Array, move: Array, size: Array) -> Array:
    """Steps may be too many to tell apart, as when money is rounded to cents."""
    ends = jnp.stack([moving.numbers, moving.numbers + move])
    before, after = jax.lax.map(lambda numbers: moving.scores(numbers, states), ends)
    changes = jnp.nan_to_num(after - before, posinf=0, neginf=0)
    signs, total = jnp.sign(changes), abs(changes).sum()
    slopes = jax.lax.map(lambda numbers: moving.gradient(numbers, states, signs), ends)
    own = jnp.sum(slopes * (ends[1] - ends[0]), axis=1)
    allowed = _UNEXPLAINED * total + _ROUNDING * size * len(states)
    return (total > own.max() + allowed) | (total < own.min() - allowed)
