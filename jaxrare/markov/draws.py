"""A chain's step with one of its random draws set far out in a tail."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

from jaxrare.markov.rewriting import Rewriting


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
    jax.eval_shape(lambda *values: counter.run(program, None, *values), *leaves)
    tails = 2 * max(counter.draws, 1)
    results, _ = _Forcing(pick % tails, depth).run(program, None, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), tails


def gamma_quantile(shape: Array, normals: Any) -> Array:
    """Wilson and Hilferty's quantile, or near zero the first term of the series."""
    cube = shape * (1 - 1 / (9 * shape) + normals / (3 * jnp.sqrt(shape))) ** 3
    log_tail = special.log_ndtr(-abs(jnp.asarray(normals)))
    return jnp.maximum(cube, jnp.exp((log_tail + special.gammaln(shape + 1)) / shape))


class _Forcing(Rewriting):
    """Numbers the draws as it meets them."""

    enters_loops = False

    def __init__(self, pick: Array, depth: Array) -> None:
        self.draws, self._index, self._upper, self._depth = 0, pick // 2, pick % 2 == 1, depth

    def bits(self, drawn: Array, carried: None, is_uniform: bool) -> tuple[Array, None]:
        if not is_uniform:
            return drawn, None
        dtype = drawn.dtype
        places = jnp.iinfo(dtype).bits - self._depth
        low = jnp.where(places < 0, 0, jnp.ones((), dtype) << jnp.maximum(places, 0).astype(dtype))
        return self._replaced(drawn, jnp.where(self._upper, ~(jnp.maximum(low, 1) - 1), low)), None

    def gamma(self, drawn: Array, shape: Array, carried: None) -> tuple[Array, None]:
        normal = jnp.where(self._upper, -1, 1) * special.ndtri(jnp.exp2(-self._depth))
        return self._replaced(drawn, jnp.log(gamma_quantile(shape, normal))), None

    def _replaced(self, drawn: Array, extreme: Array) -> Array:
        numbers = self.draws + jnp.arange(drawn.size).reshape(drawn.shape)
        self.draws += drawn.size
        chosen = (numbers == self._index) & (self._depth > 0)
        return jnp.where(chosen, extreme.astype(drawn.dtype), drawn)
