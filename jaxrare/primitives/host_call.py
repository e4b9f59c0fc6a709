"""Call a Python function from a compiled program, on NumPy arrays.

``jax.pure_callback`` first puts its arguments on a CPU device. That fails where JAX has only a GPU,
and on a CPU it may wait for a thread that is itself waiting in another device's callback.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array

host_call_p = core.Primitive("host_call")
host_call_p.multiple_results = True


def host_call(
    function: Callable[..., Sequence[Any]], shapes: Sequence[Any], *arguments: Array
) -> list[Array]:
    """The arrays that ``function`` returns, of the given shapes. It must copy what it keeps."""
    return host_call_p.bind(*arguments, function=function, shapes=tuple(shapes))


def _in_turn(values: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    rows = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(values, axes, strict=True)]
    size = next(len(row) for row, axis in zip(rows, axes, strict=True) if axis is not None)

    def one(index: Array) -> Any:
        own = (x if axis is None else x[index] for x, axis in zip(rows, axes, strict=True))
        return host_call_p.bind(*own, **params)

    results = jax.lax.map(one, jnp.arange(size))
    return results, [0] * len(results)


def _lower(context: Any, *operands: Any, function: Any, shapes: Any) -> Any:
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, function, None, operands, *types, has_side_effect=False, returns_token=False
    )[0]


def _on_tpu(*values: Any, function: Any, shapes: Any) -> Any:
    """A TPU's messages to its host need the annotations that JAX's own callback gives them."""
    return jax.pure_callback(function, shapes, *values)


host_call_p.def_abstract_eval(
    lambda *_, function, shapes: [jax.core.ShapedArray(x.shape, x.dtype) for x in shapes]
)
host_call_p.def_impl(
    lambda *x, **params: jax.jit(functools.partial(host_call_p.bind, **params))(*x)
)
batching.primitive_batchers[host_call_p] = _in_turn
mlir.register_lowering(host_call_p, _lower)
mlir.register_lowering(host_call_p, mlir.lower_fun(_on_tpu), "tpu", cacheable=False)
