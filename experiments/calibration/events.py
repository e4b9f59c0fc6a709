"""Rare events with known probabilities."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array
from scipy import stats

import jaxrare as rare


@dataclasses.dataclass(frozen=True)
class Event:
    """A model, its limit as a keyword argument, and the true probability."""

    model: rare.Model
    limit: dict[str, float]
    truth: float

    def estimate(self, key: Any, **options: Any) -> rare.Estimate:
        """One run of ``probability``."""
        return rare.probability(key, self.model, **self.limit, **options)


def linear(u: Array) -> Array:
    """A standard normal, whatever the number of inputs."""
    return u.sum() / u.size**0.5


def four_branch(u: Array) -> Array:
    """The four-branch serial system, which fails where this is low."""
    along, across = abs(u[0] + u[1]) / 2**0.5, u[0] - u[1]
    return jnp.minimum(3 + 0.1 * across**2 - along, 7 / 2**0.5 - abs(across))


def _above(score: Any, inputs: int, level: float, truth: float) -> Event:
    return Event(rare.Model(score, inputs), {"above": level}, truth)


_tail = stats.norm.sf
EVENTS = {
    "floor(s) > 4.5": _above(lambda u: jnp.floor(linear(u)), 20, 4.5, _tail(5)),
    "max(s, 2) > 5": _above(lambda u: jnp.maximum(linear(u), 2), 20, 5, _tail(5)),
    "four-branch": Event(rare.Model(four_branch, 2), {"below": -4}, 2.4897e-10),
    "s > 6": _above(linear, 20, 6, _tail(6)),
    "max(s, 4) > 5": _above(lambda u: jnp.maximum(linear(u), 4), 20, 5, _tail(5)),
    "N(0,1) > 15": _above(linear, 1, 15, _tail(15)),
    "s > 6, 100 inputs": _above(linear, 100, 6, _tail(6)),
    "squared norm of 30 > 100": _above(lambda u: u @ u, 30, 100, stats.chi2.sf(100, 30)),
    "max of 20 > 6": _above(jnp.max, 20, 6, 20 * _tail(6)),
    "min of 8 > 1.5": _above(jnp.min, 8, 1.5, _tail(1.5) ** 8),
}
