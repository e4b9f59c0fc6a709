"""What the search for an event's modes carries from step to step."""

from typing import Any

from jaxtyping import Array, Float

from jaxrare.importance.nearest import Nearest
from jaxrare.models.probe import Points
from jaxrare.primitives.pytrees import pytree

# From this many modes on, the search is for those that matter and no longer for all.
MANY = 64


@pytree
class Scouts:
    """Points that may start a search.

    Attributes:
        hits: Those in the event, and ``untried`` those that have started none yet.
        reach: How far each gets towards the mode that suits it best, as a share.
        bent_reach: The same with an allowance for convex boundaries. A thin mode does not explain
            a point beside it, which may belong to another in much the same direction.
        checked: The modes that those have been measured against.
        among_many: So many modes were known that they were drawn to avoid them.
        fruitful: They have led to a mode that matters.
    """

    points: Points
    scores: Array
    hits: Array
    untried: Array
    reach: Array
    bent_reach: Array
    checked: Array
    among_many: Array
    fruitful: Array


@pytree
class SearchState:
    """Everything that a step carries to the next.

    Attributes:
        spread: The deviation at which the event is common.
        repairs: A ``Repair`` for each of the ``searches``; ``None`` if no input is discrete.
        points: The modes, in the first ``size`` rows, with their ``log_chances``.
        bends: For the first few, a direction in which the boundary curves, scaled by how much.
        turns: The moves of this wave's searches, which are under way while ``busy``.
        idle: The searches since the last wave that found a mode that matters.
        net_arrivals: The searches that arrived, less those that did not.
        seen: The hits since the first wave.
        unexplained: The earlier scouts that are in the event, and towards no mode.
        scouting: The next wave begins with new scouts.
    """

    key: Array
    scouts: Scouts
    spread: Array
    repairs: Any
    searches: Nearest
    started: Array
    points: Float[Array, "modes inputs"]
    log_chances: Float[Array, " modes"]
    bends: Float[Array, "few inputs"]
    size: Array
    waves: Array
    turns: Array
    idle: Array
    net_arrivals: Array
    seen: Array
    unexplained: Array
    evaluations: Array
    scouting: Array
    busy: Array
    done: Array
