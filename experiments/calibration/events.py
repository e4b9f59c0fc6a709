"""Rare events with known probabilities."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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


def _across(u: Array) -> Array:
    """A standard normal that is independent of ``linear``."""
    return (u[0] - u[1]) / 2**0.5


def _bent(level: float, bend: Any) -> float:
    """``P[s + bend(v) > level]`` for independent standard normals, by the trapezoid rule."""
    grid = np.linspace(-12, 12, 24_001)
    return np.trapezoid(stats.norm.pdf(grid) * stats.norm.sf(level - bend(grid)), grid)


def _parabola(level: float, curvature: float) -> Event:
    truth = _bent(level, lambda v: curvature * v**2)
    return _above(lambda u: linear(u) + curvature * _across(u) ** 2, 10, level, truth)


def outside(event: Event) -> Event:
    """The same event, with its score hidden behind ``external``."""
    scores = jax.jit(lambda u: event.model.evaluate(u, jnp.ones(len(u), bool))[0])

    def score(u: np.ndarray) -> np.ndarray:
        # Padding keeps the number of shapes, and so of compiles, small.
        return np.asarray(scores(np.pad(u, [(0, -len(u) % 512), (0, 0)])))[: len(u)]

    model = rare.Model(rare.external(score, batched=True), event.model.dimension)
    return dataclasses.replace(event, model=model)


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
    "convex": _parabola(5, -2.5),
    "concave": _parabola(6, 0.15),
    "two sides": _above(lambda u: abs(linear(u) + 0.1) - 0.1, 20, 5.5, _tail(5.5) + _tail(5.7)),
    "wavy": _above(
        lambda u: u[0] + 0.8 * jnp.sin(3 * u[1]), 2, 6, _bent(6, lambda v: 0.8 * np.sin(3 * v))
    ),
}
# The twelve events by which the cost of a probability is measured.
SUITE = [name for name in EVENTS if name not in ("max(s, 4) > 5", "N(0,1) > 15")]
