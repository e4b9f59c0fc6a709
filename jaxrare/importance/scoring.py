"""Scores and their gradients at points that may lie far outside the model's usual range."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.importance.mixture import Points
from jaxrare.models.model import Model, lenient
from jaxrare.walks.samplers.protocol import Target

# A gradient by JAX is counted as this many evaluations.
_GRADIENT_COST = 3


def scores_at(model: Model, sign: Any, points: Points, strict: Array | None = None) -> Array:
    """Signed scores. A failure gives NaN, and the caller judges whether that matters.

    Args:
        strict: The points at which an exception in an outside score ends the run.
    """
    everyone = jnp.ones(points.shape[1], bool)
    usual, loose = (Target(m, sign, -jnp.inf, everyone, everyone) for m in (model, lenient(model)))
    if strict is None or not model.skips_inactive:
        return loose.score(points.T, everyone)
    return jnp.where(strict, usual.score(points.T, strict), loose.score(points.T, ~strict))


def gradients_at(model: Model, sign: Any, points: Points, steps: Any) -> tuple[Array, Points]:
    """Signed scores and gradients: by JAX, or in one batch by differences over ``steps``."""
    if steps is None:
        return _with_gradients(model, jnp.asarray(sign, float), points)
    inputs = len(points)
    moved = points[:, None] + jnp.eye(inputs, inputs + 1)[..., None] * steps
    scores = scores_at(model, sign, moved.reshape(inputs, -1)).reshape(inputs + 1, -1)
    return scores[-1], (scores[:-1] - scores[-1]) / steps


def gradient_cost(model: Model, differences: bool) -> int:
    """The evaluations that one point's score and gradient count as."""
    return model.dimension + 1 if differences else _GRADIENT_COST


def has_gradients(model: Model, lanes: int) -> bool:
    """Whether JAX can differentiate the score in reverse. A ``while_loop`` in it rules that out."""
    if model.skips_inactive:
        return False
    real = jnp.result_type(float)
    sign, points = (jax.ShapeDtypeStruct(shape, real) for shape in ((), (model.dimension, lanes)))
    try:
        _with_gradients.eval_shape(model, sign, points)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


@jax.jit
def _with_gradients(model: Model, sign: Array, points: Points) -> tuple[Array, Points]:
    everyone = jnp.ones(points.shape[1], bool)
    scores, pull_back = jax.vjp(lambda x: sign * model.evaluate(x.T, everyone)[0], points)
    return scores, pull_back(jnp.ones_like(scores))[0]
