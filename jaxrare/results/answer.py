"""The last step of every question."""

import inspect
import warnings
from dataclasses import replace
from pathlib import Path

from jaxrare.primitives.counter import Counter
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status, UntrustedWarning


def deliver(estimate: Estimate) -> Estimate:
    """Return the estimate, with a warning at the user's call if it cannot be trusted."""
    status = estimate.status
    if isinstance(status, Status) and status is not Status.OK:
        package = str(Path(__file__).parents[1])
        frame, depth = inspect.currentframe(), 1
        while frame is not None and frame.f_code.co_filename.startswith(package):
            frame, depth = frame.f_back, depth + 1
        warnings.warn(
            f"{status}: {status.advice(estimate.question)}", UntrustedWarning, stacklevel=depth
        )
    return estimate


def charged(estimate: Estimate, spent: int) -> Estimate:
    """With the evaluations of a first run that was set aside."""
    total = Counter.of(estimate.evaluations + spent)
    return replace(estimate, _outcome=replace(estimate._outcome, evaluations=total))
