"""Scores that JAX cannot trace: NumPy code, subprocesses, anything callable from Python."""

import contextlib
import functools
import numbers
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

from jaxrare.models.params import unpacked
from jaxrare.primitives.pytrees import take
from jaxrare.primitives.watch import WATCH


class External:
    """A score that runs on the host. Make one with ``external``."""

    def __init__(
        self, function: Callable[..., Any], batched: bool, executor: Executor | None, chunk: int
    ) -> None:
        self.function, self.batched, self.executor, self.chunk = function, batched, executor, chunk
        # An exception cannot cross compiled code, so it waits here for the end of the chunk.
        self.error: BaseException | None = None
        self._error_period: int | None = None

    def evaluate(
        self, variables: Any, active: Array, params: tuple[Any, ...], lenient: bool
    ) -> tuple[Array, Array]:
        """Score the active lanes, and say whether the function raised.

        If ``lenient``, a call that raises gives NaN instead.
        """
        leaves, structure = jax.tree.flatten((variables, active, params))
        kinds, real = [leaf.dtype for leaf in leaves], jnp.result_type(float)

        def on_host(*words: Any) -> tuple[np.ndarray, np.ndarray]:
            arguments = jax.tree.unflatten(structure, map(_from_words, words, kinds))
            with jax.enable_x64(real.itemsize == 8):
                scores, raised = self._on_host(real, lenient, *arguments)
            return scores.view(np.uint32), raised

        shapes = (
            jax.ShapeDtypeStruct((len(active) * real.itemsize // 4,), np.uint32),
            jax.ShapeDtypeStruct((), bool),
        )
        words, raised = _call_back(on_host, shapes, *map(_as_words, leaves))
        words = words.reshape(-1, 2) if real.itemsize == 8 else words
        return jax.lax.bitcast_convert_type(words, real), raised

    def _on_host(self, dtype: Any, lenient: bool, variables: Any, active: Any, params: Any) -> Any:
        scores, group = np.full(active.shape, np.nan, dtype), None
        if WATCH.period not in (None, self._error_period):
            self.error = None  # It was left by a run under jit, or by one that was interrupted.
        try:
            self._check_wanted()
            groups = self._groups(np.flatnonzero(active))
            samples = (take(variables, group) for group in groups)
            # Closing the results cancels the tasks that an executor has not begun.
            with contextlib.closing(self._results(samples, unpacked(params), lenient)) as results:
                for group in groups:
                    result = _checked(next(results), np.shape(group))
                    with np.errstate(over="ignore"):
                        scores[group] = result
                    self._check_wanted()
        except BaseException as error:
            if not self._failed:
                if group is not None and isinstance(error, Exception):
                    error.add_note(f"The external score was given {take(variables, group)!r}.")
                self._error_period, self.error = WATCH.period, error
            return scores, np.array(True)
        return scores, np.array(False)

    @property
    def _failed(self) -> bool:
        return self.error is not None and self._error_period == WATCH.period is not None

    def _check_wanted(self) -> None:
        """Stop if the run is already lost. The rest of its chunk could take a slow score hours."""
        if self._failed or WATCH.interrupted:
            raise KeyboardInterrupt

    def _groups(self, rows: np.ndarray) -> Any:
        """The rows of each call."""
        if not self.batched:
            return rows
        size = max(len(rows), 1) if self.executor is None else self.chunk
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _results(
        self, samples: Iterator[Any], params: Any, lenient: bool
    ) -> Generator[Any, None, None]:
        call = functools.partial(_call, self.function, params)
        if lenient:
            call = functools.partial(_call_leniently, call, self.batched)
        yield from (map if self.executor is None else self.executor.map)(call, samples)


def external(
    function: Callable[..., Any],
    *,
    batched: bool = False,
    executor: Executor | None = None,
    chunk: int = 64,
) -> External:
    """Wrap a score that JAX cannot trace, for use in a ``Model``.

    It gets float64 and int64 NumPy values, and is never called for a masked lane.

    Args:
        function: Takes one sample and returns a number.
        batched: The function takes many samples along a first axis, and returns a score for each.
        executor: Spreads the calls over threads, processes or a cluster.
        chunk: The samples in each task, when ``batched`` is used with an executor.

    >>> import numpy as np, jaxrare as rare
    >>> model = rare.Model(rare.external(lambda u: np.sort(u)[:, 1], batched=True), inputs=3)
    >>> rare.probability(0, model, above=2.0).ok
    True
    """
    if not callable(function):
        raise TypeError(f"external needs a function; got {function!r}.")
    if executor is not None and not hasattr(executor, "map"):
        raise TypeError(f"executor must be a concurrent.futures.Executor; got {executor!r}.")
    if not isinstance(chunk, numbers.Integral) or chunk < 1:
        raise ValueError(f"chunk must be a whole number of at least 1; got {chunk!r}.")
    return External(function, batched, executor, chunk)


def _call(function: Callable[..., Any], params: tuple[Any, ...], sample: Any) -> Any:
    return function(sample, *params)


def _call_leniently(call: Callable[[Any], Any], batched: bool, sample: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return call(sample)
    except Exception:
        return np.full(np.shape(jax.tree.leaves(sample)[0])[:batched], np.nan)


def _call_back(function: Callable[..., Any], shapes: Any, *arguments: Array) -> Any:
    """``jax.pure_callback``, except on a CPU.

    There it copies a large argument on a thread that may be busy running another device's
    callback, which waits for the same.
    """

    def fill(context: Any, outputs: Any, *buffers: Any) -> None:
        for output, result in zip(outputs, function(*buffers), strict=True):
            np.asarray(output)[...] = result

    return jax.lax.platform_dependent(
        *arguments,
        cpu=buffer_callback(fill, shapes, vmap_method="sequential"),
        default=functools.partial(jax.pure_callback, function, shapes, vmap_method="sequential"),
    )


def _as_words(leaf: Array) -> Array:
    """A callback's thread does not see ``jax.enable_x64``, and would cut 64 bits to 32."""
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32) if _is_wide(leaf.dtype) else leaf


def _from_words(words: Any, kind: np.dtype) -> np.ndarray:
    """A copy that the function may keep, in 64 bits."""
    array = np.asarray(words)
    array = np.ascontiguousarray(array).view(kind)[..., 0] if _is_wide(kind) else array
    return array.astype({"f": np.float64, "i": np.int64}.get(kind.kind, kind))


def _is_wide(kind: np.dtype) -> bool:
    return kind.itemsize == 8 and kind.kind in "fiu"


def _checked(result: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(result)
    if array.shape != shape or array.dtype.kind not in "biuf":
        wanted = f"one real number for each of the {shape[0]} samples" if shape else "a real scalar"
        got = f"shape {array.shape}" if array.dtype.kind in "biuf" else repr(result)
        raise ValueError(f"The external score must return {wanted}; got {got}.")
    return array
