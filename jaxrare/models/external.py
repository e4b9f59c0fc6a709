"""Scores that JAX cannot trace: NumPy code, subprocesses, anything callable from Python."""

import contextlib
import functools
import numbers
import os
import threading
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.call_log import CallLog, columns_of
from jaxrare.models.params import unpacked
from jaxrare.primitives.host_call import host_call
from jaxrare.primitives.pytrees import pytree, static, take
from jaxrare.primitives.watch import WATCH

# Programs take a function's place in this list as data, so all outside scores share them. A
# program that the user has compiled may hold that number for good.
_MADE: list["External"] = []
_LOCK = threading.Lock()
_POLL_SECONDS = 0.2
# What a call gives in place of an exception that may be ignored. It is not logged.
_RAISED = Ellipsis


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
        self.log, self.watcher = log, cast(Callable[[], None] | None, None)
        self.function, self.batched, self.executor, self.chunk = function, batched, executor, chunk
        # An exception cannot cross compiled code, so it waits here for the end of the chunk.
        self.error: BaseException | None = None
        self._error_period: int | None = None
        self._twins: dict[int, External] = {threading.get_ident(): self}
        with _LOCK:
            self.handle = _Handle(np.int32(len(_MADE)))
            _MADE.append(self)

    @staticmethod
    def of(handle: Any) -> "External":
        """The score that a handle stands for."""
        return _MADE[int(handle.number)]

    def for_this_thread(self) -> "External":
        """The same score, with a place for an exception that no other thread's run will find."""
        if (thread := threading.get_ident()) not in self._twins:
            twin = self._twins[thread] = External(
                self.function, self.batched, self.executor, self.chunk, self.log
            )
            twin._twins = self._twins
        return self._twins[thread]

    def __reduce__(self) -> tuple[Any, ...]:
        settings: dict[str, Any] = {"batched": self.batched, "executor": self.executor}
        settings |= {"chunk": self.chunk, "log": self.log.path if self.log else None}
        return functools.partial(external, **settings), (self.function,)

    def _on_host(self, dtype: Any, lenient: bool, variables: Any, active: Any, params: Any) -> Any:
        scores, group = np.full(active.shape, np.nan, dtype), None
        if WATCH.period not in (None, self._error_period):
            self.error = None  # It was left by a run under jit, or by one that was interrupted.
        try:
            self._check_wanted()
            wanted, params = np.flatnonzero(active), unpacked(params)
            if self.log is not None and len(wanted):
                names, rows = columns_of(variables, params)
                known = self.log.find(names, rows[wanted])
                missing = np.array([score is None for score in known])
                scores[wanted[~missing]] = [score for score in known if score is not None]
                wanted = wanted[missing]
            call = functools.partial(_call, self.function, params)
            if lenient:
                call = functools.partial(_call_leniently, call)
            # Closing the results cancels the tasks that an executor has not begun.
            with contextlib.closing(
                self._results(call, variables, self._groups(wanted))
            ) as results:
                for group, fetch in results:
                    if (result := fetch()) is not _RAISED:
                        result = _checked(result, np.shape(group))
                        with np.errstate(over="ignore"):
                            scores[group] = result
                        if self.log is not None:
                            self.log.append(
                                names, np.atleast_2d(rows[group]), np.atleast_1d(result)
                            )
                    for _ in range(np.size(group) * (self.watcher is not None)):
                        self.watcher()  # type: ignore[misc]
                    if self.log is None or not hasattr(self.executor, "submit"):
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
        self, call: Callable[[Any], Any], variables: Any, groups: Any
    ) -> Generator[tuple[Any, Callable[[], Any]], None, None]:
        """Each group of rows, and a function that gives its result or raises its exception."""
        samples = (take(variables, group) for group in groups)
        if self.log is None or not hasattr(self.executor, "submit"):
            results = (map if self.executor is None else self.executor.map)(call, samples)
            try:
                yield from ((group, functools.partial(next, results)) for group in groups)
            finally:
                getattr(results, "close", int)()
            return
        # A log takes each call as it returns. A fault comes last, after the calls under way.
        tasks = {self.executor.submit(call, x): g for x, g in zip(samples, groups, strict=True)}  # type: ignore[union-attr]
        failed, waiting = [], set(tasks)
        try:
            while waiting:
                done, waiting = wait(waiting, _POLL_SECONDS, FIRST_COMPLETED)
                failed += [task for task in done if task.exception() is not None]
                yield from ((tasks[task], task.result) for task in done if task not in failed)
                if failed or WATCH.interrupted:
                    waiting = {task for task in waiting if not task.cancel()}
            self._check_wanted()
            yield from ((tasks[task], task.result) for task in failed)
        finally:
            for task in waiting:
                task.cancel()


@pytree
class _Handle:
    number: Any
    # A program that calls back into Python is of no use to another process.
    caller: Any = static(default=host_call)

    def __reduce__(self) -> tuple[Any, ...]:
        """The number means nothing to another process."""
        return getattr, (External.of(self), "handle")


def evaluate(
    handle: Any, variables: Any, active: Array, params: tuple[Any, ...], lenient: bool
) -> tuple[Array, Array]:
    """Score the active lanes, and say whether the function raised.

    If ``lenient``, a call that raises gives NaN instead.
    """
    leaves, structure = jax.tree.flatten((handle, variables, active, params))
    kinds, real = [leaf.dtype for leaf in leaves], jnp.result_type(float)

    def on_host(*words: Any) -> tuple[np.ndarray, np.ndarray]:
        handle, *arguments = jax.tree.unflatten(structure, map(_from_words, words, kinds))
        with jax.enable_x64(real.itemsize == 8):
            scores, raised = External.of(handle)._on_host(real, lenient, *arguments)
        return scores.view(np.uint32), raised

    shapes = (
        jax.ShapeDtypeStruct((len(active) * real.itemsize // 4,), np.uint32),
        jax.ShapeDtypeStruct((), bool),
    )
    words, raised = host_call(on_host, shapes, *map(_as_words, leaves))
    words = words.reshape(len(active), 2) if real.itemsize == 8 else words
    return jax.lax.bitcast_convert_type(words, real), raised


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
        function: Takes one sample and returns a number.
        batched: The function takes many samples along a first axis, and returns a score for each.
        executor: Spreads the calls over threads, processes or a cluster.
        chunk: The samples in each task, when ``batched`` is used with an executor.
        log: A CSV file that gets each call as it returns. No call in it is made again, and a
            surrogate learns from all of them.

    >>> import numpy as np, jaxrare as rare
    >>> model = rare.Model(rare.external(lambda u: np.sort(u)[:, 1], batched=True), inputs=2)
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


def _call(function: Callable[..., Any], params: tuple[Any, ...], sample: Any) -> Any:
    return function(sample, *params)


def _call_leniently(call: Callable[[Any], Any], sample: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return call(sample)
    except Exception:
        return _RAISED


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
