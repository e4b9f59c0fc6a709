"""Questions about the far tail: its level, its mean, and the mean beyond a given level."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.integrals.integrands import (
    Answer,
    Integrand,
    kept_walks,
    levels_at,
    log_excess,
    log_indicator,
)
from jaxrare.integrals.sums import Sums
from jaxrare.integrals.task import Parts, Rows
from jaxrare.integrals.walked import Walked
from jaxrare.primitives.masks import count
from jaxrare.primitives.ordering import successor
from jaxrare.primitives.pytrees import is_traced, pytree
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.walks.goals.quantile import CENTRE, log_offsets, quantile_error

_LEVELS, _LEAD = 32, 10.0


@pytree
class _NearTail(Integrand):
    """An integrand that begins at ``level``, a little short of where the tail is ``exp(log_tail)``.

    Attributes:
        lead: By how many nats it is short.
        grid: Levels on both sides of that quantile, from ``level`` on.
    """

    log_tail: Any
    lead: Any
    level: Any = None
    grid: Any = None

    @classmethod
    def of(cls, log_tail: Any, walks: int) -> Self:
        """With a lead of some five errors of so many walks, which is at most half of the way."""
        xp: Any = jnp if is_traced(log_tail) else np
        lead = xp.minimum(_LEAD * xp.sqrt(-log_tail / max(walks, 1)), -log_tail / 2)
        return cls(log_tail, lead.astype(log_tail.dtype))

    def aimed(self, scores: Array, log_masses: Array) -> Self:
        """Further out, if the tail has proved far heavier than the walks by levels found it."""
        total = jax.nn.logsumexp(log_masses)
        aim = jnp.maximum(self.log_tail + 2 * self.lead + 1, total - jnp.log(float(_LEVELS)))
        # The score there may be an atom that holds the quantile, so the level stays short of it.
        short = (scores < levels_at(scores, log_masses, aim)) & (log_masses > -jnp.inf)
        level = jnp.where(short & (total > aim), scores, -jnp.inf).max()
        return replace(self, level=jnp.maximum(level, self.level))

    def gridded(self, scores: Array, log_masses: Array) -> Self:
        """Even steps in the log of the tail."""
        total = jnp.maximum(jax.nn.logsumexp(log_masses), self.log_tail)
        tails = jnp.linspace(total, self.log_tail - self.lead, _LEVELS)[1:]
        levels = jnp.fmax(levels_at(scores, log_masses, tails), self.level)
        return replace(self, grid=jnp.append(self.level, levels))


@pytree
class NearQuantile(_NearTail):
    """The indicator of a score of at least ``level``. The tail on the grid is inverted.

    Attributes:
        plateau: An atom of the score that the walks were stuck on, or that took them from well
            short of the quantile to near it or past it. ``level`` is then the next float.
    """

    plateau: Any = None

    is_indicator = True

    @property
    def event(self) -> tuple[Any, Any]:
        """The tail itself."""
        return 1.0, self.level

    def log_value(self, scores: Array) -> Array:
        """``log f``."""
        return log_indicator(scores, self.level)

    def columns(self, scores: Array) -> Array:
        """At or beyond each level of the grid, and then strictly beyond it."""
        steps = jnp.stack([self.grid, successor(self.grid)], axis=1).ravel()
        return (scores >= steps[:, None]).astype(float)

    def read(self, pooled: Outcome, runs: Outcome, details: Any) -> tuple[Self, Walked]:
        """The level is the highest at which any run's walks begin."""
        found, stuck = details["found"], pooled.status == Status.NOT_REACHED
        lowest = jnp.where(found["weights"] > 0, found["scores"], jnp.inf).min(1)
        plateaus = details["quantiles"][:, count(self.lead <= log_offsets()) - 1]
        passed = (found["log_mass"] < self.log_tail + self.lead / 2) & (plateaus < lowest)
        plateau = jnp.where(stuck, runs.mantissa.min(), jnp.where(passed, plateaus, -jnp.inf).max())
        level = jnp.where(stuck | passed, successor(plateau), lowest).max()
        own = replace(self, level=level, plateau=plateau)
        error = details["log_tail_error"].mean() / len(runs.status) ** 0.5
        return own, kept_walks(own, found, found["log_mass"], error, pooled)

    def answer(self, sums: Sums, scores: Array, log_ratios: Array) -> Answer:
        """The tail falls straight down at an atom, and in logs in between."""
        logs = jax.lax.cummin(jnp.log(sums.values[1:].clip(0)) + sums.log_unit)
        # All that the walks held lay on their plateau, so the tail there is more than was asked.
        stuck = successor(self.plateau) == self.level
        depths = jnp.append(jnp.where(stuck, 0, logs[0]), logs)
        depths = jax.lax.cummax(jnp.minimum(self.log_tail - jnp.append(depths[:1], depths), 1e3))
        depths = depths.at[1].set(depths[2])
        first = jnp.where(stuck, self.plateau, self.level)
        levels = jnp.append(jnp.full(2, first), jnp.repeat(self.grid, 2))
        quantiles = jnp.interp(-log_offsets(), depths, levels, left=-jnp.inf, right=jnp.inf)
        quantiles = jnp.where(jnp.isnan(quantiles), jnp.inf, quantiles)
        past = jnp.minimum(count(logs > self.log_tail), count(logs > -jnp.inf) - 1)
        error, degrees = sums.error(sums.only(1 + past))
        error /= sums.values[1 + past]
        bracketed = (depths[0] < -3 * error) & (depths[-1] > 3 * error)
        value = jnp.where(bracketed, quantiles[CENTRE], self.grid[past // 2])
        quantiles = jnp.where(bracketed, quantiles, jnp.where(log_offsets() > 0, -jnp.inf, jnp.inf))
        spread = quantile_error(quantiles, error)
        return Answer(
            value,
            spread,
            0.0,
            degrees,
            jnp.where(spread == 0, 0, error),
            jnp.where(bracketed, Status.OK, Status.UNEVEN_WEIGHTS),
            {"quantiles": quantiles, "log_tail_error": error},
        )


@pytree
class Shortfall(_NearTail):
    """``max(score - level, 0)``. The shortfall is the least of ``c + E[max(score - c, 0)] / tail``.

    See Rockafellar and Uryasev, "Conditional value-at-risk for general loss distributions".

    Attributes:
        atom: The walks' pivot, if many of them sit on it; else NaN.
    """

    atom: Any = None

    @property
    def event(self) -> tuple[Any, Any]:
        """Where there is any excess."""
        return 1.0, successor(self.level)

    def log_value(self, scores: Array) -> Array:
        """``log f``."""
        return log_excess(scores, self.level)

    def columns(self, scores: Array) -> Array:
        """The excess over each level of the grid, as a share."""
        shares = 1 - (self.grid - self.level)[:, None] / (scores - self.level)
        return jnp.where(scores > self.grid[:, None], shares, 0)

    def read(self, pooled: Outcome, runs: Outcome, details: Any) -> tuple[Self, Walked]:
        """The level is the highest of the runs' pivots."""
        level, found = details["pivot"].max(), details["found"]
        tied = jnp.sum(found["weights"] * (found["scores"] == level)) / found["weights"].sum()
        own = replace(self, level=level, atom=jnp.where(tied > 1 / _LEVELS, level, jnp.nan))
        return own, kept_walks(own, details["found"], details["log_mass"], 0.0, pooled)

    def answer(self, sums: Sums, scores: Array, log_ratios: Array) -> Answer:
        """The best ``c`` is the quantile."""
        unit = jnp.exp(sums.log_unit - self.log_tail)
        bounds = self.grid - self.level + unit * sums.values[1:]
        best = jnp.argmin(bounds)
        error, degrees = sums.error(sums.only(1 + best))
        value = self.level + bounds[best]
        beyond = (self.grid[best] == self.grid[-1]) & (sums.values[-1] > 0)
        # On an atom the grid may end at the quantile, with less than the tail beyond it.
        beyond &= (self.grid == self.grid[-1]).sum() == 1
        beyond |= (self.grid[best] == self.level) & (self.level != self.atom)
        rounded = jnp.hypot(unit * error, jnp.finfo(value.dtype).eps * value)
        status = jnp.where(beyond, Status.UNEVEN_WEIGHTS, Status.OK)
        roughness = unit * error / jnp.maximum(bounds[best], abs(value))
        return Answer(
            value, rounded, 0.0, degrees, roughness, status, {"quantile": self.grid[best]}
        )


@pytree
class MeanBeyond(Integrand):
    """``1 + (score - threshold) / scale`` from ``level`` on: the event and its excess as one.

    The mean is the threshold, plus the integral of the excess over that of the event.
    """

    level: Any
    threshold: Any
    scale: Any

    @property
    def event(self) -> tuple[Any, Any]:
        """The event itself."""
        return 1.0, self.level

    def log_value(self, scores: Array) -> Array:
        """``log f``."""
        log_gains = log_excess(scores, self.threshold) - jnp.log(self.scale)
        return log_indicator(scores, self.level) + jax.nn.softplus(log_gains)

    def columns(self, scores: Array) -> Array:
        """The shares of the event and of the excess."""
        log_gains = log_excess(scores, self.threshold) - jnp.log(self.scale)
        return jax.nn.sigmoid(jnp.stack([-log_gains, log_gains]))

    def read(self, pooled: Outcome, runs: Outcome, details: Any) -> tuple[Self, Walked]:
        """The walks in the event. The scale is their mean excess."""
        excess = details["excess"].mean()
        own = replace(self, scale=jnp.where(excess > 0, excess, jnp.inf))
        error = details["mass_error"].mean() / len(runs.status) ** 0.5
        return own, kept_walks(own, details["found"], details["log_mass"], error, pooled)

    def aimed(self, scores: Array, log_masses: Array) -> Self:
        """With the mean excess of all that was explored; or with any scale, if there is none."""
        logs = jnp.where(log_masses > -jnp.inf, log_excess(scores, self.threshold), -jnp.inf)
        excess = jnp.exp(jax.nn.logsumexp(log_masses + logs) - jax.nn.logsumexp(log_masses))
        return replace(self, scale=jnp.where(excess > 0, excess, 1))

    def answer(self, sums: Sums, scores: Array, log_ratios: Array) -> Answer:
        """The ratio, with its error to first order."""
        mass, ratio = sums.values[1], sums.values[2] / sums.values[1]
        error, degrees = sums.error((sums.only(2) - ratio * sums.only(1)) / mass)
        value = self.threshold + self.scale * ratio
        rounded = jnp.hypot(self.scale * error, jnp.finfo(value.dtype).eps * value)
        roughness = error / jnp.maximum(1, abs(value) / self.scale)
        return Answer(value, rounded, 0.0, degrees, roughness)


def tail_rows(rows: Rows, parts: Parts | None, walks: Any = None) -> Rows:
    """The samples, weighted by their probability where they had been by the integrand.

    Of a shortfall's, the highest are kept, with an atom at its quantile split. One at the
    integrand's own level has no excess, so the walks stand for it.
    """
    if parts is None:
        return rows
    integrand = parts.integrand
    logs = jnp.log(rows.weights) - integrand.log_value(rows.scores)
    logs = jnp.where(rows.weights > 0, logs, -jnp.inf)
    if not isinstance(integrand, Shortfall):
        return replace(rows, weights=jax.nn.softmax(logs))
    quantile = parts.details["quantile"]
    masses = jnp.exp(logs + parts.log_total - integrand.log_tail)
    on_level = walks.weights * (walks.scores == integrand.level)
    both = replace(rows, weights=masses).joined(replace(walks, weights=on_level))
    beyond, tied = (
        both.weights * test for test in (both.scores > quantile, both.scores == quantile)
    )
    # A continuous score has one sample on the quantile, which stands for no more than itself.
    share = jnp.maximum(1 - beyond.sum(), 0) / tied.sum()
    share = jnp.where(
        quantile > integrand.level, jnp.minimum(share, 1), share * (jnp.sum(tied > 0) > 1)
    )
    weights = beyond + tied * jnp.nan_to_num(share, posinf=0)
    return replace(both, weights=weights / weights.sum())
