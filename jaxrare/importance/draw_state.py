"""What the engine of independent draws is given, and what it carries from step to step."""

from typing import Any

from jaxtyping import Array

from jaxrare.importance.mixture import Mixture
from jaxrare.importance.sample import Forecast, Sample
from jaxrare.importance.tally import Lanes, LevelSums
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree


@pytree
class Effort:
    """How many batches to draw, on each device.

    Attributes:
        usual: In all, unless ``error`` is asked for.
        allowed: The most that the budget pays for.
        error: The relative error to draw on for; NaN if none is asked for.
        error_to_beat: The last round is left out if its error is forecast to be above this.
        rounds: The least number of rounds that fit the proposal to the target itself.
    """

    usual: Any
    allowed: Any
    error: Any
    error_to_beat: Any
    rounds: Any


@pytree
class Guide:
    """What exploring has found.

    Attributes:
        mixture: The first proposal.
        spread: The deviation of the normal law that the first round aims at.
        level: The integrand's first level.
        walks: Points of the target. Their ``log_target`` is that of a constant integrand.
        scores: Their scores.
        log_most: Draws whose integral is above this have found what the walks missed.
        walks_error: The relative error of the walks; infinite if they are not trusted.
    """

    mixture: Mixture
    spread: Any
    level: Any
    walks: Sample
    scores: Any
    log_most: Any
    walks_error: Any


@pytree
class DrawState:
    """Everything that a step carries to the next.

    Attributes:
        rounds: Those that have fitted the target itself, and ``fitting`` the batches of all rounds.
        batches: Those of this round, which is the one that counts once ``last`` is true.
        fewest: The least worth, in equal draws, of a round that aimed at a wider law.
        missed: Some round found more than the walks allow for.
        undefined: The weight of the draws with a NaN score, one of which is ``offender``.
    """

    key: Array
    mixture: Mixture
    spread: Array
    level: Array
    lanes: Lanes
    tail: LevelSums
    forecast: Forecast
    rounds: Array
    fitting: Array
    batches: Array
    last: Array
    fewest: Array
    missed: Array
    undefined: Array
    offender: Array
    evaluations: Counter
