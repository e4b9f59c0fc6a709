"""Exceptions that a user's JAX code raises from a callback, as Equinox and Diffrax do.

JAX logs such an exception, and raises another with the text of several tracebacks. The log's
record is the only place where the exception itself survives.
"""

import contextlib
import logging
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def as_themselves() -> Iterator[None]:
    """Raise what a callback raised, in place of JAX's report of it."""
    raised: list[BaseException] = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.exc_info and (error := record.exc_info[1]) is not None:
            raised.append(error)
        return not record.exc_info

    loggers = [logging.getLogger(call.__module__) for call in (jax.pure_callback, jax.debug.print)]
    for logger in loggers:
        logger.addFilter(intercept)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as report:
        # A run on another thread may have failed at the same time.
        for error in raised:
            if type(error).__name__ in str(report):
                raise error from None
        raise
    finally:
        for logger in loggers:
            logger.removeFilter(intercept)
