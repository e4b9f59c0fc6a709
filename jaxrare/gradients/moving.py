"""A model as a function of the numbers that are being differentiated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrare.models.model import Model, score_of_one
from jaxrare.models.probe import signed_scores
from jaxrare.primitives.continuity import may_step
from jaxrare.primitives.pytrees import pytree, static, with_leaves


@pytree
class Moving:
    """The leaves of the model in ``slots``, as one vector. Scores are multiplied by ``sign``."""

    model: Model
    sign: Any
    slots: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        """How many numbers there are."""
        return sum(leaf.size for leaf in self._leaves)

    @property
    def numbers(self) -> Array:
        """Their present values."""
        return ravel_pytree(self._leaves)[0].astype(float)

    def at(self, numbers: Array) -> Model:
        """The model with other values."""
        flat, unravel = ravel_pytree(self._leaves)
        return with_leaves(self.model, self.slots, unravel(numbers.astype(flat.dtype)))

    def scores(self, numbers: Array, states: Array) -> Array:
        """With the model's rule for NaN."""
        return signed_scores(self.at(numbers), self.sign, states, jnp.ones(len(states), bool))

    def gradient(self, numbers: Array, states: Array, coefficients: Array) -> Array:
        """JAX's own, of a weighted sum of scores."""

        def total(numbers: Array) -> Array:
            scores, _ = self.at(numbers).evaluate(states, jnp.ones(len(states), bool))
            return jnp.sum(self.sign * coefficients * scores)

        try:
            return jax.grad(total)(numbers)
        except ValueError:
            # A while_loop has no reverse derivative.
            return jax.jacfwd(total)(numbers)

    def may_step(self) -> bool:
        """Whether the score spells out anything that could jump, however seldom."""
        shapes = (self.size,), (self.model.dimension,)
        arguments = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes)
        trace = jax.make_jaxpr(lambda numbers, state: score_of_one(self.at(numbers), state))
        return may_step(trace(*arguments).jaxpr, [True, False])

    @property
    def _leaves(self) -> list[Array]:
        leaves = jax.tree.leaves(self.model)
        return [leaves[slot] for slot in self.slots]
