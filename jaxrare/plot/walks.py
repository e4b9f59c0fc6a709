"""Pictures of the walks' counts and of estimators side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrare.plot.axes import Axes, axes_or_new, labelled


def counts(observed: Any, law: Any = None, *, ax: Axes | None = None) -> Axes:
    """A histogram of event counts, against their law from ``theory.count_law``."""
    ax, observed = axes_or_new(ax), np.ravel(observed)
    low, high = int(observed.min()), int(observed.max())
    width = (high - low) // 60 + 1
    edges = np.arange(low, high + width + 1, width) - 0.5
    name = None if law is None else "observed"
    ax.hist(observed, edges.tolist(), density=True, alpha=0.5, label=name)
    if law is not None:
        shown = np.arange(low, min(high + 1, len(law)))
        ax.plot(shown, np.asarray(law)[shown], color="black", linewidth=1.2, label="law")
    return labelled(ax, xlabel="events", ylabel="probability")


def estimators(
    values: Mapping[str, Any], truth: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """Box plots of repeated estimates by name, with whiskers out to the extremes."""
    ax = axes_or_new(ax)
    columns = [np.ravel(np.asarray(column, float)) for column in values.values()]
    ax.boxplot(columns, tick_labels=list(values), whis=(0, 100), showmeans=True)
    if truth is not None:
        ax.axhline(truth, color="black", linestyle="--", linewidth=1, label="truth")
    return labelled(ax, ylabel="estimate")
