"""A derivative that includes what moving steps carry: differences on the same draws.

With ``D(h)`` the central difference of the payoff's mean, the estimate is Richardson's
``(4 D(h) - D(2h)) / 3``. A step can be a small part of an answer and most of its derivative. So the
size of the differences is explored as an integrand of its own, and a proposal is fitted to it.
"""

import dataclasses
import functools
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.gradients import changes as moves
from jaxrare.gradients.changes import Changes
from jaxrare.gradients.laws import Laws
from jaxrare.gradients.steps import picked
from jaxrare.integrals.integrands import Integrand, levels_at
from jaxrare.integrals.integrate import integrate
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.task import Parts, Rows, Task
from jaxrare.models.model import Model, input_map
from jaxrare.primitives.masks import length
from jaxrare.primitives.pytrees import is_traced, pytree
from jaxrare.results.derivative import Slopes
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.pieces import branch, peek, piece, repeat
from jaxrare.runtime.run import Run

USUAL_BATCHES = 24
_RICHARDSON = np.array([-1, 7, 7, -1], np.float32) / 12
# D(h) less D(2h).
_GAP = np.array([-1, 1, 1, -1], np.float32) / 4
# The draws are aimed again, up to so often, while an entry has this share of its size as its error.
_MOST_AIMS, _ROUGH = 5, 0.025
# The draws are taken to miss a place where one of them would carry this share of an entry.
_HEAVY = 1 / 8
_NO_CHANGE, _BULK = -1e6, 0.9


@pytree
class _Aim:
    """What one aiming hands to the next.

    Attributes:
        longest: A width that has proved too long is not tried again.
        biases: The part of the errors that no more draws would lessen.
        sizes: The derivatives if no changes cancelled.
        divisor: The mean of the reading's, and its error.
    """

    widths: Array
    longest: Array
    values: Array
    errors: Array
    biases: Array
    sizes: Array
    divisor: Array
    number: Array


@dataclasses.dataclass(frozen=True)
class Differences:
    """The derivative of the payoff's mean.

    Attributes:
        rows: The run's samples as ``Linear`` has them, and ``parts`` its proposal if it has one.
        plan: That of the runs that aim. ``batches`` of draws follow each.
    """

    key: Array
    changes: Changes
    rows: Rows
    parts: Parts | None
    plan: Plan
    batches: Any

    def slopes(self) -> tuple[Slopes, Array]:
        """Each entry with its error; and the mean of the reading's divisor with its own."""
        laws = self._laws()
        own, first = _begun(self.changes, self.rows)
        draws, wide = laws.draw(self.key, np.int32(0)), np.int32(laws.size)
        widths = self.changes.widths(draws, own, first.widths, first.longest, wide)
        again = functools.partial(self._aimed, own)
        aim = repeat(
            _MOST_AIMS,
            lambda aim: branch(peek(_is_rough(aim)), again, aim),
            replace(first, widths=widths),
        )
        return Slopes.of(aim.values, aim.errors, aim.sizes), aim.divisor

    def _laws(self, *others: Parts | None) -> Laws:
        mixtures = ((own.mixture, own.stands) for own in (self.parts, *others) if own is not None)
        return Laws.of(self.changes.moving.model, self.plan.batch // 2, *mixtures)

    def _aimed(self, own: Array, aim: _Aim) -> _Aim:
        keys, log_units, starts = _prepared(self.changes, aim, self.key)
        one = jnp.result_type(float).type(1)
        model = _Sizes(self.changes, aim.widths, log_units)
        task = Task(model, one, _OfSizes(one), {}, _no_walker, lambda _: None)
        found = integrate(task, Run(keys[0], Limits(thrifty=True)), self.plan, {})
        laws = self._laws(found.parts)

        draws = laws.draw(keys[1], np.int32(0))
        widths = self.changes.widths(draws, own, starts, aim.longest, np.int32(0))
        # More draws pay for a smaller bias.
        widths = widths * (USUAL_BATCHES / self.batches).clip(max=1) ** (1 / 8)

        def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            return _summed(self.changes, carry, widths, *laws.draw(keys[2], carry[0]))

        start: Any = jnp.int32(0), jnp.zeros((len(widths), 5)), jnp.zeros(2)
        sums = repeat(self.batches, add, start)
        aimed = found.parts and (found.rows, found.parts.log_total)
        walked = _walked(laws, self.changes.reading, self.rows, aimed)
        return _finished(self.changes, aim, widths, sums, walked)


def _no_walker(*_: Any) -> None:
    """The size of a change has no slope for walks by levels to climb."""


@jax.tree_util.register_pytree_node_class
class _Sizes(Model):
    """A model of the same inputs, whose score is ``Changes.log_size``."""

    nan, _outside = "safe", None

    def __init__(self, changes: Changes, *settings: Array) -> None:
        self._changes, self._settings = changes, settings

    @property
    def _inputs(self) -> Any:  # type: ignore[override]
        return input_map(self._changes.moving.model)

    def evaluate(self, states: Array, active: Array) -> tuple[Array, Array]:
        logs = self._changes.log_size(jax.lax.stop_gradient(states), *self._settings)
        return jnp.fmax(logs, _NO_CHANGE), jnp.zeros(len(states), bool)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self._changes, *self._settings), ()

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], arrays: tuple[Any, ...]) -> "_Sizes":
        return cls(*arrays)


@pytree
class _OfSizes(Integrand):
    """``exp(score)``, most of whose integral lies beyond ``level``."""

    level: Any

    @property
    def event(self) -> tuple[Any, Any]:
        return 1.0, self.level

    def log_value(self, scores: Array) -> Array:
        return jnp.where(scores > _NO_CHANGE, scores, -jnp.inf)

    def aimed(self, scores: Array, log_masses: Array) -> Self:
        logs = log_masses + self.log_value(scores)
        return replace(self, level=levels_at(scores, logs, jax.nn.logsumexp(logs) + np.log(_BULK)))


def _is_rough(aim: _Aim) -> Any:
    aim = aim if is_traced(aim) else jax.device_get(aim)
    return (aim.number == 0) | (aim.errors > _ROUGH * aim.sizes).any()


@piece(shared=False, light=True)
def _begun(changes: Changes, rows: Rows) -> tuple[Array, _Aim]:
    """Some of the run's own samples, and the state before any aiming."""
    widths = moves.least_widths(changes.moving.numbers)
    zero, pair = 0 * widths, jnp.zeros(2)
    return picked(rows), _Aim(widths, widths + jnp.inf, zero, zero, zero, zero, pair, jnp.int32(0))


@piece(shared=False, light=True)
def _prepared(changes: Changes, aim: _Aim, key: Array) -> tuple[list[Array], Array, Array]:
    """Keys, units that give the rougher numbers more of the draws, and widths to start from."""
    keys = [*jax.random.split(jax.random.fold_in(key, 1 + aim.number), 3)]
    roughness = jnp.nan_to_num(aim.errors / aim.sizes, nan=1).clip(_ROUGH / 2, 2 * _ROUGH)
    units = aim.sizes * aim.widths / roughness**2
    units = jnp.where(units > 0, units, jnp.where(units.any(), units.max() / 1e3, 1))
    starts = jnp.maximum(aim.widths / 32, moves.least_widths(changes.moving.numbers))
    return keys, jnp.log(units), starts


def _each(changes: Changes, widths: Array, states: Array, log_masses: Array, read: Any) -> Array:
    """``read(cells, number, undefined)`` for each number, with the cells over its width."""
    middle = changes.moving.scores(changes.moving.numbers, states)

    def one(index: Array) -> Array:
        moved = changes.scores(states, index, widths[index] * jnp.array([-2, -1, 1, 2]))
        cells = changes.cells(jnp.vstack([moved[:2], middle, moved[2:]]), log_masses)[0]
        return read(cells / widths[index], index, jnp.isnan(moved).any(0) & ~jnp.isnan(middle))

    return jax.lax.map(one, jnp.arange(len(widths)))


@piece(shared=False)
def _summed(
    changes: Changes, carry: tuple[Array, ...], widths: Array, states: Array, log_masses: Array
) -> tuple[Array, ...]:
    """Add one batch to their number, to the sums for each number, and to those of the divisor.

    A number has its estimate, its error, its size, its gap, and its share of NaN scores.
    """

    def read(cells: Array, _: Array, undefined: Array) -> Array:
        terms, gaps = (jnp.sum(row[:, None] * cells, axis=0) for row in (_RICHARDSON, _GAP))
        error = length(terms - terms.mean())
        nan = jnp.sum(jax.nn.softmax(log_masses) * undefined)
        return jnp.stack([terms.sum(), error, abs(cells[1:3].sum(0)).sum() / 2, gaps.sum(), nan])

    values, logs = changes.reading.divisor(changes.moving.scores(changes.moving.numbers, states))
    terms = jnp.nan_to_num(values * changes.weights(logs + log_masses))
    divisor = jnp.stack([terms.sum(), length(terms - terms.mean())])
    new = _each(changes, widths, states, log_masses, read), divisor
    return carry[0] + 1, *(
        (old + own).at[..., 1].set(jnp.hypot(old, own)[..., 1])
        for old, own in zip(carry[1:], new, strict=True)
    )


@piece()
def _walked(laws: Laws, reading: Any, rows: Rows, aimed: Any) -> tuple[Array, Array, Array]:
    """The samples of both runs, the log of the mass of each, and that of a draw in its place."""
    logs = jnp.log(rows.weights) + reading.log_unit - reading.payoff(rows.scores[None])[1]
    states = rows.states
    if aimed is not None:
        own, log_total = aimed
        states = jnp.vstack([states, own.states])
        logs = jnp.append(logs, jnp.log(own.weights) + log_total - own.scores)
    return states, jnp.where(logs < jnp.inf, logs, -jnp.inf), laws.log_masses(states.T)


@piece(shared=False)
def _finished(changes: Changes, last: _Aim, widths: Array, sums: Any, walked: Any) -> _Aim:
    """What the runs' samples show in places that the draws miss is an error too.

    So is the bias, which is about the square of the gap. Two aimings that agree are pooled.
    """
    (batches, each, divisor), (states, log_masses, of_draws) = sums, walked
    values, noise, sizes, gaps, nan = each.T / batches

    def missed(cells: Array, index: Array, _: Array) -> Array:
        parts = abs(cells[1:3].sum(0)) / 2
        heavy = jnp.log(parts / batches) + of_draws - log_masses > jnp.log(_HEAVY * sizes[index])
        return jnp.sum(parts * heavy)

    unseen = _each(changes, widths, states, log_masses, missed)
    biases = abs(gaps) * jnp.fmin(2 * abs(gaps) / sizes, 1)
    errors = jnp.hypot(noise, jnp.hypot(biases, unseen))
    # An aiming that met less than another has missed something, unless its moves were shorter.
    earlier = jnp.hypot(last.errors, jnp.maximum(sizes - last.sizes - errors, 0))
    lacking = (widths >= last.widths) * jnp.maximum(last.sizes - sizes - last.errors, 0)
    errors, is_later = jnp.hypot(errors, lacking), last.number > 0
    agree = is_later & (abs(last.values - values) < 3 * errors)
    share = jnp.where(agree, 1 / (1 + (earlier / errors) ** 2), 0)

    def pooled(old: Array, new: Array) -> Array:
        return jnp.where(agree, new + share * (old - new), new)

    overshot = is_later & (widths > last.widths) & (errors > 4 * last.errors) & (last.sizes > 0)
    is_longest = overshot | (is_later & (widths < last.widths))
    biases = pooled(last.biases, biases)
    errors = jnp.where(agree, jnp.hypot(share * earlier, (1 - share) * errors), errors)
    return _Aim(
        widths=jnp.where(overshot, last.widths, widths),
        longest=jnp.where(is_longest, 0.7 * jnp.maximum(widths, last.widths), last.longest),
        values=jnp.where(nan > _ROUGH, jnp.nan, pooled(last.values, values)),
        errors=jnp.maximum(errors, biases),
        biases=biases,
        sizes=pooled(last.sizes, sizes),
        divisor=divisor / batches,
        number=last.number + 1,
    )
