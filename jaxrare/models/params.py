"""A user's data as arguments of a compiled program, with whatever is not data compiled in."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A leaf that JAX does not trace."""

    value: Any


def packed(params: Any) -> Any:
    """A pytree of arrays only. Functions are fixed, and so are an Equinox module's settings."""

    def pack(leaf: Any, in_module: bool = False) -> Any:
        if _is_module(leaf):
            return jax.tree.map(lambda inner: pack(inner, True), leaf)
        if callable(leaf) or (in_module and isinstance(leaf, int | str)):
            return _Fixed(leaf)
        # JAX may remember an array itself as it once rounded it.
        leaf = leaf.copy() if isinstance(leaf, np.ndarray) else leaf
        # Naming the dtype makes 1.0 and np.float32(1) the same kind of argument.
        return jnp.asarray(leaf, jnp.asarray(leaf).dtype)

    try:
        return jax.tree.map(pack, params, is_leaf=_is_module)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"params must be a pytree of numbers and arrays, or an Equinox module; got {params!r}."
        ) from error


def as_arguments(params: Any) -> tuple[Any, ...]:
    """What a user's function takes after its other arguments."""
    return () if params is None else (params,)


def with_static_leaves(data: Any) -> Any:
    """Like ``packed``, where every leaf that is no array is fixed."""
    return jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else _Fixed(leaf), data)


def copied(tree: Any) -> Any:
    """With containers and NumPy arrays of its own, which the caller cannot change."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def unpacked(params: Any) -> Any:
    """The inverse of ``packed``."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, _Fixed) else leaf,
        params,
        is_leaf=lambda node: isinstance(node, _Fixed),
    )


def _is_module(node: Any) -> bool:
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)
