"""Where no step moves, a derivative is a weighted sum of the score's own."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.gradients.boundary import ATOM, Measured, measured
from jaxrare.gradients.laws import Laws
from jaxrare.gradients.moving import Moving
from jaxrare.gradients.readings import Evidence, Linear, Mean, Quantile, Reading, Tail
from jaxrare.integrals.task import Parts, Rows
from jaxrare.models.model import Model, most_at_once
from jaxrare.models.probe import scores_at, scores_of
from jaxrare.primitives import noise
from jaxrare.primitives.masks import length
from jaxrare.primitives.pytrees import choose, put, pytree, take
from jaxrare.proposals.trials import Batch, Drawing
from jaxrare.results.derivative import NOISY, Slopes
from jaxrare.runtime.pieces import branch, peek, piece, repeat

# The samples are summed in so many groups, whose spread gives the error, if memory allows.
_GROUPS, _FEWEST_GROUPS, _MOST_NUMBERS = 128, 16, 2**20
# The samples that a run has kept are worth so many new batches.
_KEPT = 2.0
# Other rows are looked for in so many batches.
_OTHER_BATCHES = 32


@pytree
class Sums:
    """Over batches, for each group of samples: its part of the gradient, and of the coefficients.

    Attributes:
        slope: That in the argument, and ``variance`` the square of the roughness.
    """

    gradients: Array
    shares: Array
    slope: Any
    gain: Any
    variance: Any
    batches: Any


def with_other_rows(
    key: Array, model: Model, sign: Any, reading: Tail | Quantile, rows: Rows, parts: Parts | None
) -> tuple[Any, Rows]:
    """New draws in place of the rows, if the reading lacks some. Each lane keeps one, by weight."""
    mixtures = [(parts.mixture, parts.stands)] if parts and isinstance(reading, Quantile) else []
    laws = Laws.of(model, len(rows.weights) // (1 + len(mixtures)), *mixtures)

    def add(carry: tuple[Array, Rows]) -> tuple[Array, Rows]:
        states, log_masses = laws.draw(key, carry[0])
        return _kept(reading, carry, key, states, scores_of(model, sign, states), log_masses)

    def look(_: Any) -> tuple[Any, Rows]:
        found = repeat(_OTHER_BATCHES, add, (jnp.int32(0), jax.tree.map(jnp.zeros_like, rows)))[1]
        return _if_any(reading, found, rows)

    return branch(peek(_lacks(reading, rows)), look, (reading, rows))


@piece(light=True)
def _lacks(reading: Tail | Quantile, rows: Rows) -> Array:
    return reading.lacks(rows)


@piece()
def _kept(
    reading: Tail | Quantile, carry: Any, key: Array, states: Array, scores: Array, logs: Array
) -> tuple[Array, Rows]:
    (index, whole), scores = carry, reading.kept(scores)
    old, masses = take(whole, slice(len(scores))), jnp.where(jnp.isnan(scores), 0, jnp.exp(logs))
    totals = old.weights + masses / _OTHER_BATCHES
    marks = noise.uniform(jax.random.fold_in(key, index), totals.shape) * totals
    new = choose((masses > 0) & (marks >= old.weights), Rows(states, scores, totals), old)
    return index + 1, put(whole, jnp.arange(len(scores)), replace(new, weights=totals))


@piece(light=True)
def _if_any(reading: Tail | Quantile, found: Rows, rows: Rows) -> tuple[Any, Rows]:
    """A quantile that is on no atom keeps its rows. A few draws may tie with it by rounding."""
    mass = found.weights.sum()
    keeps = isinstance(reading, Quantile) & ~(jnp.log(mass / ATOM) > reading.log_unit)
    return reading.given(mass), choose(keeps, rows, found)


@piece()
def read(reading: Reading, rows: Rows, parts: Parts | None, batches: Any) -> tuple[Reading, Linear]:
    """The reading, fitted to the rows, and its result. More draws allow a nearer boundary."""
    reading = reading.fitted(rows, parts, (1 + batches / _KEPT) ** (-1 / 6))
    return reading, reading.linear(rows, parts)


def first_sums(moving: Moving | None, linear: Linear) -> Sums:
    """Those of the samples that the run has kept."""
    return _added(moving, None, linear)


def with_draws(
    sums: Sums, key: Array, model: Any, reading: Reading, rows: Rows, parts: Parts, plan: Any
) -> Sums:
    """Add batches from the proposal, each of which takes the place of the run's own draws.

    Args:
        model: The model, the sign, and the ``Moving`` if any.
        plan: The size and the number of the batches.
    """
    (model, sign, moving), (size, batches) = model, plan
    drawing, never = Drawing(size, isinstance(reading, Evidence)), jnp.inf + 0 * sign

    def add(carry: tuple[Array, Sums]) -> tuple[Array, Sums]:
        batch, key, plain_key = drawing.batch(parts.mixture, carry[0], never)
        own = reading
        if isinstance(reading, Mean):
            own = replace(reading, plain=_plain(model, plain_key, batch.log_ratios))
        new = _of_batch(None, batch, scores_at(model, sign, batch.points), rows, parts)
        if isinstance(rows, Measured):
            new = measured(model, new, None, rows.usual)
        return key, _added(moving, carry[1], _linear(own, new, parts))

    return repeat(batches, add, (key, sums))[1]


@piece(shared=False)
def _plain(model: Model, key: Array, like: Array) -> Rows:
    states = model.sample(key, len(like))
    return Rows(states, scores_of(model, 1.0, states), jnp.ones_like(like))


@piece()
def _of_batch(_: None, batch: Batch, scores: Array, rows: Rows, parts: Parts) -> Rows:
    logs = parts.integrand.log_value(scores) + batch.log_ratios - parts.log_total
    weights = jnp.nan_to_num(jnp.exp(jnp.minimum(logs, parts.log_cap))) / len(logs)
    of_walks = take(Rows(rows.states, rows.scores, rows.weights), slice(parts.latest[0].size, None))
    return Rows(batch.points.T, scores, weights).joined(of_walks)


@piece()
def _linear(reading: Reading, rows: Rows, parts: Parts) -> Linear:
    return reading.linear(rows, parts)


@piece(shared=False)
def _added(moving: Moving | None, sums: Sums | None, linear: Linear) -> Sums:
    weight = _KEPT if sums is None else 1.0
    gradients, shares = grouped(moving, linear.rows.states, linear.coefficients)
    variance = weight * linear.roughness**2
    new = Sums(gradients, shares, linear.slope, linear.gain, variance, 1.0)
    new = jax.tree.map(lambda leaf: weight * leaf, new)
    return new if sums is None else jax.tree.map(jnp.add, sums, new)


def grouped(moving: Moving | None, states: Array, coefficients: Array) -> tuple[Array, Array]:
    """Each group's sum of the coefficients times the score's gradient, and of the coefficients."""
    size = moving.size if moving else 0
    groups = min(max(_MOST_NUMBERS // max(size, 1), _FEWEST_GROUPS), _GROUPS)
    # A row with no weight may be anywhere, and a NaN derivative there would spread.
    safe = states[jnp.argmax(abs(coefficients))]
    coefficients = jnp.pad(coefficients, (0, -len(states) % groups)).reshape(-1, groups).T
    if moving is None:
        return jnp.zeros((groups, 0)), coefficients.sum(1)
    states = jnp.pad(states, [(0, -len(states) % groups), (0, 0)])
    states = states.reshape(-1, groups, len(safe)).swapaxes(0, 1)
    states = jnp.where(coefficients[..., None] == 0, safe, states)
    numbers, side_by_side = moving.numbers, most_at_once(moving.model) // states.shape[1]
    gradients = jax.lax.map(
        lambda group: moving.gradient(numbers, *group),
        (states, coefficients),
        batch_size=min(1 << max(side_by_side.bit_length() - 1, 0), groups),
    )
    return gradients, coefficients.sum(1)


@piece(light=True)
def slopes_of(reading: Reading, sums: Sums) -> tuple[Slopes, Slopes, Array, Array]:
    """The derivatives in the argument and in the numbers; the gain, and the roughness.

    A gradient is judged by its length, since many of its entries may truly be zero.
    """
    gradients, roughness = sums.gradients / sums.batches, jnp.sqrt(sums.variance) / sums.batches
    values, lengths = gradients.sum(0), length(gradients.T)
    lengths /= lengths.max()
    if reading.is_average:
        errors = length(gradients - sums.shares[:, None] / sums.shares.sum() * values)
    else:
        # The density rests on half as many samples as the mean of the slopes does.
        errors = 1.5 * length(gradients - values / len(gradients))
    is_rough = roughness > 2 * NOISY
    noisy = (length(errors) > NOISY * length(values)) | (is_rough & (not reading.is_average))
    thin = (lengths.sum() ** 2 < len(lengths) / 3 * jnp.sum(lengths**2)) | is_rough
    slope = sums.slope[None] / sums.batches
    return (
        Slopes.of(slope, roughness * abs(slope), abs(slope)),
        Slopes(values, errors, *(jnp.broadcast_to(flag, values.shape) for flag in (noisy, thin))),
        sums.gain / sums.batches,
        roughness,
    )
