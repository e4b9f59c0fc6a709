"""A model as a function of the numbers that are being differentiated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrare.models.model import Model
from jaxrare.models.probe import signed_scores
from jaxrare.primitives.pytrees import pytree, static

# What a value does as the numbers move.
_STAYS, _MOVES, _JUMPS = range(3)
_STEPPED = frozenset({"floor", "ceil", "round", "sign", "rem", "atan2"})
# Pivots change no solution, and a value that stops being finite is no step.
_HARMLESS = frozenset({"lu", "is_finite"})
_LOOPS = frozenset({"scan", "while"})
_CALLS = "jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "cond"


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
        (leaves, structure), (flat, unravel) = (
            jax.tree.flatten(self.model),
            ravel_pytree(self._leaves),
        )
        new = dict(zip(self.slots, unravel(numbers.astype(flat.dtype)), strict=True))
        return jax.tree.unflatten(structure, [new.get(*pair) for pair in enumerate(leaves)])

    def scores(self, numbers: Array, states: Array) -> Array:
        """With the model's rule for NaN."""
        return signed_scores(self.at(numbers), self.sign, states, jnp.ones(len(states), bool))

    def gradient(self, numbers: Array, states: Array, coefficients: Array) -> Array:
        """JAX's own, of a weighted sum of scores."""

        def total(numbers: Array) -> Array:
            return jnp.sum(self.sign * coefficients * self._plain(numbers, states))

        try:
            return jax.grad(total)(numbers)
        except ValueError:
            # A while_loop has no reverse derivative.
            return jax.jacfwd(total)(numbers)

    def may_step(self) -> bool:
        """Whether the score rounds, compares or ranks anything that the numbers move.

        If not, it is continuous in them wherever it is finite, however rare a step would be.
        """
        shapes = (self.size,), (1, self.model.dimension)
        arguments = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes)
        return _outputs(jax.make_jaxpr(self._plain)(*arguments).jaxpr, [_MOVES, _STAYS]) == [_JUMPS]

    @property
    def _leaves(self) -> list[Array]:
        leaves = jax.tree.leaves(self.model)
        return [leaves[slot] for slot in self.slots]

    def _plain(self, numbers: Array, states: Array) -> Array:
        return self.at(numbers).evaluate(states, jnp.ones(len(states), bool))[0]


def _outputs(jaxpr: Any, inputs: list[int]) -> list[int]:
    """What each result of a program does, given what each of its last arguments does."""
    known = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))

    def read(atoms: Any) -> list[int]:
        return [_STAYS if isinstance(a, core.Literal) else known.get(a, _STAYS) for a in atoms]

    for equation in jaxpr.eqns:
        if any(given := read(equation.invars)):
            known.update(zip(equation.outvars, _through(equation, given), strict=True))
    return read(jaxpr.outvars)


def _through(equation: Any, given: list[int]) -> list[int]:
    name, most, results = equation.primitive.name, max(given), equation.outvars
    inner = [*core.jaxprs_in_params(equation.params)]
    if name == "by_platform":
        return _outputs(equation.params["accelerator"], given)
    if name in _CALLS and inner:
        choice = [given[0] if name == "cond" else _STAYS] * len(results)
        return [*map(max, choice, *(_outputs(jaxpr, given) for jaxpr in inner))]
    if name in _HARMLESS or (name == "ne" and equation.invars[0] is equation.invars[1]):
        return [most if _is_real(atom) or most == _JUMPS else _STAYS for atom in results]
    for jaxpr in inner:
        # In a loop, any real number may come to depend on any other.
        most = max(most, *_outputs(jaxpr, [_MOVES * _is_real(atom) for atom in jaxpr.invars]))
    if name in _STEPPED or (name == "sort" and len(given) > 1):
        most = _JUMPS
    counts = name in _LOOPS and most < _JUMPS
    return [most if _is_real(atom) else _STAYS if counts else _JUMPS for atom in results]


def _is_real(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(atom.aval.dtype, jnp.inexact))
