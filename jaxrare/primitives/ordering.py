"""Neighbouring floats and order statistics, exact in the presence of ties."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrare.primitives.masks import sums
from jaxrare.primitives.platforms import by_platform


def successor(value: ArrayLike) -> Array:
    """The least score above ``value``, so that ``x > value`` is ``x >= successor(value)``.

    Subnormal numbers are skipped, since devices flush them to zero. Past +inf comes NaN,
    which no score reaches.
    """
    value = jnp.asarray(value)
    tiny = jnp.finfo(value.dtype).tiny
    following = _from_ordinal(_to_ordinal(value) + 1, value.dtype)
    return jnp.where(jnp.abs(value) < tiny, tiny, jnp.where(value == -tiny, 0, following))


def kth_lowest(scores: Float[Array, " walks"], k: int) -> Float[Array, ""]:
    """The ``k``-th lowest score, counting from one."""
    if k == 1:
        return scores.min()
    return by_platform(lambda: _bisect(scores, k), lambda: jnp.sort(scores)[k - 1])


def _bisect(scores: Array, k: int) -> Array:
    """Quarter a range of bit patterns: on a CPU, 16 passes cost far less than one sort."""
    ordinals = _to_ordinal(scores)

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = _midpoint(low, high)
        cuts = jnp.stack([_midpoint(low, middle), middle, _midpoint(middle, high)])
        below = jnp.stack(sums(*(ordinals <= cut for cut in cuts)))
        starts = jnp.where(below > k, low, jnp.where(below == k, cuts, cuts + 1))
        return starts.max(), jnp.where(below >= k, cuts, high).min()

    limit = jnp.iinfo(ordinals.dtype)
    everything = jnp.array(limit.min, ordinals.dtype), jnp.array(limit.max, ordinals.dtype)
    _, top = jax.lax.while_loop(lambda bracket: bracket[0] < bracket[1], narrow, everything)
    return jnp.where(ordinals <= top, scores, -jnp.inf).max()


def _midpoint(low: Array, high: Array) -> Array:
    return (low >> 1) + (high >> 1) + (low & high & 1)


def _to_ordinal(value: Array) -> Array:
    """Integers in the order of the floats."""
    return _reflect(jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}"))


def _from_ordinal(ordinal: Array, dtype: jnp.dtype) -> Array:
    return jax.lax.bitcast_convert_type(_reflect(ordinal), dtype)


def _reflect(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
