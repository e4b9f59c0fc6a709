"""When an integral's rounds end: at random and without bias, or by a classical rule."""

import math
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.pytrees import pytree, static
from jaxrare.walks.truncation import Truncation

CLASSICAL_RULES = ("increment", "information", "count")
Decision = tuple[Array, Array]


@pytree
class RoundSummary:
    """What is known at a round.

    Attributes:
        depth: Minus the log of the volume that is left, and ``shrinkage`` its last rise.
        remainder: The share of the integral that the live walks hold.
        information: The divergence of the posterior so far from the prior.
    """

    rounds: Array
    depth: Array
    shrinkage: Array
    remainder: Array
    information: Array


class StoppingRule(Protocol):
    """``adds_live_walks`` says whether the walks alive at the stop count in full."""

    adds_live_walks: ClassVar[bool]

    def decide(self, summary: RoundSummary, log_beta: Array, stop_variate: Array) -> Decision:
        """The log of the chance that the next round is run, and whether it is not."""


@pytree
class Roulette:
    """The default: go on until the rest could not change a float64, then stop at random.

    A spike that the live walks have not seen is found as long as it shows within 36 nats of the
    visible mass. Beyond that each round still has a chance, so the estimate stays unbiased.
    """

    adds_live_walks: ClassVar[bool] = False

    def decide(self, summary: RoundSummary, log_beta: Array, stop_variate: Array) -> Decision:
        """The chance of going on falls as the square root of the volume."""
        log_beta -= jnp.where(summary.remainder < math.ulp(1.0), summary.shrinkage / 2, 0)
        return log_beta, -log_beta > stop_variate


@pytree
class Truncated:
    """Stop at a time drawn beforehand from a given law."""

    law: Truncation
    adds_live_walks: ClassVar[bool] = False

    def decide(self, summary: RoundSummary, log_beta: Array, stop_variate: Array) -> Decision:
        """``T >= i`` exactly when an exponential variable reaches ``-log beta_i``."""
        log_beta = self.law.log_beta(summary.rounds + 1).astype(log_beta.dtype)
        return log_beta, -log_beta > stop_variate


@pytree
class Classical:
    """Nested sampling's usual rules. They miss whatever the live walks have not seen."""

    value: Any
    rule: str = static()
    adds_live_walks: ClassVar[bool] = True

    def decide(self, summary: RoundSummary, log_beta: Array, stop_variate: Array) -> Decision:
        """Stop on a small remainder, at a multiple of the information, or after a set count."""
        met = {
            "increment": summary.remainder < self.value,
            "information": summary.depth > self.value * summary.information,
            "count": summary.rounds >= self.value,
        }
        return log_beta, met[self.rule]
