"""Pictures of an evidence run and of tuning."""

import numpy as np

from jaxrare.means.best_truncation import Tuned
from jaxrare.plot.axes import Axes, axes_or_new, labelled
from jaxrare.results.estimate import Estimate


def evidence_by_depth(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Where the evidence lies, against minus the log of the prior volume that is left."""
    if "log_volume" not in estimate.details:
        raise ValueError(f"This {estimate.question} has no dead points; evidence() gives them.")
    ax, depths = axes_or_new(ax), -estimate.details["log_volume"]
    ax.hist(depths, bins=120, weights=estimate.weights, density=True, alpha=0.7)
    depth = "depth, $-\\log$ of the prior volume"
    return labelled(ax, xlabel=depth, ylabel="share of the evidence per nat")


def tuning_trace(tuned: Tuned, *, ax: Axes | None = None) -> Axes:
    """Cost times variance at each step of the optimiser, and for the law that was chosen."""
    ax = axes_or_new(ax)
    ax.semilogx(np.arange(1, len(tuned.trace) + 1), tuned.trace, label="search")
    chosen = f"chosen, {tuned.walks} walks"
    ax.axhline(tuned.cost_variance, color="black", linestyle="--", linewidth=1, label=chosen)
    return labelled(ax, xlabel="optimiser step", ylabel="cost x variance")
