"""Exceptions that a user's JAX code raises from a callback, as Equinox and Diffrax do.

JAX logs such an exception, and raises another with the text of several tracebacks. The log's
record is the only place where the exception itself survives.
"""

import contextlib
import logging
import re
import threading
from collections.abc import Iterator

import jax

_LOCK = threading.Lock()
_LOGGERS = [logging.getLogger(call.__module__) for call in (jax.pure_callback, jax.debug.print)]
# What has been logged during each run that is under way, with the thread that logged it.
_RUNS: dict[object, list[tuple[int | None, BaseException]]] = {}


def _intercept(record: logging.LogRecord) -> bool:
    """One filter serves all runs, since the first to drop a record hides it from the others."""
    if not (record.exc_info and (error := record.exc_info[1]) is not None):
        return True
    with _LOCK:
        for raised in _RUNS.values():
            raised.append((record.thread, error))
        return not _RUNS


@contextlib.contextmanager
def as_themselves() -> Iterator[None]:
    """Raise what a callback raised, in place of JAX's report of it."""
    with _LOCK:
        raised = _RUNS[run := object()] = []
        for logger in _LOGGERS:
            logger.addFilter(_intercept)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as report:
        # A run on another thread may have failed at the same time.
        for _, error in sorted(raised, key=lambda pair: pair[0] != threading.get_ident()):
            last_words = f"{type(error).__name__}: {error}".rstrip(": \n")
            if re.search(rf"{re.escape(last_words)}:?\s*$", str(report), re.MULTILINE):
                raise error from None
        raise
    finally:
        with _LOCK:
            del _RUNS[run]
            for logger in () if _RUNS else _LOGGERS:
                logger.removeFilter(_intercept)
