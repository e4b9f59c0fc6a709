"""Problems for a budget of a few hundred calls, each with the probability of its event."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

import jaxrare as rare
from experiments.calibration.events import EVENTS, Event, linear
from experiments.calibration.misleading import MISLEADING
from experiments.calibration.reliability import PROBLEMS, lognormal


def _bar_forces() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The 23 bars' lengths, and their forces under each top load and a unit load at midspan.

    A Warren truss is statically determinate, so the joints' equilibrium gives them.
    """
    places = np.column_stack([2.0 * np.arange(13), 2.0 * (np.arange(13) % 2)])
    left = np.r_[np.arange(12), np.arange(11)]
    right = left + np.repeat([1, 2], [12, 11])
    lengths = np.linalg.norm(spans := places[right] - places[left], axis=1)
    pulls = np.zeros((13, 2, 23))
    pulls[left, :, np.arange(23)] = spans / lengths[:, None]
    pulls[right, :, np.arange(23)] = -spans / lengths[:, None]
    weights = np.zeros((13, 2, 7))
    weights[[1, 3, 5, 7, 9, 11, 6], 1, np.arange(7)] = 1
    forces = np.linalg.solve(pulls.reshape(26, 23)[2:-1], weights.reshape(26, 7)[2:-1])
    return lengths, forces[:, :6], forces[:, 6]


_LENGTHS, _BY_LOAD, _BY_UNIT = _bar_forces()


def sag(x: dict[str, Array]) -> Array:
    """The deflection at midspan in metres, by virtual work. The first E and A are the chords'."""
    chord, diagonal = x["E"] * x["A"]
    stiffness = jnp.where(_LENGTHS > 3, chord, diagonal)
    return jnp.sum(jnp.dot(_BY_LOAD, x["P"]) * _BY_UNIT * _LENGTHS / stiffness)


_MODULI, _AREAS = np.full(2, 2.1e11), np.array([2e-3, 1e-3])
TRUSS_INPUTS: dict[str, Any] = {
    "E": lognormal(_MODULI, 0.1 * _MODULI),
    "A": lognormal(_AREAS, 0.1 * _AREAS),
    "P": stats.gumbel_r(np.full(6, 46625.0), 5848.0),
}
_tail = stats.norm.sf
SMOOTH = {
    # This truth is by importance sampling, good to 0.3%.
    "truss": Event(rare.Model(sag, TRUSS_INPUTS), {"above": 0.16}, 6.133e-7),
    "rare four branches": EVENTS["four-branch"],
    "two sides": dataclasses.replace(
        EVENTS["two sides"], model=rare.Model(lambda u: abs(linear(u) + 0.1) - 0.1, 10)
    ),
}
ROUGH = {
    "steps": Event(rare.Model(lambda u: jnp.floor(2 * linear(u)), 4), {"above": 7.5}, _tail(4)),
    "yes or no": Event(rare.Model(lambda u: linear(u) > 3, 4), {"above": 0.5}, _tail(3)),
}
RELIABILITY = {
    name: Event(rare.Model(score, inputs), {"below": 0}, truth)
    for name, (score, inputs, truth) in PROBLEMS.items()
}
GROUPS = {"smooth": SMOOTH, "reliability": RELIABILITY, "rough": ROUGH, "misleading": MISLEADING}
SIMULATORS = {name: event for group in GROUPS.values() for name, event in group.items()}
