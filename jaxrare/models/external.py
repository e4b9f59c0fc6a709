"""Scores that JAX cannot trace: NumPy code, subprocesses, anything callable from Python."""

import functools
import itertools
import math
import numbers
import os
import weakref
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.call_log import CallLog
from jaxrare.models.caller import Batch, Caller
from jaxrare.models.params import unpacked
from jaxrare.primitives.host_call import host_call
from jaxrare.primitives.pytrees import is_traced

# Programs take a caller's number as data, so all outside scores share them.
_CALLERS = weakref.WeakValueDictionary[int, Caller]()
_NUMBERS = itertools.count()


class External:
    """A score that runs on the host. Make one with ``external``."""

    def __init__(
        self,
        function: Callable[..., Any],
        batched: bool,
        executor: Executor | None,
        chunk: int,
        log: CallLog | None = None,
    ) -> None:
        self.function, self.batched, self.executor, self.chunk = function, batched, executor, chunk
        self.log = log

    def __reduce__(self) -> tuple[Any, ...]:
        settings: dict[str, Any] = {"batched": self.batched, "executor": self.executor}
        settings |= {"chunk": self.chunk, "log": self.log.path if self.log else None}
        return functools.partial(external, **settings), (self.function,)


@jax.tree_util.register_pytree_node_class
class Handle:
    """A caller as a model holds it. Only its number reaches a program, which keeps nothing alive.

    Attributes:
        caller: ``None`` while the number is traced.
    """

    def __init__(self, number: Any, caller: Caller | None) -> None:
        self.number, self.caller = number, caller

    @classmethod
    def of(cls, score: External, **question: Any) -> "Handle":
        """That of a new caller."""
        caller = _CALLERS[number := next(_NUMBERS)] = Caller(score, **question)
        return cls(np.int32(number), caller)

    def held_by_program(self) -> "Handle":
        """Under ``jit``, the same with a number that the user's program fetches from the caller.

        So the caller lives as long as that program does.
        """
        shape = jax.ShapeDtypeStruct((), np.int32)
        return Handle(host_call(lambda _: [self.number], [shape], jnp.zeros(()))[0], self.caller)

    def tree_flatten(self) -> tuple[tuple[Any], Any]:
        """Only the number is a leaf."""
        return (self.number,), None

    @classmethod
    def tree_unflatten(cls, _: Any, leaves: tuple[Any]) -> "Handle":
        """The inverse of ``tree_flatten``."""
        (number,) = leaves
        known = isinstance(number, np.generic | np.ndarray | jax.Array) and not is_traced(number)
        return cls(number, _CALLERS.get(number.item()) if known and not number.ndim else None)

    def __reduce__(self) -> tuple[Any, ...]:
        """The number means nothing to another process."""
        assert self.caller is not None
        return Handle.of, (self.caller.settings,)


def evaluate(
    handle: Handle,
    variables: Any,
    active: Array,
    params: tuple[Any, ...],
    shape: tuple[int, ...],
    lenient: bool,
    nan_ends: bool,
) -> tuple[Array, Array]:
    """Score the active lanes, each in that ``shape``, and say whether the batch was given up."""
    leaves, structure = jax.tree.flatten((handle.number, variables, active, params))
    kinds, real = [leaf.dtype for leaf in leaves], jnp.result_type(float)
    # A number that is compiled in must keep its caller alive.
    held = None if is_traced(handle) else handle.caller

    def on_host(*words: Any) -> tuple[np.ndarray, np.ndarray]:
        number, variables, active, params = jax.tree.unflatten(
            structure, map(_from_words, words, kinds)
        )
        batch = Batch(variables, active, unpacked(params), shape, lenient, nan_ends)
        with jax.enable_x64(real.itemsize == 8):
            scores, lost = (held or _CALLERS[int(number)]).scores(batch)
        with np.errstate(over="ignore"):
            return scores.astype(real).ravel().view(np.uint32), np.array(lost)

    shapes = (
        jax.ShapeDtypeStruct((len(active) * math.prod(shape) * real.itemsize // 4,), np.uint32),
        jax.ShapeDtypeStruct((), bool),
    )
    words, lost = host_call(on_host, shapes, *map(_as_words, leaves))
    words = words.reshape(len(active), *shape, *[2] * (real.itemsize == 8))
    return jax.lax.bitcast_convert_type(words, real), lost


def external(
    function: Callable[..., Any],
    *,
    batched: bool = False,
    executor: Executor | None = None,
    chunk: int = 64,
    log: str | os.PathLike[str] | None = None,
) -> External:
    """Wrap a score that JAX cannot trace, for use in a ``Model``.

    It gets float64 and int64 NumPy values, and is never called for a masked lane.

    Args:
        function: Takes one sample and returns a number, or a dict or an array of limit states.
        batched: The function takes many samples along a first axis, and returns a score for each.
        executor: Spreads the calls over threads, processes or a cluster.
        chunk: The samples in each task, when ``batched`` is used with an executor.
        log: A CSV file that gets each call as it returns. One call in it is made again, to see
            that the function is the same. A surrogate learns from all of them.

    >>> import numpy as np, jaxrare as rare
    >>> model = rare.Model(rare.external(lambda u: np.logaddexp(*u.T), batched=True), inputs=2)
    >>> rare.probability(0, model, above=2.0, max_evaluations=200).ok
    True
    """
    if not callable(function):
        raise TypeError(f"external needs a function; got {function!r}.")
    if executor is not None and not hasattr(executor, "map"):
        raise TypeError(f"executor must be a concurrent.futures.Executor; got {executor!r}.")
    if not isinstance(chunk, numbers.Integral) or chunk < 1:
        raise ValueError(f"chunk must be a whole number of at least 1; got {chunk!r}.")
    if not isinstance(log, str | os.PathLike | None):
        raise TypeError(f"log must be a file name; got {log!r}.")
    return External(function, batched, executor, chunk, None if log is None else CallLog(log))


def _as_words(leaf: Array) -> Array:
    """A callback's thread does not see ``jax.enable_x64``, and would cut 64 bits to 32."""
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32) if _is_wide(leaf.dtype) else leaf


def _from_words(words: Any, kind: np.dtype) -> np.ndarray:
    """A copy that the function may keep, in 64 bits."""
    array = np.asarray(words)
    array = np.ascontiguousarray(array).view(kind)[..., 0] if _is_wide(kind) else array
    return array.astype({"f": np.float64, "i": np.int64, "u": np.uint64}.get(kind.kind, kind))


def _is_wide(kind: np.dtype) -> bool:
    return kind.itemsize == 8 and kind.kind in "fiu"
