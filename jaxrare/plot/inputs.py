"""Pictures of how much each input or limit state matters to a probability."""

from typing import Any

import numpy as np

from jaxrare.plot.axes import Axes, axes_or_new, labelled
from jaxrare.plot.columns import named_columns
from jaxrare.results.estimate import Estimate
from jaxrare.results.intervals import critical_value

_MOST_BARS = 15


def importance_factors(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Each input's share of the squared distance to the design points, for the 15 largest."""
    factors = _by_name(_entry(estimate, "importance_factors"))
    names = sorted(factors, key=factors.__getitem__)[-_MOST_BARS:]
    ax = axes_or_new(ax)
    ax.barh(names, [factors[name] for name in names])
    return labelled(ax, xlabel="importance factor")


def sensitivities(estimate: Estimate, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """How the log probability responds to a shift and to a wider spread, for the 15 largest."""
    found = {name: _by_name(tree) for name, tree in _entry(estimate, "sensitivities").items()}
    names = sorted(found["shift"], key=lambda n: np.hypot(found["shift"][n], found["spread"][n]))
    names, ax = names[-_MOST_BARS:], axes_or_new(ax)
    rows, reach = np.arange(len(names)), critical_value(level, np.inf)
    for kind, offset, label in (("shift", 0.2, "a shift"), ("spread", -0.2, "a wider spread")):
        values, errors = ([found[part][n] for n in names] for part in (kind, f"{kind}_error"))
        ax.barh(rows + offset, values, 0.4, xerr=reach * np.array(errors), label=label)
    ax.set_yticks(rows, names)
    return labelled(ax, xlabel="change of log p per deviation, or per unit of log spread")


def state_shares(estimate: Estimate, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The share of a system's failures in which each limit state has passed, for the 15 largest."""
    if "state_shares" not in estimate.details:
        raise ValueError(
            f"This {estimate.question} has no shares of limit states. They come from a probability "
            "with system= that reached its event."
        )
    shares, errors = (
        _by_name(estimate.details[name], "score") for name in ("state_shares", "state_share_errors")
    )
    names, ax = sorted(shares, key=shares.__getitem__)[-_MOST_BARS:], axes_or_new(ax)
    reach = critical_value(level, np.inf) * np.array([errors[name] for name in names])
    ax.barh(names, [shares[name] for name in names], xerr=reach)
    return labelled(ax, xlabel="share of the failures")


def _entry(estimate: Estimate, name: str) -> Any:
    if name not in estimate.details:
        raise ValueError(
            f"This {estimate.question} has no {name.replace('_', ' ')}. They come from a "
            "probability of a Model that reached its event, outside jit; importance factors "
            "also need a method other than 'splitting'."
        )
    return estimate.details[name]


def _by_name(tree: Any, unnamed: str = "x") -> dict[str, float]:
    return {name: float(column[0]) for name, column in named_columns(tree, 0, unnamed).items()}
