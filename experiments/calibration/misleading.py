"""Events built to mislead: the score points away from a mode, or gives no hint at all."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

import jaxrare as rare
from experiments.calibration.events import Event, linear

_tail = stats.norm.sf


def _either(*chances: float) -> float:
    return -np.expm1(np.log1p(-np.array(chances)).sum())


def _late_mode(u: Array) -> Array:
    """The second branch is the lower one until just before the threshold."""
    return jnp.maximum(linear(u[1:]), 6 + 8 * (u[0] - 6.4))


def _trapdoor(u: Array) -> Array:
    """A jump that nothing announces, with half of the probability behind it."""
    return jnp.where(linear(u[:10]) < -5.5, 9.0, linear(u[10:]))


def _thin_mode(u: Array) -> Array:
    """The second mode needs three inputs to be large at once, and is a jump too."""
    return jnp.where(u[:3].min() > 3, 9.0, u[3])


_DISTANCES = 5.5 + 0.15 * np.arange(12)
_CHANCES = np.geomspace(1e-4, 1e-7, 12)[np.arange(12) * 5 % 12]
_CUTS = [[0, 1], [2, 3], [1, 4], [5, 6], [0, 5, 10], [7, 8], [3, 9], [10, 11]]


def _fault_tree(failed: Array) -> Array:
    return jnp.stack([failed[np.array(cut)].all(-1) for cut in _CUTS]).any()


def _tree_truth() -> float:
    states = np.array(list(itertools.product([False, True], repeat=len(_CHANCES))))
    down = np.any([states[:, cut].all(1) for cut in _CUTS], axis=0)
    return np.where(states, _CHANCES, 1 - _CHANCES).prod(1)[down].sum()


MISLEADING = {
    "late mode, 20 inputs": Event(
        rare.Model(_late_mode, 20), {"above": 6}, _either(_tail(6), _tail(6.4))
    ),
    "trapdoor, 20 inputs": Event(
        rare.Model(_trapdoor, 20), {"above": 5.5}, _either(_tail(5.5), _tail(5.5))
    ),
    "thin trapdoor, 6 inputs": Event(
        rare.Model(_thin_mode, 6), {"above": 5.5}, _either(_tail(5.5), _tail(3) ** 3)
    ),
    "12 fading modes": Event(
        rare.Model(lambda u: (u - _DISTANCES).max(), 12), {"above": 0}, _either(*_tail(_DISTANCES))
    ),
    "rare storm": Event(
        rare.Model(lambda x: x[0] + 4.0 * x[1], [stats.norm(), stats.bernoulli(1e-6)]),
        {"above": 6},
        1e-6 * _tail(2) + (1 - 1e-6) * _tail(6),
    ),
    "fault tree": Event(
        rare.Model(_fault_tree, stats.bernoulli(_CHANCES)), {"at_least": 1}, _tree_truth()
    ),
    "3 of 10 fail": Event(
        rare.Model(lambda x: x.sum() >= 3, stats.bernoulli(np.full(10, 1e-4))),
        {"at_least": 1},
        stats.binom.sf(2, 10, 1e-4),
    ),
}
