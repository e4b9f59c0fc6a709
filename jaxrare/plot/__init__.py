"""Pictures of estimates. Each function takes an optional ``ax`` and returns the ``Axes``."""

from jaxrare.plot.calls import calls
from jaxrare.plot.inputs import importance_factors, sensitivities, state_shares
from jaxrare.plot.means import corner, evidence_by_depth, tuning_trace
from jaxrare.plot.paths import (
    ancestry,
    committor,
    effective_sizes,
    learning,
    origins,
    reactive_paths,
    stage_probabilities,
)
from jaxrare.plot.tails import samples, sweep, tail_curve, time_curve
from jaxrare.plot.walks import counts, estimators

__all__ = [
    "ancestry",
    "calls",
    "committor",
    "corner",
    "counts",
    "effective_sizes",
    "estimators",
    "evidence_by_depth",
    "importance_factors",
    "learning",
    "origins",
    "reactive_paths",
    "samples",
    "sensitivities",
    "stage_probabilities",
    "state_shares",
    "sweep",
    "tail_curve",
    "time_curve",
    "tuning_trace",
]
