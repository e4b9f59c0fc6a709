"""The axes that a plot draws on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib.") from error

_SIZE = (6.4, 4.0)


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return pyplot.subplots(figsize=_SIZE, layout="constrained")[1] if ax is None else ax


def square_grid(size: int) -> Any:
    """The axes of a new figure, in an array whose columns share their horizontal axis."""
    inches = max(1.5 * size, _SIZE[1])
    return pyplot.subplots(
        size, size, sharex="col", squeeze=False, figsize=(inches, inches), layout="constrained"
    )[1]


def labelled(ax: Axes, **settings: Any) -> Axes:
    """The axes with their labels and limits set, and a legend if anything on them has a name."""
    ax.set(**settings)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def check_format(path: Path) -> None:
    """Refuse a file name whose format matplotlib cannot write."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot draw into {path}. End the name in .png, .pdf or .svg.")


def save(path: Path, draw: Callable[..., Any]) -> None:
    """Call ``draw(ax=...)`` on a figure that needs no display, and write it."""
    figure = Figure(figsize=_SIZE, layout="constrained")
    draw(ax=figure.subplots())
    figure.savefig(path, dpi=130)
