"""Pictures of an evidence run and of tuning."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrare.plot.axes import Axes, axes_or_new, labelled, square_grid
from jaxrare.plot.columns import column_name, named_columns
from jaxrare.results.estimate import Estimate
from jaxrare.truncations.best_truncation import Tuned

_CORNER_POINTS, _CORNER_INPUTS = 4000, 8


def evidence_by_depth(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Where the evidence lies, against minus the log of the prior volume that is left."""
    if "log_volume" not in estimate.details:
        raise ValueError(f"This {estimate.question} has no dead points; evidence() gives them.")
    ax, depths = axes_or_new(ax), -estimate.details["log_volume"]
    ax.hist(depths, bins=120, weights=estimate.weights, density=True, alpha=0.7)
    depth = "depth, $-\\log$ of the prior volume"
    return labelled(ax, xlabel=depth, ylabel="share of the evidence per nat")


def corner(estimate: Estimate, inputs: Sequence[Any] | None = None) -> Any:
    """The posterior of each input and of each pair, on a new figure. Returns its array of axes.

    Args:
        inputs: Names or positions, as for ``samples``. By default, the first eight that vary.
    """
    columns = named_columns(estimate.resample(0, _CORNER_POINTS))
    if inputs is None:
        inputs = [name for name in columns if np.ptp(columns[name]) > 0][:_CORNER_INPUTS]
    names = [column_name(columns, choice) for choice in inputs]
    if not names:
        raise ValueError("There is no input to draw.")
    grid = square_grid(len(names))
    for (row, column), ax in np.ndenumerate(grid):
        across, up = columns[names[column]], columns[names[row]]
        if row == column:
            ax.hist(across, bins=50, histtype="stepfilled", alpha=0.7)
            ax.set_yticks([])
        elif row > column:
            ax.scatter(across, up, s=2, alpha=0.25, linewidths=0)
            ax.set_ylabel(names[row])
        ax.set(xlabel=names[column], visible=row >= column)
        ax.label_outer()
    return grid


def tuning_trace(tuned: Tuned, *, ax: Axes | None = None) -> Axes:
    """Cost times variance at each step of the optimiser, and for the law that was chosen."""
    ax = axes_or_new(ax)
    ax.semilogx(np.arange(1, len(tuned.trace) + 1), tuned.trace, label="search")
    chosen = f"chosen, {tuned.walks} walks"
    ax.axhline(tuned.cost_variance, color="black", linestyle="--", linewidth=1, label=chosen)
    return labelled(ax, xlabel="optimiser step", ylabel="cost x variance")
