"""Gradient descent with any optax optimiser, as one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jaxtyping import Array, Float


def descend(
    loss: Callable[..., Array], start: Any, optimizer: Any, steps: int, batches: Any = None
) -> tuple[Any, Float[Array, " steps"]]:
    """The parameters after ``steps`` updates, and the loss before each update.

    With ``batches``, each update passes the loss one of their rows too.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    def update(carry: tuple[Any, Any], batch: Any) -> tuple[tuple[Any, Any], Array]:
        parameters, memory = carry
        present = loss if batches is None else lambda parameters: loss(parameters, batch)
        value, gradient = jax.value_and_grad(present)(parameters)
        # Line searches, as in L-BFGS, ask for the loss itself.
        changes, memory = optimizer.update(
            gradient, memory, parameters, value=value, grad=gradient, value_fn=present
        )
        return (optax.apply_updates(parameters, changes), memory), value

    (end, _), losses = jax.lax.scan(update, (start, optimizer.init(start)), batches, steps)
    return end, losses
