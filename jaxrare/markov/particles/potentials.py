"""Potentials for ``path_expectation``.

After Chraibi, Dutfoy, Galtier and Garnier, "Optimal potential functions for the interacting
particle system method", whose equations the numbers refer to. Any positive potential gives an
unbiased estimate; a good one gives a small variance. Each function here returns a
``log_potential(k, previous, current)`` whose numbers can change without compiling again.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrare.markov.particles.autoregression import Autoregression

__all__ = ["Autoregression", "increment", "large_deviation", "optimal", "tabulated", "value"]

LogPotential = Callable[[Any, Any, Any], Any]


def _itself(state: Any) -> Any:
    return state


def value(strength: float, coordinate: Callable[[Any], Any] = _itself) -> LogPotential:
    """Favour high states: ``strength * coordinate(current)``."""
    return Partial(_value, jnp.asarray(strength, float), Partial(coordinate))


def increment(strength: float, coordinate: Callable[[Any], Any] = _itself) -> LogPotential:
    """Favour states that have just risen: ``strength`` times the change in the coordinate."""
    return Partial(_increment, jnp.asarray(strength, float), Partial(coordinate))


def tabulated(grid: Any, energies: Any, coordinate: Callable[[Any], Any] = _itself) -> LogPotential:
    """The change in an energy that is given, at each time, on an even grid of the coordinate.

    The energy is linear between grid points and constant beyond them. A learnt potential has this
    form: ``tabulated(**estimate.details["potential"], coordinate=...)`` uses it again.

    Args:
        grid: Evenly spaced, rising values of the coordinate, with a row for each time from 0.
        energies: The log of the product of the potentials so far, in the same shape.
    """
    grid, energies = jnp.asarray(grid, float), jnp.asarray(energies, float)
    if grid.ndim != 2 or grid.shape != energies.shape or grid.shape[1] < 2:
        raise ValueError(
            "grid and energies must both have the shape (steps, points), with at least 2 points; "
            f"got {grid.shape} and {energies.shape}."
        )
    return Partial(_tabulated, grid, energies, Partial(coordinate))


def large_deviation(
    event: Autoregression, coordinate: Callable[[Any], Any] = _itself
) -> LogPotential:
    """The explicit potential from a Chernoff bound: (32, 33) for a walk, (38, 39) for OU.

    Unlike the printed one, it does not penalise states that are ahead of the level, which would
    make the limiting variance (18) enormous or infinite.
    """
    left = np.arange(event.steps, 0, -1)
    # Twice the variance of the next step's effect, plus that of the steps after it.
    spreads = 2 * event.spread(left) ** 2 - event.spread(left - 1) ** 2
    numbers = (event.decay**left, np.asarray(event.level), spreads)
    return Partial(_large_deviation, *(jnp.asarray(x, float) for x in numbers), Partial(coordinate))


def optimal(event: Autoregression, coordinate: Callable[[Any], Any] = _itself) -> LogPotential:
    """The potential of least variance (19, 20), by quadrature."""
    grid, log_moments = event.log_second_moments()
    return tabulated(np.broadcast_to(grid, log_moments.shape), log_moments / 2, coordinate)


def _value(strength: Any, coordinate: Any, k: Any, previous: Any, current: Any) -> Any:
    return strength * coordinate(current)


def _increment(strength: Any, coordinate: Any, k: Any, previous: Any, current: Any) -> Any:
    return strength * coordinate(current) - strength * coordinate(previous)


def _change(energy: Callable[[Any, Any], Any], k: Any, previous: Any, current: Any) -> Any:
    return energy(k, current) - jnp.where(k > 0, energy(jnp.maximum(k - 1, 0), previous), 0)


def _tabulated(grid: Any, energies: Any, coordinate: Any, *transition: Any) -> Any:
    def energy(k: Any, state: Any) -> Any:
        low, high, row, cells = grid[k, 0], grid[k, -1], energies[k], grid.shape[1] - 1
        position = jnp.clip((coordinate(state) - low) * (cells / (high - low)), 0, cells)
        cell = jnp.minimum(position.astype(jnp.int32), cells - 1)
        return row[cell] + (position - cell) * (row[cell + 1] - row[cell])

    return _change(energy, *transition)


def _large_deviation(
    decays: Any, level: Any, spreads: Any, coordinate: Any, *transition: Any
) -> Any:
    def energy(k: Any, state: Any) -> Any:
        return -(jnp.maximum(level - decays[k] * coordinate(state), 0) ** 2) / (2 * spreads[k])

    return _change(energy, *transition)
