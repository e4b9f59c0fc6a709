"""Zeros to add to a result, whose derivatives say that it has none."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxrare.primitives.pytrees import is_key, is_traced


def is_real(leaf: Any) -> bool:
    """Whether a leaf is a float, or an array of floats."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return not is_key(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def held_constant(tree: Any) -> Any:
    """``stop_gradient`` on the traced leaves. Outside ``jit`` that makes them plain arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def zero_with(rule: Callable[[list[Any], list[Any]], Array], leaves: list[Any]) -> Array:
    """Zero, with the tangent ``rule(leaves, tangents)``. A constant leaf gets ``None``."""

    @jax.custom_jvp
    def zero(leaves: list[Any]) -> Array:
        return jnp.zeros(())

    @functools.partial(zero.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [None if isinstance(t, SymbolicZero) else t for t in tangents[0]]
        if all(tangent is None for tangent in moving):
            return zero(*primals), jnp.zeros(())
        return zero(*primals), rule(primals[0], moving)

    return zero(leaves)


def refused(tree: Any, message: str) -> Array | float:
    """Zero, which raises ``TypeError`` if anything in the tree is being differentiated."""

    def refuse(*_: Any) -> Array:
        raise TypeError(message)

    leaves = _traced_reals(tree)
    return zero_with(refuse, leaves) if leaves else 0.0


def undefined(tree: Any) -> Array:
    """Zero, with a derivative of NaN with respect to anything in the tree."""

    def rule(_: Any, tangents: list[Any]) -> Array:
        return jnp.nan * jnp.array([t.sum().astype(float) for t in tangents if t is not None]).sum()

    return zero_with(rule, _traced_reals(tree))


def _traced_reals(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf) and is_real(leaf)]
