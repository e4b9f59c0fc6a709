"""A picture of where a surrogate has called the score."""

from typing import Any

import numpy as np

from jaxrare.plot.axes import Axes, axes_or_new, labelled
from jaxrare.plot.columns import column_name, named_columns
from jaxrare.results.estimate import Estimate


def calls(estimate: Estimate, x: Any = None, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """The calls, and points on the likely part of the learnt boundary, in two of the inputs.

    Args:
        x: The name or the position of an input, as is ``y``. With one input, ``y`` is the score.
            By default they are the two with the largest importance factors.
    """
    details = estimate.details
    if "calls" not in details:
        raise ValueError(
            f"This {estimate.question} has no calls to show. They come from method='surrogate'."
        )
    made, edge = named_columns(details["calls"]), named_columns(details["boundary"])
    alone, ax = len(made) == 1, axes_or_new(ax)
    made |= named_columns(details["call_scores"], unnamed="score") if alone else {}
    factors = named_columns(details.get("importance_factors", {}), batch_axes=0)
    ranked = sorted(made, key=lambda name: -np.sum(factors.get(name, 0)))
    chosen = [None if choice is None else column_name(made, choice) for choice in (x, y)]
    others = (name for name in ranked if name not in chosen)
    x, y = (name or next(others) for name in chosen)
    fails = np.asarray(details["call_in_event"])
    if not alone:
        ax.plot(edge[x], edge[y], ".", color="0.6", markersize=3, label="learnt boundary")
    ax.plot(made[x][~fails], made[y][~fails], "o", fillstyle="none", label="calls outside")
    ax.plot(made[x][fails], made[y][fails], "x", label="calls in the event")
    return labelled(ax, xlabel=x, ylabel=y)
