"""Formulas in float64, whatever the precision of the program around them.

A law in moles and litres multiplies numbers such as 1e-34 and 1e51 on the way to a rate of 100.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxrare.primitives.tangents import is_real

_DIGITS = 7
# What some dozens of operations in float64 lose.
_ROUNDING = 1e-14


def in_float64(function: Callable[[Any, Any], Any], state: Any, params: dict[str, Any]) -> Any:
    """``function(state, params)`` in float64, with the floats that it returns rounded once."""
    real = jnp.result_type(float)
    given = jax.tree.map(jnp.asarray, state), jnp.array([*params.values()], real)
    leaves, structure = jax.tree.flatten(given)

    def wide(*leaves: Any) -> Any:
        with jax.enable_x64():
            state, values = jax.tree.unflatten(structure, map(_widened, leaves))
            result = function(state, dict(zip(params, values, strict=True)))
            return jax.tree.map(lambda x: x.astype(real) if is_real(x) else x, result)

    def derivative(primals: Any, tangents: Any) -> Any:
        """A compiled function is differentiated later, when float64 is off again."""
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def along(moved: dict[int, Any]) -> Any:
            return wide(*(moved.get(i, leaf) for i, leaf in enumerate(primals)))

        return jax.jvp(along, ({i: primals[i] for i in moving},), (moving,))

    differentiable = jax.custom_jvp(wide)
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable(*leaves)


def as_seen(value: Any) -> np.ndarray:
    """What ``in_float64`` makes of a parameter, on the host."""
    narrow = np.asarray(value, jnp.result_type(float))
    return _decimal(np, narrow) if narrow.dtype == np.float32 else narrow


def is_representable(value: Any) -> bool:
    """Whether the program's floats hold a number without making it 0 or infinite."""
    size, floats = np.abs(np.asarray(value, float)), jnp.finfo(jnp.result_type(float))
    beyond = (size < float(floats.tiny)) | (size > float(floats.max))
    return not (beyond & (size > 0) & (size < np.inf)).any()


def snapped(xp: Any, value: Any, target: Any, size: Any) -> Any:
    """The value, or the target if only the rounding of numbers of that size parts the two.

    XLA divides by multiplying with a reciprocal, so that ``1 - N / 100`` would be negative at 100.
    """
    near = abs(value - target) < _ROUNDING * abs(size)
    return np.where(near, target, value) if xp is np else _corrected(near, target, value)


@jax.custom_jvp
def _corrected(near: Any, target: Any, value: Any) -> Any:
    return jnp.where(near, target, value)


_corrected.defjvp(lambda primals, tangents: (_corrected(*primals), tangents[2]))


def _widened(leaf: Any) -> Any:
    return _widened_float32(leaf) if leaf.dtype == np.float32 else leaf


@jax.custom_jvp
def _widened_float32(narrow: Any) -> Any:
    return _decimal(jnp, narrow)


_widened_float32.defjvps(lambda tangent, *_: tangent.astype(float))


def _decimal(xp: Any, narrow: Any) -> Any:
    """The decimal of seven digits that a float32 stands for, or else its own value.

    With 0.1 as 0.10000000149, the rate ``1 - 0.1 * 10`` would be negative.
    """
    exact = narrow.astype(float)
    scale = 10 ** (_DIGITS - 1 - xp.floor(xp.log10(abs(exact))))
    decimal = snapped(xp, xp.round(exact * scale) / scale, exact, exact)
    return xp.where(decimal.astype(np.float32) == narrow, decimal, exact)
