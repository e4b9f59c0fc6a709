"""Make the calls of an outside score, in turn or through an executor, and lose none that ends."""

import dataclasses
import functools
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxrare.models.outputs import SEVERAL

_POLL_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class Skipped:
    """In place of a result: a crash that does not end the run, or with no cause, a lack of time."""

    cause: str | None = None


@dataclasses.dataclass(frozen=True)
class Task:
    """A score with its data, which another process can be sent.

    Attributes:
        deadline: No call begins after it. It is on the clock of ``time.time``, which hosts share.
        lenient: An exception is no more than an undefined score.
        read: Makes an array of a result, given the shape of its samples. By default it is a number.
    """

    function: Callable[..., Any]
    params: tuple[Any, ...]
    deadline: float
    lenient: bool
    read: Callable[[Any, tuple[int, ...]], Any] | None = None
    has_seeds: bool = False

    def __call__(self, job: tuple[Any, tuple[int, ...]]) -> np.ndarray | Skipped:
        (sample, shape), read = job, self.read or _checked
        if self.has_seeds:
            sample = jax.tree.map(_as_seed, sample)
        if time.time() > self.deadline:
            return Skipped()
        if not self.lenient:
            return read(self.function(sample, *self.params), shape)
        try:
            with np.errstate(all="ignore"):
                result = self.function(sample, *self.params)
        except Exception as error:
            return Skipped(repr(error))
        return read(result, shape)


def results(
    task: Task, jobs: Sequence[Any], executor: Any, is_lost: Callable[[], bool]
) -> Iterator[tuple[int, Callable[[], Any]]]:
    """Each job's number as it ends, and a function that gives its result or raises its exception.

    After an exception, or once the run ``is_lost``, no job begins. Those under way still end, and
    the exception comes after them.
    """
    if not hasattr(executor, "submit"):
        ends = (map if executor is None else executor.map)(task, jobs)
        try:
            for number in range(len(jobs)):
                if not is_lost():
                    yield number, functools.partial(next, ends)
        finally:
            getattr(ends, "close", int)()
        return
    ended, failed = queue.SimpleQueue[Any](), list[Any]()
    waiting = {executor.submit(task, job): number for number, job in enumerate(jobs)}
    try:
        for future in list(waiting):
            future.add_done_callback(ended.put)
        while waiting:
            if failed or is_lost():
                waiting = {future: n for future, n in waiting.items() if not future.cancel()}
            try:
                future = ended.get(timeout=_POLL_SECONDS * bool(waiting))
            except queue.Empty:
                continue
            if future in waiting:
                number = waiting.pop(future)
                if future.cancelled() or future.exception() is not None:
                    failed.append((number, future.result))
                else:
                    yield number, future.result
        yield from failed
    finally:
        for future in waiting:
            future.cancel()


def _as_seed(leaf: Any) -> Any:
    """A seed arrives unsigned, and Python's ``random`` takes no integer of NumPy's."""
    if leaf.dtype.kind != "u":
        return leaf
    return leaf.astype(np.int64) if leaf.ndim else int(leaf)


def _checked(result: Any, shape: tuple[int, ...]) -> np.ndarray:
    is_ragged = isinstance(result, list | tuple) and len({*map(np.shape, result)}) > 1
    array = np.asarray(result, object if is_ragged else None)
    if array.shape != shape or array.dtype.kind not in "biuf":
        wanted = f"one real number for each of the {shape[0]} samples" if shape else "a real scalar"
        got = f"shape {array.shape}" if array.dtype.kind in "biuf" else repr(result)
        several = f" {SEVERAL}" * (isinstance(result, dict) or array.ndim > len(shape) or is_ragged)
        raise ValueError(f"The external score must return {wanted}; got {got}.{several}")
    return array
