"""Gradient descent with any optax optimiser, as one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jaxtyping import Array, Float


def descend(
    loss: Callable[[Any], Array], start: Any, optimizer: Any, steps: int
) -> tuple[Any, Float[Array, " steps"]]:
    """The parameters after ``steps`` updates, and the loss before each update."""
    optimizer = optax.with_extra_args_support(optimizer)

    def update(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
        parameters, memory = carry
        value, gradient = jax.value_and_grad(loss)(parameters)
        # Line searches, as in L-BFGS, ask for the loss itself.
        changes, memory = optimizer.update(
            gradient, memory, parameters, value=value, grad=gradient, value_fn=loss
        )
        return (optax.apply_updates(parameters, changes), memory), value

    (end, _), losses = jax.lax.scan(update, (start, optimizer.init(start)), length=steps)
    return end, losses
