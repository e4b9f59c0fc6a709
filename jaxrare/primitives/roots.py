"""Roots of increasing functions, element by element."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_MOST_STEPS = 100


def increasing_root(function: Callable[[Array], Array], start: Array, reach: float) -> Array:
    """Where a function passes zero within ``reach`` of zero, by Newton's method inside a bracket.

    The function's values should bend over a range of about one, as logs of probabilities do.
    Derivatives are those of the implicit function.
    """

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    def step(carry: Any) -> Any:
        turn, x, low, high, _ = carry
        value, slope = with_slope(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        # Every fourth step of a long search halves the bracket, so it always ends.
        inside = (newton >= low) & (newton <= high) & ((turn < 12) | (turn % 4 > 0))
        later = jnp.where(inside, newton, (low + high) / 2)
        # A step of Newton's from this near squares the error, and more would only chase rounding.
        arrived = (inside & (abs(value) < close**0.5)) | (abs(later - x) <= close * (1 + abs(x)))
        return turn + 1, later, low, high, ~arrived.all()

    def solve(_: Any, x: Array) -> Array:
        first = 0, x, jnp.full_like(x, -reach), jnp.full_like(x, reach), True
        return jax.lax.while_loop(lambda c: c[4] & (c[0] < _MOST_STEPS), step, first)[1]

    close = 32 * jnp.finfo(start.dtype).eps
    start = jnp.nan_to_num(start).clip(-reach, reach)
    return jax.lax.custom_root(function, start, solve, lambda g, y: y / g(jnp.ones_like(y)))
