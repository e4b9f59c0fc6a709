"""Scores that JAX cannot trace: NumPy code, subprocesses, anything callable from Python."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives.pytrees import take


class External:
    """A score that runs on the host. Make one with ``external``."""

    def __init__(
        self, function: Callable[..., Any], batched: bool, executor: Executor | None, chunk: int
    ) -> None:
        self.function, self.batched, self.executor, self.chunk = function, batched, executor, chunk
        # An exception cannot cross compiled code, so it waits here for the end of the chunk.
        self.error: BaseException | None = None

    def evaluate(
        self, variables: Any, active: Array, params: tuple[Any, ...]
    ) -> tuple[Array, Array]:
        """Score the active lanes, and say whether the function raised."""
        scores = jax.ShapeDtypeStruct(active.shape, jnp.result_type(float))
        shapes = scores, jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(
            functools.partial(self._on_host, scores.dtype),
            shapes,
            variables,
            active,
            params,
            vmap_method="sequential",
        )

    def _on_host(self, dtype: Any, *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
        variables, active, params = jax.tree.map(_widen, arguments)
        scores, rows = np.full(active.shape, np.nan, dtype), np.flatnonzero(active)
        if self.batched:
            size = max(len(rows), 1) if self.executor is None else self.chunk
            groups: Any = [rows[start : start + size] for start in range(0, len(rows), size)]
        else:
            groups = rows
        call = functools.partial(_call, self.function, params)
        try:
            samples = (take(variables, group) for group in groups)
            results = (map if self.executor is None else self.executor.map)(call, samples)
            for group, result in zip(groups, results, strict=True):
                with np.errstate(over="ignore"):
                    scores[group] = _checked(result, np.shape(group))
        except BaseException as error:
            self.error = error
            return scores, np.bool_(True)  # type: ignore[return-value]
        return scores, np.bool_(False)  # type: ignore[return-value]


def external(
    function: Callable[..., Any],
    *,
    batched: bool = False,
    executor: Executor | None = None,
    chunk: int = 64,
) -> External:
    """Wrap a score that JAX cannot trace, for use in a ``Model``.

    It gets float64 NumPy values, and is never called for a masked lane.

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
    if not isinstance(chunk, int) or chunk < 1:
        raise ValueError(f"chunk must be a whole number of at least 1; got {chunk!r}.")
    return External(function, batched, executor, chunk)


def _call(function: Callable[..., Any], params: tuple[Any, ...], sample: Any) -> Any:
    return function(sample, *params)


def _widen(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def _checked(result: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(result)
    if array.shape != shape or array.dtype.kind not in "biuf":
        wanted = f"one real number for each of the {shape[0]} samples" if shape else "a real scalar"
        got = f"shape {array.shape}" if array.dtype.kind in "biuf" else repr(result)
        raise ValueError(f"The external score must return {wanted}; got {got}.")
    return array
