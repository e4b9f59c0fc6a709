"""The JAX settings that our programs are traced under, whatever the caller has set."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxrare.primitives.pytrees import is_key, is_traced, raw
from jaxrare.runtime.callback_errors import as_themselves

P = ParamSpec("P")
T = TypeVar("T")

# The package may first be imported inside a transform.
with jax.core.eval_context():
    _OUTSIDE_ALL_TRANSFORMS = get_opaque_trace_state()


def outside_transforms() -> bool:
    """Whether no ``jit``, ``vmap`` or other transform encloses the caller."""
    return get_opaque_trace_state() == _OUTSIDE_ALL_TRANSFORMS


def leaving_transforms(inputs: Any, held: bool) -> contextlib.AbstractContextManager[Any]:
    """Under a plain ``grad``, step outside it if the inputs have been ``held`` constant.

    The run then shares the compiled programs of an ordinary call.
    """
    # Under jit even a constant is traced.
    if not held or is_traced((inputs, jnp.zeros(()))):
        return contextlib.nullcontext()
    return jax.core.eval_context()


def own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function that traces or runs JAX code.

    The caller's precision stands. Checks meant for the caller's own code are lifted: our arrays
    broadcast, mix counts with floats, and use NaN and infinity as marks. A run lays out its own
    devices, so it leaves the caller's mesh.
    """

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with plain_settings(), as_themselves():
            arguments, options = _released((arguments, options), options.get("devices"))
            return function(*arguments, **options)

    return wrapped


@contextlib.contextmanager
def plain_settings() -> Iterator[None]:
    """The settings alone, for code that leaves its arguments where they are."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        # An accelerator's default rounds a float32 product to 2 or 3 digits, which moves a tail.
        jax.default_matmul_precision(
            jax.config.values["jax_default_matmul_precision"] or "highest"
        ),
        jax.set_mesh(None) if outside_transforms() else contextlib.nullcontext(),
    ):
        yield


def _released(tree: T, devices: Any) -> T:
    """Free arrays from their devices, unless they all sit on one and the run may stay there."""
    placed = [leaf for leaf in jax.tree.leaves(tree) if _is_placed(leaf)]
    homes = {device for leaf in placed for device in leaf.devices()}
    alone = len(homes) == 1 and not any(hasattr(leaf.sharding, "mesh") for leaf in placed)
    if not placed or (alone and devices is None):
        return tree
    return jax.tree.map(lambda leaf: _free_copy(leaf) if _is_placed(leaf) else leaf, tree)


def _is_placed(leaf: Any) -> bool:
    concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return concrete and leaf.committed and (leaf.is_fully_addressable or leaf.is_fully_replicated)


def _free_copy(leaf: Any) -> jax.Array:
    with jax.ensure_compile_time_eval():
        copy = jnp.asarray(np.asarray(raw(leaf)))
        return jax.random.wrap_key_data(copy, dtype=leaf.dtype) if is_key(leaf) else copy
