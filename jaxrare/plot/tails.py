"""Pictures of a probability: its tail curve and its samples."""

import itertools
import math
from typing import Any

import numpy as np

from jaxrare.plot.axes import Axes, axes_or_new, labelled
from jaxrare.plot.columns import column_name, named_columns
from jaxrare.results.estimate import Estimate
from jaxrare.results.intervals import critical_value

# Repeated MCMC states make tiny ties. A level counts as an atom if it holds this much of the tail.
_LEAST_ATOM = 0.05


def tail_curve(estimate: Estimate, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The probability beyond each level, with its confidence band and its atoms.

    A batch is drawn by ``sweep``.
    """
    if np.ndim(estimate.status):
        return sweep(estimate, level=level, ax=ax)
    curve = estimate.curve
    if curve is None:
        raise ValueError(
            f"This {estimate.question} has no tail curve. A probability of a single score has one."
        )
    ax = axes_or_new(ax)
    # Each level is visited twice, so that an atom is drawn as a drop.
    levels = np.repeat(curve.levels, 2)
    logs = np.stack([curve.log_at_or_beyond, curve.log_beyond], axis=1).ravel() / math.log(10)
    margin = critical_value(level, np.inf) * np.repeat(curve.relative_error, 2) / math.log(10)
    with np.errstate(invalid="ignore"):
        low, high = logs - margin, np.minimum(logs + margin, 0)
        atoms = curve.log_at_or_beyond - curve.log_beyond > _LEAST_ATOM
    # A formula's share of solutions can lie beyond float64. Its log is then drawn instead.
    fits = len(logs) and logs[np.isfinite(logs)].min(initial=0) > -300
    heights, low, high = (10**powers if fits else powers for powers in (logs, low, high))
    (line,) = ax.plot(levels, heights, label="estimate", marker="o" if len(levels) == 2 else "")
    colour = line.get_color()
    ax.fill_between(
        levels, low, high, color=colour, alpha=0.25, linewidth=0, label=f"{level:.0%} band"
    )
    if atoms.any():
        ax.plot(
            curve.levels[atoms], heights[::2][atoms], "o", color=colour, markersize=4, label="atom"
        )
    name = f"P[score {'<' if (levels[-1:] < levels[:1]).any() else '>'} level]"
    ax.set_yscale("log" if fits else "linear")
    return labelled(ax, xlabel="level", ylabel=name if fits else f"log10 {name}")


def sweep(
    estimate: Estimate, x: Any = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The rows of a batch with their intervals. Those that are not ``ok`` stand apart.

    Args:
        x: A number for each row. By default its threshold, its return period ``1 / tail``, or
            for a batch that ``vmap`` made, its place.
    """
    if np.ndim(estimate.status) != 1:
        raise ValueError(
            f"sweep needs an estimate with one axis of rows; got {np.ndim(estimate.status)} axes. "
            "Ask about an array of thresholds or tails, or pick one row of a nested batch."
        )
    details, name, axis = estimate.details, estimate.question.replace("_", " "), {"xlabel": ""}
    if x is None and "threshold" in details:
        x, axis = details["threshold"], {"xlabel": "threshold"}
    elif x is None and "tail" in details:
        x, name = 1 / np.asarray(details["tail"], float), "return level"
        axis = {"xlabel": "return period, 1 / tail", "xscale": "log"}
    elif x is None:
        x, axis = np.arange(len(estimate)), {"xlabel": "row"}
    if np.shape(x) != (len(estimate),):
        raise ValueError(f"x needs a number for each of {len(estimate)} rows; got {np.shape(x)}.")
    order = np.argsort(x)
    x, rows, ax = np.asarray(x)[order], estimate[order], axes_or_new(ax)
    (low, high), values, ok = rows.interval(level), rows.value, rows.ok
    is_positive = rows._log_ceiling is not None
    (line,) = ax.plot(x[ok], values[ok], "o-", markersize=4, label="estimate")
    ax.vlines(x[ok], low[ok], high[ok], color=line.get_color(), label=f"{level:.0%} interval")
    bounded = ~ok & is_positive & (values == 0)
    if (doubted := ~ok & ~bounded).any():
        ax.plot(x[doubted], values[doubted], "x", color="C3", label="not ok")
    if bounded.any():
        ax.plot(x[bounded], high[bounded], "v", color="C3", label="upper bound")
    return labelled(ax, **axis, ylabel=name, yscale="log" if is_positive else "linear")


def time_curve(estimate: Estimate, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The chance of a hit by each time, with its confidence band."""
    curve = estimate.time_curve
    if curve is None:
        raise ValueError(
            f"This {estimate.question} has no curve against time; hitting_probability() gives one "
            "if it has a horizon."
        )
    ax = axes_or_new(ax)
    (line,) = ax.plot(curve.levels, curve.probabilities, label="estimate")
    style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    ax.fill_between(curve.levels, *curve.band(level), **style, label=f"{level:.0%} band")
    return labelled(ax, xlabel="time", ylabel="P[hit by then]", yscale="log")


def samples(estimate: Estimate, x: Any = None, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """Samples of the event or posterior over two inputs, with those of earlier levels behind.

    Args:
        x, y: An input's name, such as ``"load"`` or ``"load[2]"``, or its position, with a
            dict's keys in sorted order. By default, the first two inputs that are not constant.
    """
    if np.ndim(estimate.status):
        raise ValueError("This estimate is a batch. Pick a row of it, as in estimate[0].")
    if estimate.samples is None or not np.any(estimate.weights):
        raise ValueError(f"This {estimate.question} has no samples. {estimate.status.message}")
    columns = named_columns(estimate.samples, 1)
    given = [column_name(columns, choice) for choice in (x, y) if choice is not None]
    others = sorted(columns, key=lambda name: (name in given, np.ptp(columns[name]) == 0))
    spare = itertools.cycle(others)
    first, second = (
        next(spare) if choice is None else column_name(columns, choice) for choice in (x, y)
    )
    ax = axes_or_new(ax)
    if "level_samples" in estimate.details:
        earlier = named_columns(estimate.details["level_samples"], 2)
        points = earlier[first], earlier[second]
        ax.scatter(*points, s=6, color="0.75", linewidths=0, label="on the way there")
    # Even steps through the cumulative weights give equally weighted points.
    shown = min(len(estimate.weights), 2000)
    rows = np.searchsorted(np.cumsum(estimate.weights), (np.arange(shown) + 0.5) / shown)
    label = "posterior" if estimate.question == "evidence" else "event"
    ax.scatter(
        columns[first][rows], columns[second][rows], s=7, alpha=0.5, linewidths=0, label=label
    )
    if "design_points" in estimate.details:
        modes = named_columns(estimate.details["design_points"], 1)
        ax.plot(modes[first], modes[second], "k*", markersize=5, label="design point")
    ax.set(xlabel=first, ylabel=second)
    ax.legend(markerscale=2)
    return ax
