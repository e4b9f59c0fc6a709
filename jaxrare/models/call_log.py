"""A CSV file that keeps every call of an outside score. It only ever grows."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxrare.models import log_format
from jaxrare.models.log_columns import DIGEST, SCORE, is_param
from jaxrare.models.log_columns import columns_of as columns_of
from jaxrare.models.log_format import Call
from jaxrare.results.archive import check_writable
from jaxrare.results.status import StorageError

_LOCK_SECONDS = 600
Names = list[str] | None


class CallLog:
    """Any number of threads and processes may share it. It is read again when it has changed.

    A score is one number. If ``outputs`` are named, it is a row of them.

    Attributes:
        torn: The number of a half-written last line that was met, until someone has told of it.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        target = check_writable(path, "log")
        self.path, self._threads = Path(path).absolute(), threading.RLock()
        self._processes = filelock.FileLock(
            target.with_name(f".{target.name}.lock"), timeout=_LOCK_SECONDS
        )
        self.torn: int | None = None
        self._state: Any = None
        self._calls: list[Call] = []
        self._known: dict[tuple[float, ...], tuple[float, ...]] = {}

    def find(self, names: list[str], rows: np.ndarray, outputs: Names = None) -> list[Any]:
        """The latest score of each row that has been called already, and else ``None``."""
        with self._current(names, outputs):
            found = [self._known.get(tuple(row)) for row in rows.tolist()]
        return found if outputs else [scores and scores[0] for scores in found]

    def table(
        self, names: list[str], like: np.ndarray, outputs: Names = None
    ) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The inputs, scores and tags of the rows that have the same params as ``like``.

        A NaN is left out if the same call has since given a number.
        """
        with self._current(names, outputs):
            calls = [
                c for c in self._calls if not _has_nan(c.scores) or _has_nan(self._known[c.row])
            ]
        is_input = np.array([not is_param(name) for name in names])
        numbers = np.array([call.row for call in calls]).reshape(-1, len(names))
        slack = np.where(np.array(names) == DIGEST, 0, 1e-6) * abs(like)
        with np.errstate(invalid="ignore"):
            same = ((numbers == like) | (abs(numbers - like) <= slack))[:, ~is_input].all(1)
        kept = [call for call, wanted in zip(calls, same, strict=True) if wanted]
        scores = np.array([call.scores for call in kept]).reshape(
            (-1, len(outputs)) if outputs else -1
        )
        return numbers[same][:, is_input], scores, [call.tag for call in kept]

    def append(
        self, names: list[str], rows: np.ndarray, scores: Any, tag: str = "-", outputs: Names = None
    ) -> None:
        """Add calls, so that they outlast this process however it ends.

        The ``tag`` tells a question's own rows from earlier ones.
        """
        pairs = zip(
            rows.tolist(), np.asarray(scores, float).reshape(len(rows), -1).tolist(), strict=True
        )
        calls = [Call(tuple(row), tuple(own), tag) for row, own in pairs]
        with self._current(names, outputs) as columns:
            self._state = None
            with self.path.open("ab") as file:
                file.write(self._layout.text_of(columns, calls))
            self._add(calls)
            self._state = self._state_now(columns)

    @contextlib.contextmanager
    def _current(self, names: list[str], outputs: Names) -> Iterator[list[str]]:
        """Hold the file, with its calls read. Gives the names of all columns of numbers."""
        outputs = outputs or [SCORE]
        with self._threads, self._processes:
            if (state := self._state_now([*names, *outputs])) != self._state:
                content = self.path.read_bytes() if self.path.exists() else b""
                try:
                    self._layout, calls = log_format.read(content, names, outputs)
                except ValueError as error:
                    raise StorageError(f"Cannot use the log {self.path}: {error}.") from None
                self._calls, self._known, self._state = [], {}, state
                self.torn = self._layout.torn
                self._add(calls)
            yield [*names, *outputs]

    def _state_now(self, names: list[str]) -> Any:
        status = self.path.stat() if self.path.exists() else None
        return names, status and (status.st_ino, status.st_size, status.st_mtime_ns)

    def _add(self, calls: list[Call]) -> None:
        self._calls += calls
        self._known.update((call.row, call.scores) for call in calls)


def _has_nan(scores: tuple[float, ...]) -> bool:
    return any(map(math.isnan, scores))
