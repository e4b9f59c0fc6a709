"""What the draws integrate against the normal law, and how they get their scores."""

from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.importance.mixture import Points
from jaxrare.importance.tally import LevelSums
from jaxrare.models.model import Model, lenient
from jaxrare.results.outcome import Outcome
from jaxrare.walks.samplers.protocol import Target


class Integrand(Protocol):
    """A function of the score and of a level, such as the indicator of reaching that level."""

    @property
    def is_event(self) -> bool:
        """Whether it is an indicator. Its target then has tails as heavy as the normal law's."""

    def log_value(self, scores: Array, level: Array) -> Array:
        """The log of the function."""

    def aim(self, scores: Array, log_ratios: Array, level: Array) -> tuple[Array, Array]:
        """The next round's level, and those at which it records the tail, from one batch."""

    def report(self, outcome: Outcome, tail: LevelSums, draws: Array) -> tuple[Outcome, Any]:
        """The answer and its details, given the integral."""


def scores_at(model: Model, sign: Any, points: Points) -> Array:
    """Signed scores. Points may lie far outside the model's range, where a failure gives NaN."""
    everyone = jnp.ones(points.shape[1], bool)
    return Target(lenient(model), sign, -jnp.inf, everyone, everyone).score(points.T, everyone)
