"""What the moving population shows at each level, and the goals that reduce it."""

from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree
from jaxrare.results.outcome import Outcome


@pytree
class Walks:
    """The live walks.

    Attributes:
        families: The walk of the first population that each descends from.
        births: The level that each was drawn above; NaN for a draw from the model's own law.
    """

    states: Any
    scores: Float[Array, " walks"]
    families: Int[Array, " walks"]
    births: Float[Array, " walks"]


@pytree
class Volume:
    """The estimated probability of the set that the walks are in, as nested sampling names it.

    A family is the descendants of one walk of the first population, and its influence is its term
    in the first-order expansion of ``log_tail``. Families are nearly independent however badly the
    chains mix, so the variance of ``log_tail`` is the sum of their squared influences. Only
    selection adds to them: resampling matters through the selections that follow.

    Attributes:
        level: The last level passed; NaN at first.
        residue: What rounding has left out of ``log_tail``. A million equal steps would all round
            the same way.
        log_at_least: The log-probability of a score at or above that level.
        ties: How many walks sat on it.
        variance: The variance of ``log_tail``. MCMC is never credited with beating exact draws.
        ideal_variance: The variance of ``log_tail`` with independent draws.
        marks_variance: What the pure Poisson rule adds to it, which no family causes.
        ancestors: The effective number of families among the last survivors.
    """

    level: Array
    log_tail: Array
    residue: Array
    log_at_least: Array
    ties: Array
    rounds: Array
    influences: Float[Array, " walks"]
    variance: Array
    ideal_variance: Array
    marks_variance: Array
    ancestors: Array

    @classmethod
    def start(cls, walks: int) -> "Volume":
        """Before the first level."""
        zero, none = jnp.zeros(()), jnp.int32(0)
        nan = zero + jnp.nan
        return cls(
            nan, zero, zero, zero, none, none, jnp.zeros(walks), zero, zero, zero, zero + walks
        )


@pytree
class Generation:
    """A full population just before its lowest walks are removed.

    Attributes:
        level: Walks at or below this score are about to go.
        stalled: The chains that filled this population hardly moved.
        patience: The usual limit on draws made in order to leave a plateau.
    """

    walks: Walks
    level: Array
    volume: Volume
    stalled: Array
    patience: Array


@pytree
class Snapshot:
    """The population when a report is asked for.

    Attributes:
        alive: The walks that are draws from the set of probability ``exp(volume.log_tail)``.
        order: The walks' indices, with those that passed the last level first.
        status: The engine's verdict, which the goal may overrule.
        misses: On a plateau that nothing has left, the effective number of attempts.
    """

    walks: Walks
    alive: Array
    order: Int[Array, " walks"]
    volume: Volume
    status: Array
    misses: Array
    evaluations: Counter
    exact: bool


class Goal(Protocol):
    """A reduction of the generations: a tail probability, a quantile or an integral.

    Its tally is what it has gathered so far. That has the fields ``done``, ``fraction`` (for the
    progress bar) and ``patience``.
    """

    @property
    def floor(self) -> Any:
        """The least score in the event, at which the run ends; NaN if there is none."""

    def init(self, generation: Generation, stop_variate: Array) -> Any:
        """An empty tally. ``stop_variate`` is a unit exponential for random truncation."""

    def absorb(self, tally: Any, generation: Generation) -> Any:
        """Add one level."""

    def report(self, tally: Any, snapshot: Snapshot) -> tuple[Outcome, Any]:
        """The estimate and its details."""


def degrees_of_freedom(influences: Float[Array, " walks"]) -> Array:
    """Satterthwaite's degrees of freedom for a sum of squared family influences."""
    squares = (influences / jnp.abs(influences).max()) ** 2
    second, fourth = sums(squares, squares**2)
    return jnp.nan_to_num(2 * second**2 / fourth, nan=influences.size) - 1
