"""Frozen dataclasses as pytrees, and row operations on pytrees of arrays."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program rather than an argument to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can trace.

    With ``register_dataclass``, the structures of two classes with as many fields compare equal,
    and ``jit`` may run the program of one for the other. So the class is part of the static data.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]

    names, split = (*fixed, *moving), 1 + len(fixed)
    in_order = dict.fromkeys(field.name for field in fields)
    # The host flattens a state for every piece that it calls, so these two avoid Python's loops.
    read = operator.attrgetter("__class__", *names) if names else lambda _: (cls,)

    def flatten(node: T) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        values = read(node)
        return values[split:], values[:split]

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, data = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)), data

    def unflatten(data: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(in_order)
        vars(node).update(zip(names, (*data[1:], *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to an enclosing ``jit``, ``vmap`` or ``pmap``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_own(fixed: Any) -> bool:
    """Whether the static part of a pytree holds only plain values and classes of this package.

    Its ``repr`` then says all about it.
    """
    if isinstance(fixed, jax.tree_util.PyTreeDef):
        return is_own((fixed.node_data(), fixed.children()))  # type: ignore[attr-defined]
    if isinstance(fixed, tuple | list):
        return all(map(is_own, fixed))
    if isinstance(fixed, type):
        return fixed.__module__.partition(".")[0] in ("builtins", "jaxrare")
    if dataclasses.is_dataclass(fixed):
        return is_own([type(fixed), *vars(fixed).values()])
    return isinstance(fixed, bool | int | float | str | None)


def as_array(value: Any, dtype: Any) -> Any:
    """An array of the given type, which stays on the host unless it is traced."""
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def is_key(leaf: Any) -> bool:
    """Whether an array, or the shape of one, holds typed PRNG keys."""
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def raw(leaf: Array) -> Array:
    """The words of a key, and any other array as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def take(tree: T, rows: Any) -> T:
    """The given rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: T, rows: Array, values: T) -> T:
    """Overwrite rows of every leaf. A row index past the end writes nothing."""
    return jax.tree.map(lambda leaf, new: leaf.at[rows].set(new, mode="drop"), tree, values)


def with_leaves(tree: T, places: Sequence[int], values: Sequence[Any]) -> T:
    """The tree with other leaves at some places."""
    (leaves, structure), new = jax.tree.flatten(tree), dict(zip(places, values, strict=True))
    return jax.tree.unflatten(structure, [new.get(*pair) for pair in enumerate(leaves)])


def choose(mask: ArrayLike, chosen: T, otherwise: T) -> T:
    """``jnp.where`` on pytrees, with the mask lined up on the leading axes."""

    def on_leaf(first: Array, second: Array) -> Array:
        trailing = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(mask)
        return jnp.where(jnp.reshape(mask, jnp.shape(mask) + (1,) * trailing), first, second)

    return jax.tree.map(on_leaf, chosen, otherwise)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """Apply ``update`` if the condition holds.

    A loop of at most one turn updates large buffers in place, where ``lax.cond`` copies them.
    Under ``vmap`` it is skipped when no lane needs it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, state),
    )[1]
