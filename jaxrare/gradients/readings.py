"""Each answer's derivative in two forms: as a sum of the score's own, and as that of an integral.

Scores, levels and answers are all in the direction of the question.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.gradients.boundary import Boundary, on_atom
from jaxrare.integrals.tail_integrands import tail_rows
from jaxrare.integrals.task import Parts, Rows
from jaxrare.primitives.pytrees import pytree

Scores = Float[Array, "moves draws"]


@pytree
class Linear:
    """If no step moves, the tangent is ``sum(coefficients * ds) + slope * d(argument)``.

    Attributes:
        rows: Samples, each with its share of the probability that the answer is about.
        roughness: The relative error of the density at a boundary, where one is needed.
        gain: The change in the answer for a change in the integral of the payoff.
        following: The coefficients by which a level follows the scores, if it does.
    """

    rows: Rows
    coefficients: Array
    slope: Any = 0.0
    roughness: Any = 0.0
    gain: Any = 1.0
    following: Array | None = None


@pytree
class Reading:
    """How an answer is read off the scores. It changes as ``E[payoff] / exp(log_unit)`` does."""

    log_unit: Any

    # The answer is a log. Its coefficients sum to one, and are not multiplied by a density.
    in_logs: ClassVar[bool] = False
    is_average: ClassVar[bool] = True

    def fitted(self, rows: Rows, parts: Parts | None, narrowing: Any) -> Self:
        """Ready for these rows, and for others like them."""
        return self

    def linear(self, rows: Rows, parts: Parts | None) -> Linear:
        """From samples that are weighted by the integrand."""
        raise NotImplementedError

    def payoff(self, scores: Scores) -> tuple[Scores, Any]:
        """Its values, and the log of a factor that those of each draw share."""
        raise NotImplementedError

    def divisor(self, scores: Array) -> tuple[Array, Any]:
        """Likewise, a function whose mean the payoff's change is divided by; or zero."""
        values, logs = self.payoff(scores[None])
        return self.in_logs * values[0], logs


@pytree
class Evidence(Reading):
    """``d log Z`` is the posterior mean of ``d log L``."""

    in_logs = True

    def linear(self, rows: Rows, parts: Parts | None) -> Linear:
        """See ``Reading``."""
        rows = _normalised(rows)
        return Linear(rows, rows.weights)

    def payoff(self, scores: Scores) -> tuple[Scores, Any]:
        """The likelihood."""
        top = jnp.nan_to_num(scores, nan=-jnp.inf).max(0)
        return jnp.exp(scores - top), top


@pytree
class Mean(Reading):
    """``d E[s] = E[ds]``, over ``plain`` samples of the inputs' law.

    The two parts give a second sample, in proportion to ``f = |s - pivot|``. With ``Z`` its mean,
    that one counts by ``f / (Z + f)``, and the plain one by the rest.
    """

    plain: Rows

    def linear(self, rows: Rows, parts: Parts | None) -> Linear:
        """See ``Reading``."""
        both = _normalised(self.plain)
        if parts is not None:
            of_plain, of_rows = (
                jax.nn.sigmoid(parts.log_total - parts.integrand.log_value(own.scores))
                for own in (both, rows)
            )
            first = replace(both, weights=both.weights * jnp.where(parts.stands, of_plain, 1))
            second = replace(rows, weights=parts.stands * rows.weights * jnp.nan_to_num(of_rows))
            both = _normalised(first.joined(second))
        return Linear(both, both.weights)

    def payoff(self, scores: Scores) -> tuple[Scores, Any]:
        """The score."""
        return scores, 0.0


@pytree
class AtLevel(Reading):
    """An answer about the scores from ``level`` on, which have the chance ``exp(log_unit)``."""

    level: Any
    boundary: Boundary | None

    is_average = False

    @property
    def edge(self) -> Any:
        """The level, in the direction of the rows."""
        return self.level

    def fitted(self, rows: Rows, parts: Parts | None, narrowing: Any) -> Self:
        """The density of a common event changes as fast as that of its complement."""
        odds = jnp.expm1(-self.log_unit).clip(1e-3, 1)
        return replace(self, boundary=Boundary.of(rows, self.level, narrowing * odds))

    def payoff(self, scores: Scores) -> tuple[Scores, Any]:
        """The indicator."""
        return jnp.where(jnp.isnan(scores), jnp.nan, scores >= self.level), 0.0


@pytree
class Tail(AtLevel):
    """The log of a probability. The argument is its threshold.

    Attributes:
        odds: If the rows are of the complement, with negated scores, its odds. Otherwise NaN.
    """

    odds: Any = jnp.nan

    in_logs = True

    def lacks(self, rows: Rows) -> Array:
        """Few samples of a common event lie near its boundary, so those of the rest serve."""
        return self.log_unit > -0.7

    def kept(self, scores: Array) -> Array:
        """The scores of draws that can take the rows' place, and NaN for the others."""
        return jnp.where(scores < self.level, -scores, jnp.nan)

    def given(self, mass: Array) -> Self:
        """For such rows, which have this probability."""
        return replace(self, odds=mass / jnp.exp(self.log_unit))

    @property
    def edge(self) -> Any:
        """See ``AtLevel``."""
        return jnp.where(jnp.isnan(self.odds), self.level, -self.level)

    def fitted(self, rows: Rows, parts: Parts | None, narrowing: Any) -> Self:
        """See ``Reading``."""
        return replace(self, boundary=Boundary.of(rows, self.edge, narrowing))

    def linear(self, rows: Rows, parts: Parts | None) -> Linear:
        """See ``Reading``."""
        assert self.boundary is not None
        (hazard, roughness, shares), is_own = self.boundary.read(rows), jnp.isnan(self.odds)
        hazard *= jnp.where(is_own, 1, self.odds)
        coefficients, rows = hazard * shares, _normalised(rows)
        rows = replace(rows, weights=rows.weights * jnp.where(is_own, 1, self.odds))
        return Linear(rows, coefficients, -hazard, roughness)


@pytree
class Quantile(AtLevel):
    """The argument is the log of the tail. On an atom, the quantile goes wherever the atom does."""

    is_average = True

    def lacks(self, rows: Rows) -> Array:
        """The rows may all lie beyond a gap, above an atom that holds the quantile."""
        return ~(rows.weights * (rows.scores <= self.level)).any()

    def kept(self, scores: Array) -> Array:
        """As for a ``Tail``."""
        return jnp.where(scores == self.level, scores, jnp.nan)

    def given(self, mass: Array) -> Self:
        """As for a ``Tail``."""
        return self

    def linear(self, rows: Rows, parts: Parts | None) -> Linear:
        """See ``Reading``."""
        assert self.boundary is not None
        (hazard, roughness, shares), tied = self.boundary.read(rows), on_atom(rows, self.level)
        coefficients = jnp.where(tied.any(), tied, shares)
        gain, roughness = jnp.where(tied.any(), 0, 1 / hazard), jnp.where(tied.any(), 0, roughness)
        share = jnp.sum(rows.weights * (rows.scores >= self.level))
        rows = replace(rows, weights=rows.weights / share)
        return Linear(rows, coefficients, -gain, roughness, gain, coefficients)

    def divisor(self, scores: Array) -> tuple[Array, Any]:
        """The density at the level, by differences."""
        assert self.boundary is not None
        width = self.boundary.near / 2
        distances = abs(scores - self.level) / width
        return jnp.select([distances < 1, distances < 2], [7, -1]) / (12 * width), 0.0


@pytree
class Shortfall(Reading):
    """The mean of ``ds`` beyond the quantile ``level``. The argument is the log of the tail.

    Attributes:
        excess: The shortfall less the quantile.
        walks: Those by levels, for ``tail_rows``.
    """

    level: Any
    excess: Any
    walks: Rows

    def linear(self, rows: Rows, parts: Parts | None) -> Linear:
        """See ``Reading``."""
        rows = _normalised(tail_rows(rows, parts, self.walks))
        tied = on_atom(rows, self.level)
        following = jnp.where(tied.any(), tied, rows.weights)
        return Linear(rows, rows.weights, -self.excess, following=following)

    def payoff(self, scores: Scores) -> tuple[Scores, Any]:
        """The excess. The shortfall is least in the level there, so it may follow the scores."""
        return jnp.maximum(scores - self.level, 0), 0.0


@pytree
class MeanGiven(AtLevel):
    """The mean of ``ds`` in an event, less the mean's ``excess`` times the change in ``log p``."""

    excess: Any

    def fitted(self, rows: Rows, parts: Parts | None, narrowing: Any) -> Self:
        """See ``Reading``."""
        own = self
        if parts is not None:
            logs = jnp.log(rows.weights) - parts.integrand.log_value(rows.scores)
            log_share = jax.nn.logsumexp(logs, where=rows.weights > 0)
            own = replace(self, log_unit=parts.log_total + log_share)
        return AtLevel.fitted(own, tail_rows(rows, parts), parts, narrowing)

    def linear(self, rows: Rows, parts: Parts | None) -> Linear:
        """See ``Reading``."""
        assert self.boundary is not None
        rows = _normalised(tail_rows(rows, parts))
        hazard, roughness, shares = self.boundary.read(rows)
        coefficients = rows.weights - self.excess * hazard * shares
        return Linear(rows, coefficients, self.excess * hazard, roughness)

    def payoff(self, scores: Scores) -> tuple[Scores, Any]:
        """The score less the mean, in the event."""
        return jnp.where(scores < self.level, 0, scores - self.level - self.excess), 0.0


def _normalised(rows: Rows) -> Rows:
    return replace(rows, weights=rows.weights / rows.weights.sum())
