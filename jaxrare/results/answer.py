"""The last step of every question."""

import inspect
import warnings
from pathlib import Path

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
