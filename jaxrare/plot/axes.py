"""The axes that a plot draws on."""

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. Install it, or install jaxrare with its extra: pip install ".[plot]".'
    ) from error


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")[1] if ax is None else ax
