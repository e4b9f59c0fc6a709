"""What a system's failures say about each of its limit states."""

from typing import Any

import numpy as np

from jaxrare.models.log_columns import output_names
from jaxrare.models.systems import System
from jaxrare.results.estimate import Label


def shares(system: System, margins: Any, weights: Any, doubt: float = 0.0) -> dict[str, Any]:
    """The weighted share of the failures in which each has passed, and its error.

    The error is that of a binomial share, with one more sample on each side. Any state may hold
    the samples that do not fail again, by noise or by rounding, and the ``doubt`` of a surrogate.
    """
    total, weights = weights.sum(), weights * system.passed(system.joined(margins))
    with np.errstate(invalid="ignore"):
        doubt, weights = doubt + 1 - weights.sum() / total, weights / weights.sum()
    found, unit = weights @ system.passed(margins), weights @ weights
    drawn = (found + unit) / (1 + 2 * unit)
    errors = (drawn * (1 - drawn) * unit + doubt**2) ** 0.5 * system.series
    return {
        "state_shares": system.form.unflat(found.clip(max=1)),
        "state_share_errors": system.form.unflat(errors),
    }


def of_modes(system: System, margins: np.ndarray) -> dict[str, Any]:
    """The name of the state that each design point lies on. In parallel it may lie on several."""
    names = output_names(system.form.example)
    return {"mode_states": [Label(names[k]) for k in margins.argmax(1)]} if system.series else {}
