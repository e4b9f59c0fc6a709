"""What a run asks of the outside scores in its question, whichever model they are part of."""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol


class Caller(Protocol):
    """One question's use of an outside score.

    Attributes:
        repeats: The stored calls that it has made again. They count against the budget.
        is_cut: It has left out a call, since the time was up.
        error: What the score raised, if that ends the run.
    """

    repeats: int
    is_cut: bool
    error: BaseException | None

    def kept(self) -> Any:
        """What a checkpoint should hold of its calls."""

    def resume(self, kept: Any, path: Path) -> None:
        """Take that up, or raise if the score has changed since."""

    def resume_probed(self, inputs: list[Any], scores: Any, path: Path) -> None:
        """The same for format versions up to 3, which hold four ordinary calls."""

    def settle(self) -> None:
        """The calls so far are part of the run's state."""


class OutOfTime(Exception):
    """The time was up before the first draws were all scored, so the run has no state."""


_CALLERS: contextvars.ContextVar[Mapping[str, Caller] | None] = contextvars.ContextVar(
    "callers", default=None
)


@contextlib.contextmanager
def calling(by_role: Mapping[str, Caller]) -> Iterator[None]:
    """Mark a question."""
    token = _CALLERS.set(by_role)
    try:
        yield
    finally:
        _CALLERS.reset(token)


def callers() -> Mapping[str, Caller]:
    """Those of the present question, under the names of its arguments."""
    return _CALLERS.get() or {}


def repeats() -> int:
    """The calls that were spent on checking files."""
    return sum(caller.repeats for caller in callers().values())


def is_cut() -> bool:
    """Whether the last scores are incomplete for lack of time. Raises what a score has raised."""
    for caller in callers().values():
        if caller.error is not None:
            raise caller.error
    return any(caller.is_cut for caller in callers().values())
