"""The pieces of a run that see the model: its scores, their gradients, and its variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.models.model import Model, is_external, lenient, without_score
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.pytrees import take
from jaxrare.runtime.devices import hardware
from jaxrare.runtime.pieces import QUICK, Compiled, Program, piece

Points = Float[Array, "inputs points"]

# A gradient by JAX is counted as this many evaluations.
_GRADIENT_COST = 3
# Variables are mapped in blocks of about this many numbers, so that one program serves all sizes.
_BLOCK = 2**14


def signed_scores(model: ScoredModel, sign: Any, states: Any, active: Array) -> Array:
    """Scores in the direction of the question, with the model's rule for NaN applied."""
    scores, broken = model.evaluate(states, active)
    meaning = {"raise": jnp.nan, "safe": -jnp.inf, "failed": jnp.inf}[model.nan]
    scores = jnp.where(jnp.isnan(scores), meaning, sign * scores)
    # Subnormal numbers and -0.0 compare equal to zero, so they must tie with it in their bits.
    scores = jnp.where(jnp.abs(scores) < jnp.finfo(scores.dtype).tiny, 0, scores)
    return jnp.where(broken, jnp.nan, scores)


@piece(shared=False)
def scores_of(model: ScoredModel, sign: Any, states: Any, active: Any = True) -> Array:
    """The signed score of every state, or of those that are ``active``."""
    lanes = len(jax.tree.leaves(states)[0])
    return signed_scores(model, sign, states, jnp.broadcast_to(active, lanes))


@piece(shared=False, light=True)
def scores_from(model: Model, variables: Any) -> Array:
    """The scores of samples that are given in the user's variables."""
    outputs = outputs_from(model, variables)
    return model._system.score(outputs) if model._system else outputs


@piece(shared=False, light=True)
def outputs_from(model: Model, variables: Any, active: Any = True) -> Array:
    """The same with a row for each sample, if the model is a system."""
    lanes = len(jax.tree.leaves(variables)[0])
    return model._outputs_from(variables, jnp.broadcast_to(active, lanes))[0]


@piece(shared=False, light=True)
def outputs_of(model: Model, states: Any, active: Any) -> tuple[Array, Array]:
    """A system's limit states in their own units, and where the evaluation broke down."""
    outputs, broken = model._outputs_at(states, active)
    return outputs, jnp.broadcast_to(broken, len(states))


@piece(shared=False)
def scores_at(model: Model, sign: Any, points: Points, strict: Array | None = None) -> Array:
    """The same at points that may lie far outside the model's usual range.

    A failure gives NaN, and the caller judges whether that matters.

    Args:
        strict: The points at which an exception in an outside score ends the run.
    """
    if strict is None or not is_external(model):
        return signed_scores(lenient(model), sign, points.T, jnp.ones(points.shape[1], bool))
    usual = signed_scores(model, sign, points.T, strict)
    return jnp.where(strict, usual, signed_scores(lenient(model), sign, points.T, ~strict))


@piece(shared=False)
def gradients_at(model: Model, sign: Any, points: Points, steps: Any) -> tuple[Array, Points]:
    """Signed scores and gradients: by JAX, or in one batch by differences over ``steps``."""
    if steps is None:
        return _with_gradients(QUICK, Program.of(model), jnp.asarray(sign, float), points)
    inputs = len(points)
    moved = points[:, None] + jnp.eye(inputs, inputs + 1)[..., None] * steps
    scores = scores_at(model, sign, moved.reshape(inputs, -1)).reshape(inputs + 1, -1)
    return scores[-1], (scores[:-1] - scores[-1]) / steps


def scores_and_gradients(model: Model, points: Points) -> tuple[Array, Points]:
    """Within a program. A gradient that is not finite counts as zero, which keeps a move valid."""
    everyone = jnp.ones(points.shape[1], bool)
    scores, pull_back = jax.vjp(lambda x: signed_scores(model, 1.0, x.T, everyone), points)
    return scores, jnp.nan_to_num(pull_back(jnp.ones_like(scores))[0], posinf=0, neginf=0)


def gradient_cost(inputs: int, differences: bool) -> int:
    """The evaluations that one point's score and gradient count as."""
    return inputs + 1 if differences else _GRADIENT_COST


def has_gradients(model: Model, lanes: int) -> bool:
    """Whether JAX can differentiate the score in reverse. A ``while_loop`` in it rules that out."""
    if is_external(model):
        return False
    real = jnp.result_type(float)
    sign, points = (jax.ShapeDtypeStruct(shape, real) for shape in ((), (model.dimension, lanes)))
    try:
        _with_gradients.shapes(Program.of(model), sign, points)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def variables_of(model: ScoredModel, states: Any) -> Any:
    """On the host, the user's variables for any number of states."""
    if not isinstance(model, Model):
        return jax.device_get(_variables(model, states))
    model = without_score(model)
    rows = max(_BLOCK * hardware().growth(_BLOCK) // model.dimension, 64)
    padded = np.zeros((-(-max(len(states), 1) // rows) * rows, model.dimension), states.dtype)
    padded[: len(states)] = states
    blocks = [_variables(model, block) for block in padded.reshape(-1, rows, model.dimension)]
    whole = jax.tree.map(lambda *parts: np.concatenate(parts), *jax.device_get(blocks))
    return take(whole, slice(len(states)))


@piece(shared=False)
def _variables(model: ScoredModel, states: Any) -> Any:
    return model.variables(states)


@Compiled
def _with_gradients(program: Program, sign: Array, points: Points) -> tuple[Array, Points]:
    model, everyone = program.engine, jnp.ones(points.shape[1], bool)
    scores, pull_back = jax.vjp(lambda x: sign * model.evaluate(x.T, everyone)[0], points)
    return scores, pull_back(jnp.ones_like(scores))[0]
