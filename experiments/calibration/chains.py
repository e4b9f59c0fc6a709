"""Chains whose rare events have exact probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxrare as rare

TIME_STEP = 0.01


def _one(key: jax.Array, up: Any) -> int:
    return 1


def _walk(key: jax.Array, position: jax.Array, up: Any) -> jax.Array:
    return jnp.maximum(position + jnp.where(jax.random.bernoulli(key, up), 1, -1), 0)


def queue(up: float) -> rare.Chain:
    """A walk on the integers from 1 that steps up with the given chance, and stays put below 0."""
    return rare.Chain(_one, _walk, up)


def ruin_probability(up: float, top: int) -> float:
    """The chance that the queue reaches ``top`` before 0."""
    odds = (1 - up) / up
    return (odds - 1) / (odds**top - 1)


def queue_tail(up: float, length: int) -> float:
    """The stationary chance that the queue is at least this long."""
    return (up / (1 - up)) ** length


def _origin(key: jax.Array, rates: jax.Array) -> jax.Array:
    return jnp.zeros(len(rates))


def _pull(state: jax.Array, rates: jax.Array) -> jax.Array:
    return -(rates * state).sum(1)


def first(state: jax.Array) -> jax.Array:
    """The coordinate of every Ornstein-Uhlenbeck example."""
    return state[0]


def ornstein_uhlenbeck(rates: Any) -> rare.Chain:
    """The Euler scheme for ``dX = -rates X dt + dW``."""
    return rare.SDE(_origin, _pull, 1.0, np.array(rates, float)).chain(TIME_STEP)


def rotation(theta: float) -> np.ndarray:
    """Rates under which the state spirals inwards, ``theta`` radians in each unit of time."""
    return np.array([[1.0, theta], [-theta, 1.0]])


def _stationary(rates: Any) -> tuple[np.ndarray, np.ndarray]:
    """The matrix of one step, and the stationary covariance of the scheme, not of the SDE."""
    identity = np.eye(len(rates))
    step = identity - TIME_STEP * np.asarray(rates)
    return step, linalg.solve_discrete_lyapunov(step, TIME_STEP * identity)


def threshold(rates: Any, probability: float) -> float:
    """The value that the first component exceeds with the given stationary probability."""
    return float(stats.norm.isf(probability) * np.sqrt(_stationary(rates)[1][0, 0]))


def monte_carlo_cost(rates: Any, probability: float) -> float:
    """Steps times squared relative error for one long plain run, from its autocovariances."""
    step, covariance = _stationary(rates)
    lagged, correlations = covariance, []
    for _ in range(round(40 / (TIME_STEP * np.linalg.eigvals(rates).real.min()))):
        lagged = step @ lagged
        correlations.append(lagged[0, 0] / covariance[0, 0])
    # Plackett's formula for the covariance of two indicators, with the correlation as a sine.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    ends = np.arcsin(correlations)[:, None]
    heights = np.exp(-(stats.norm.isf(probability) ** 2) / (1 + np.sin(ends * (nodes + 1) / 2)))
    covariances = (heights * weights * ends / 2).sum() / (2 * np.pi)
    return float(probability * (1 - probability) + 2 * covariances) / probability**2
