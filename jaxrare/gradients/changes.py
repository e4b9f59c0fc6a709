"""How the payoff of each draw changes as one number moves, and how far to move it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.gradients.moving import Moving
from jaxrare.gradients.readings import Reading
from jaxrare.primitives.pytrees import pytree
from jaxrare.runtime.pieces import piece

Cells = Float[Array, "4 draws"]

# Across the four cells, a change may rise by so much a cell, and bend by so much.
_SHAPES = np.array([[-1 / 3, 0, 0, 1 / 3], [1 / 2, -1 / 2, -1 / 2, 1 / 2]], np.float32)
_ALLOWED = np.array([0.3, 0.08], np.float32)
# More than that counts from so many errors on, and in the jumps alone from this share of it all.
_SURE, _SLIGHT = 3.5, 0.01
# At most these shares may jump: of wide draws, before any are aimed, and of a run's own samples.
_OF_WIDE, _OF_OWN = 0.03, 0.3
_ROUNDING, _UNDEFINED, _MOST_DOUBLINGS = 2.0**-21, 1e-3, 80


@pytree
class Changes:
    """The payoff at the numbers, and with one of them moved by a multiple of its ``width``.

    Attributes:
        following: The rate at which the reading's level follows each number.
    """

    moving: Moving
    reading: Reading
    following: Array

    def scores(self, states: Array, index: Array, shifts: Array) -> Array:
        """With one number shifted by each of the ``shifts``, and measured from the level."""
        numbers = self.moving.numbers

        def shifted(shift: Array) -> Array:
            moved = numbers.at[index].add(shift)
            level = self.following[index] * (moved[index] - numbers[index])
            return self.moving.scores(moved, states) - level

        return jax.lax.map(shifted, shifts)

    def weights(self, logs: Array) -> Array:
        """In the reading's unit."""
        return jnp.nan_to_num(jnp.exp(jnp.minimum(logs - self.reading.log_unit, 60)))

    def cells(self, scores: Array, log_masses: Any) -> tuple[Cells, Cells, Array]:
        """The weighted changes between successive moves, which are jumps, and their rounding.

        A change is a jump if it alone stands out from the others of its draw.
        """
        values, logs = self.reading.payoff(scores)
        cells = jnp.diff(values, axis=0)
        cells = jnp.where(jnp.isfinite(cells), cells, 0)
        odd = abs(cells - (cells.sum(0) - cells.max(0) - cells.min(0)) / 2)
        rounding = jnp.nan_to_num(_ROUNDING * abs(values).max(0) * (1 + abs(logs)), posinf=0)
        jumps = (odd > 0.7 * odd.sum(0)) & (odd > 16 * rounding)
        weights = self.weights(logs + log_masses) * cells.any(0)
        return cells * weights, jumps, jnp.sum(rounding * weights)

    def log_size(self, states: Array, widths: Array, log_units: Array) -> Array:
        """The log of the sum of all changes over two widths, with each number's in its unit."""
        middle = self.moving.scores(self.moving.numbers, states)

        def add(index: Array, total: Array) -> Array:
            ends = self.scores(states, index, widths[index] * jnp.array([-2, 2]))
            values, logs = self.reading.payoff(jnp.vstack([ends, middle]))
            size = jnp.nan_to_num(abs(values[:2] - values[2]), posinf=0).sum(0)
            return jnp.logaddexp(total, jnp.log(size) + logs - log_units[index])

        return jax.lax.fori_loop(0, len(widths), add, jnp.full_like(middle, -jnp.inf))

    @piece(shared=False)
    def widths(self, draws: Any, own: Array, starts: Array, longest: Array, wide: Any) -> Array:
        """Double each width from its start, for as long as the changes stay even across it.

        Args:
            draws: States with the logs of their masses. A run's ``own`` samples have none.
            wide: So many of the draws, the last, may seldom jump.
        """
        states, (drawn, added) = jnp.vstack([draws[0], own]), (len(draws[0]), len(own))
        log_masses, places = (
            jnp.append(draws[1], jnp.full(added, -jnp.inf)),
            jnp.arange(len(states)),
        )
        groups = jnp.stack([(places >= drawn - wide) & (places < drawn), places >= drawn])
        most = jnp.array([_OF_WIDE * wide, _OF_OWN * added])
        numbers, both = self.moving.numbers, jnp.array([-1, 1])
        middle = self.moving.scores(numbers, states)

        def tune(index: Array) -> Array:
            usual = jnp.maximum(abs(numbers[index]), 1)

            def double(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                width, inner, best, faults, turns = carry
                outer = self.scores(states, index, 2 * width * both)
                scores = jnp.stack([outer[0], inner[0], middle, inner[1], outer[1]])
                cells, jumps, rounding = self.cells(scores, log_masses)
                masses = jnp.exp(log_masses - log_masses.max()) * ~jnp.isnan(middle)
                undefined = jnp.sum(masses * jnp.isnan(outer)) > _UNDEFINED * masses.sum()
                crowded = (jnp.sum(groups & jumps.any(0), axis=1) > most).any()
                # One uneven width may be chance.
                is_long = _is_uneven(cells, jumps, rounding) | crowded | undefined
                faults = jnp.where(is_long, faults + 1, 0)
                # Only a step, or a change that is lost in rounding, gains from a very long move.
                gains = (width <= usual / 8) | jumps.any() | (abs(cells).sum() <= 64 * rounding)
                best = jnp.where((faults == 0) & gains & (width <= longest[index]), width, best)
                faults = jnp.where(width >= jnp.minimum(2**10 * usual, longest[index]), 2, faults)
                return 2 * width, outer, best, faults, turns + 1

            start, none = starts[index], jnp.int32(0)
            return jax.lax.while_loop(
                lambda carry: (carry[3] < 2) & (carry[4] < _MOST_DOUBLINGS),
                double,
                (start, self.scores(states, index, start * both), start, none, none),
            )[2]

        return jax.lax.map(tune, jnp.arange(len(numbers)))


def least_widths(numbers: Array) -> Array:
    """Some hundred floats."""
    return jnp.where(numbers == 0, 2.0**-24, jnp.maximum(2.0**-16 * abs(numbers), 2.0**-50))


def _is_uneven(cells: Cells, jumps: Cells, rounding: Array) -> Array:
    """In the changes, in their sizes, or in the sizes of the jumps, which may be a small part."""
    unit = abs(cells).max().clip(1e-37)
    kinds = jnp.stack([cells, abs(cells), abs(cells) * jumps]) / unit
    terms = jnp.sum(_SHAPES[:, None, :, None] * kinds, axis=2)
    sizes = abs(kinds).sum((1, 2)) / 4
    allowed = _ALLOWED[:, None] * sizes + _SLIGHT * sizes[0] + rounding / unit
    return (abs(terms.sum(2)) > allowed + _SURE * jnp.linalg.norm(terms, axis=2)).any()
