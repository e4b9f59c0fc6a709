"""What the draws integrate against the normal law."""

from typing import Any, Protocol

from jaxtyping import Array

from jaxrare.importance.tally import LevelSums
from jaxrare.results.outcome import Outcome


class Integrand(Protocol):
    """A function of the score and of a level, such as the indicator of reaching that level."""

    @property
    def is_event(self) -> bool:
        """Whether it is an indicator. Its target then has tails as heavy as the normal law's."""

    @property
    def blind_share(self) -> float:
        """The least relative error, where the walks missed a part or are not trusted."""

    @property
    def keeps_proposal(self) -> bool:
        """Whether the report is to hold the law of the draws."""

    def log_value(self, scores: Array, level: Array) -> Array:
        """The log of the function."""

    def aim(self, scores: Array, log_ratios: Array, level: Array) -> tuple[Array, Array]:
        """The next round's level, and those at which it records the tail, from one batch."""

    def report(self, outcome: Outcome, tail: LevelSums, draws: Array) -> tuple[Outcome, Any]:
        """The answer and its details, given the integral."""
