"""A chain's step with one of its random draws set far out in a tail."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.scipy import special
from jaxtyping import Array


def with_extreme_draw(
    function: Callable[..., Any], pick: Array, depth: Array, *arguments: Any
) -> tuple[Any, int]:
    """``function(*arguments)`` with one draw at a tail probability of ``2**-depth``.

    Its uniform and gamma variates, from which JAX makes the other laws, have two tails each.
    ``pick`` chooses among those, modulo their number, which is returned too. A depth of 0 changes
    nothing, and an infinite one gives the end of a uniform's range. Draws in loops are left alone.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    leaves, counter = jax.tree.leaves(arguments), _Forcing(jnp.int32(0), jnp.zeros(()))
    jax.eval_shape(lambda *values: counter.run(program, *values), *leaves)
    tails = 2 * max(counter.draws, 1)
    results = _Forcing(pick % tails, depth).run(program, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), tails


class _Forcing:
    """Evaluates a program, and numbers its draws as it meets them."""

    def __init__(self, pick: Array, depth: Array) -> None:
        self.draws, self._index, self._upper, self._depth = 0, pick // 2, pick % 2 == 1, depth

    def run(self, closed: ClosedJaxpr, *arguments: Any) -> list[Any]:
        program = closed.jaxpr
        names = [*program.constvars, *program.invars]
        known = dict(zip(names, [*closed.consts, *arguments], strict=True))
        # Random bits become a uniform by a shift. Others serve as seeds or as integers.
        shifts = (e for e in program.eqns if e.primitive.name == "shift_right_logical")
        uniforms = {id(equation.invars[0]) for equation in shifts}

        def read(name: Any) -> Any:
            return name.val if isinstance(name, Literal) else known[name]

        for equation in program.eqns:
            kind, inputs = equation.primitive.name, [*map(read, equation.invars)]
            if kind in ("jit", "pjit"):
                results = self.run(equation.params["jaxpr"], *inputs)
            elif kind == "cond":
                branches = [functools.partial(self.run, b) for b in equation.params["branches"]]
                results = jax.lax.switch(inputs[0], branches, *inputs[1:])
            else:
                free = [*dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal))]
                alone = program.replace(
                    constvars=free, invars=[], outvars=equation.outvars, eqns=[equation]
                )
                results = jaxpr_as_fun(ClosedJaxpr(alone, [*map(read, free)]))()
            if kind == "random_bits" and id(equation.outvars[0]) in uniforms:
                results = [self._replaced(results[0], self._bits(results[0].dtype))]
            elif kind == "random_gamma":
                value = self._gamma(inputs[1])
                value = jnp.log(value) if equation.params["log_space"] else value
                results = [self._replaced(results[0], value)]
            known.update(zip(equation.outvars, results, strict=True))
        return [*map(read, program.outvars)]

    def _replaced(self, drawn: Array, extreme: Array) -> Array:
        numbers = self.draws + jnp.arange(drawn.size).reshape(drawn.shape)
        self.draws += drawn.size
        chosen = (numbers == self._index) & (self._depth > 0)
        return jnp.where(chosen, extreme.astype(drawn.dtype), drawn)

    def _bits(self, dtype: Any) -> Array:
        places = jnp.iinfo(dtype).bits - self._depth
        low = jnp.where(places < 0, 0, jnp.ones((), dtype) << jnp.maximum(places, 0).astype(dtype))
        return jnp.where(self._upper, ~(jnp.maximum(low, 1) - 1), low)

    def _gamma(self, shape: Array) -> Array:
        """Wilson and Hilferty's quantile, or near zero the first term of the series."""
        log_tail = -math.log(2) * self._depth
        normal = jnp.where(self._upper, -1, 1) * special.ndtri(jnp.exp(log_tail))
        cube = shape * (1 - 1 / (9 * shape) + normal / (3 * jnp.sqrt(shape))) ** 3
        return jnp.maximum(cube, jnp.exp((log_tail + special.gammaln(shape + 1)) / shape))
