"""Pictures of reactive paths, of ancestry, and of the diagnostics of a steady-state estimate."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrare.plot.axes import Axes, axes_or_new, labelled
from jaxrare.plot.columns import named_columns
from jaxrare.results.estimate import Estimate

_BEST_STAGE_PROBABILITY = 0.2032


def reactive_paths(
    estimate: Estimate, *, plane: Callable[[Any], Any] | None = None, ax: Axes | None = None
) -> Axes:
    """The sample paths of ``hitting_probability``: the coordinate against time, with the levels.

    With ``plane(state) -> (x, y)``, they are drawn in that plane instead.
    """
    times = _detail(estimate, "times", "hitting_probability with samples above 0")
    ax, real = axes_or_new(ax), np.asarray(estimate.weights) > 0
    if plane is None:
        xs, ys = np.asarray(times), np.asarray(estimate.details["coordinates"])
        # A learnt coordinate has levels on a scale of its own.
        for level in () if estimate.details.get("learnt") else estimate.details["levels"]:
            ax.axhline(level, color="0.88", linewidth=0.6, zorder=0)
        ax.set(xlabel="step" if xs.dtype.kind == "i" else "time", ylabel="coordinate")
    else:
        xs, ys = _along_paths(lambda state: tuple(plane(state)), estimate.samples)
    ax.plot(xs[real].T, ys[real].T, linewidth=0.9, alpha=0.8)
    ax.plot(xs[real, -1], ys[real, -1], "k.")
    return ax


def committor(
    estimate: Estimate, *, plane: Callable[[Any], Any] | None = None, ax: Axes | None = None
) -> Axes:
    """The solved or learnt committor of ``hitting_probability``, on a log scale.

    It is drawn against a state of one number, or as a colour in ``plane(state) -> (x, y)``. By
    default that holds the first two numbers of the state that vary.
    """
    found = _detail(estimate, "committor", "a solved or learnt hitting_probability with no horizon")
    ax, values = axes_or_new(ax), np.asarray(found["values"])
    columns = named_columns(found["states"], unnamed="state")
    columns = {name: column for name, column in columns.items() if np.ptp(column)}
    if plane is not None:
        columns = dict(zip("xy", jax.vmap(plane)(found["states"]), strict=True))
    names, shown = [*columns][:2], values > 0
    points = [np.asarray(columns[name])[shown] for name in names]
    if len(names) == 1:
        ax.plot(points[0], values[shown], ".")
        return labelled(ax, xlabel=names[0], ylabel="committor", yscale="log")
    dots = ax.scatter(points[0], points[1], c=values[shown], s=12, norm="log")
    ax.figure.colorbar(dots, ax=ax, label="committor")
    return labelled(ax, xlabel=names[0], ylabel=names[1])


def ancestry(
    estimate: Estimate, *, coordinate: Callable[[Any], Any] | None = None, ax: Axes | None = None
) -> Axes:
    """The ancestral paths of ``path_expectation``. Shared pasts are darker.

    ``coordinate(state)`` is the number to draw, and is needed unless the state is one number.
    """
    paths = _detail(estimate, "paths", "path_expectation with paths above 0")
    heights = paths if coordinate is None else _along_paths(coordinate, paths)
    if getattr(heights, "ndim", None) != 2:
        raise ValueError("The state is not one number: pass coordinate=lambda state: ...")
    ax = axes_or_new(ax)
    ax.plot(np.transpose(heights), color="C0", linewidth=0.9, alpha=0.35)
    return labelled(ax, xlabel="step", ylabel="state" if coordinate is None else "coordinate")


def effective_sizes(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """The effective number of particles at each resampling of ``path_expectation``."""
    sizes, ax = _detail(estimate, "effective_sizes", "path_expectation"), axes_or_new(ax)
    ax.plot(sizes, marker=".")
    top = 1.05 * np.max(sizes) + 1
    return labelled(ax, xlabel="step", ylabel="effective sample size", ylim=(0, top))


def learning(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """The loss along each round of the fit of a learnt potential."""
    losses = _detail(estimate, "losses", "path_expectation with no log_potential")
    ax = axes_or_new(ax)
    for index, trace in enumerate(losses):
        ax.plot(trace, label=f"round {index + 1}")
    return labelled(ax, xlabel="iteration", ylabel="excess log variance")


def stage_probabilities(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """The share of paths that reached each level. In a steady state, about 0.2 is best."""
    shares = _detail(estimate, "stage_probabilities", "a steady-state or hitting probability")
    ax = axes_or_new(ax)
    (line,) = ax.plot(estimate.details["levels"], shares, marker="o")
    if estimate.question == "steady_state_probability":
        line.set_label("measured")
        ax.axhline(_BEST_STAGE_PROBABILITY, color="black", linestyle="--", label="best")
    return labelled(ax, xlabel="level", ylabel="stage probability", ylim=(0, 1))


def origins(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Quantiles of the origins of the highest cycles against those of all cycles.

    There is a line for each component of the state that varies, in its standard deviations. One
    that leaves the diagonal matters to the event, and belongs in the coordinate.
    """
    every = named_columns(_detail(estimate, "origins", "steady_state_probability"), unnamed="state")
    top, ax = named_columns(estimate.details["top_origins"], unnamed="state"), axes_or_new(ax)
    shares = np.linspace(0.05, 0.95, 19)
    for name, column in every.items():
        if len(column) and len(top[name]) and np.ptp(column) > 0:
            quantiles = [np.quantile(values, shares) for values in (column, top[name])]
            ax.plot(*(np.array(quantiles) - column.mean()) / column.std(), marker=".", label=name)
    ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=1, label="no dependence")
    return labelled(ax, xlabel="origins of all cycles", ylabel="origins of the highest cycles")


def _detail(estimate: Estimate, name: str, source: str) -> Any:
    if name not in estimate.details:
        raise ValueError(
            f"This plot needs details[{name!r}], from {source}; the estimate comes from "
            f"{estimate.question} and has {sorted(estimate.details)}."
        )
    return estimate.details[name]


def _along_paths(function: Callable[[Any], Any], paths: Any) -> Any:
    return jax.device_get(jax.vmap(jax.vmap(function))(paths))
