"""The last step of every question."""

import contextlib
import inspect
import math
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status, UntrustedWarning


def deliver(estimate: Estimate, remedy: str = "") -> Estimate:
    """Return the estimate, with a warning at the user's call if it cannot be trusted."""
    status = estimate.status
    if isinstance(status, Status) and status is not Status.OK:
        warn(f"{status}: {status.advice(estimate.question)}{remedy}", UntrustedWarning)
    elif not is_traced(status) and np.any(status):
        faults = [
            f"{fault} in the rows {_listed(status == fault)} of {len(status)}: "
            f"{fault.advice(estimate.question)}"
            for fault in map(Status, np.unique(status[status > 0]))
        ]
        warn(" ".join(faults) + remedy, UntrustedWarning)
    return estimate


def _listed(mask: Any) -> str:
    return np.array2string(
        np.flatnonzero(mask), 10**4, separator=", ", formatter={"int": str}, threshold=32
    )


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the user's call."""
    # A derivative's warning passes through JAX.
    package = (
        str(Path(__file__).parents[1]),
        f"{Path(jax.__file__).parent}{os.sep}",
        contextlib.__file__,
    )
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def unanswered(question: str, status: int, spent: int = 0, log_ceiling: Any = 0.0) -> Estimate:
    """A run that knows nothing beyond the largest possible value, if there is one."""
    bound = math.inf if log_ceiling is None else log_ceiling
    outcome = Outcome(0.0, 0.0, 0.0, np.int32(status), Counter.of(spent), log_bound=bound)
    return Estimate(question, outcome, log_ceiling)


def charged(estimate: Estimate, spent: int) -> Estimate:
    """With the evaluations of a first run that was set aside."""
    total = Counter.of(estimate.evaluations + spent)
    return replace(estimate, _outcome=replace(estimate._outcome, evaluations=total))
