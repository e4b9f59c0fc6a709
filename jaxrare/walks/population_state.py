"""The state of a moving population."""

from typing import Any

from jaxtyping import Array, Float, Int

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree
from jaxrare.walks.estimators import EventCounts
from jaxrare.walks.record import Volume, Walks


@pytree
class Crossing:
    """The attempt to pass one level.

    Attributes:
        least_passing: The least score that has passed.
        reached: The walks that were at or above the level when it was chosen.
        entrants: Their number in each family.
        trials: Those walks and every draw streamed since. ``escaped`` of them passed.
        ended_on_escape: The stream stopped at an escape rather than at a set number of trials.
        arrivals: The trial at which each of the stream's escapes came.
    """

    level: Array
    least_passing: Array
    reached: Array
    entrants: Float[Array, " walks"]
    trials: Array
    escaped: Array
    ended_on_escape: Array
    arrivals: Int[Array, " walks"]


@pytree
class Refill:
    """The chains that refill the population, and the slots that they fill.

    Attributes:
        order: The walks above the level, then those on it, then the rest. The first ``filled``
            slots in this order hold walks that have passed.
        streaming: The chains run at or above the level, and only their escapes are kept.
            Otherwise they run strictly above it, and every draw is kept.
        open: More draws are needed.
        draws: Those made so far, of which ``moved`` differed from the state before.
    """

    lanes: Walks
    order: Int[Array, " walks"]
    filled: Array
    streaming: Array
    open: Array
    draws: Array
    moved: Array


@pytree
class PopulationState:
    """Everything that a step carries to the next.

    Attributes:
        verdict: A ``Status`` code; ``EVALUATION_LIMIT`` while the run goes on.
        tally: What the goal has gathered.
    """

    key: Array
    walks: Walks
    fill: Refill
    crossing: Crossing
    volume: Volume
    tuning: Any
    tally: Any
    event_counts: EventCounts | None
    verdict: Array
    evaluations: Counter
