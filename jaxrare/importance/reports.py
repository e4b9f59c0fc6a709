"""What the search and the draws hand on."""

from typing import Any

from jaxrare.importance.mixture import Component, Mixture
from jaxrare.primitives.pytrees import pytree


@pytree
class Found:
    """What a search for modes has found.

    Attributes:
        mixture: The proposal to start from, which aims at a normal law of deviation ``spread``.
        complete: The modes account for all that was seen.
        cooling: They do not, so the first rounds of draws explore under that wider law.
        cuts_listed: Many cuts have been listed, and the blind law of ``Modes`` serves any others.
        points: A point for each of an event's modes, in the first ``size`` rows, likeliest first.
    """

    mixture: Mixture
    spread: Any
    complete: Any
    cooling: Any = False
    cuts_listed: Any = False
    points: Any = None
    size: Any = None


@pytree
class Drawn:
    """What the last round of draws has shown.

    Attributes:
        sound: Its weights are even enough to be trusted.
        seen_variance: The relative variance of one draw, and ``forecast_variance`` its forecast.
        states: One draw from each lane, with its score and its weight.
        proposal: The law of the draws, where more are to be made from it.
        curve: An event's tail short of its threshold.
        quantiles: Those near a quantile, and ``log_tail_error`` the error of the tail there.
    """

    sound: Any
    fewest: Any
    missed: Any
    draws: Any
    seen_variance: Any
    forecast_variance: Any
    states: Any
    scores: Any
    weights: Any
    components: Component
    offender: Any
    proposal: Mixture | None = None
    curve: Any = None
    quantiles: Any = None
    log_tail_error: Any = None
