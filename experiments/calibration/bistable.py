"""Bistable processes and chains, with exact answers from their one bistable part."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrare as rare

# Schloegl's model at volume 1 has its wells at 82 and 563, and its barrier at 248.
USUAL = {"volume": 1.0, "feed": 200.0, "decay": 3.5, "first": 82}


def _schloegl_rates(n: Any, p: Any) -> tuple[Any, Any]:
    pairs = n * (n - 1) / p["volume"]
    down = 1e-4 / 6 * pairs * (n - 2) / p["volume"] + p["decay"] * n
    return 0.015 * pairs + p["feed"] * p["volume"], down


def _start(key: jax.Array, p: Any) -> jax.Array:
    return jnp.append(p["first"], p["others"])


def _rates(x: jax.Array, p: Any) -> jax.Array:
    up, down = _schloegl_rates(x[0].astype(float), p)
    return jnp.concatenate([up[None], 1.0 * p["others"], down[None], 1.0 * x[1:]])


def _jump(x: jax.Array, event: jax.Array, p: Any) -> jax.Array:
    return x.at[event % len(x)].add(jnp.where(event < len(x), 1, -1))


def schloegl(others: int = 0, **changes: Any) -> rare.JumpProcess:
    """Schloegl's model, beside some independent species that only multiply its states."""
    params = USUAL | changes | {"others": np.full(others, 10, np.int32)}
    return rare.JumpProcess(_start, _rates, _jump, params | {"first": np.int32(params["first"])})


def _log_law(changes: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    params = USUAL | changes
    up, down = _schloegl_rates(np.arange(2000.0 * params["volume"]), params)
    logs = np.append(0, np.cumsum(np.log(up[:-1] / down[1:])))
    return logs - special.logsumexp(logs), up, down


def schloegl_share(low: int, high: int | None = None, **changes: Any) -> float:
    """The share of time with a count from ``low`` up to ``high``, by the product form."""
    return float(np.exp(_log_law(changes)[0][low:high]).sum())


def schloegl_time(goal: int, **changes: Any) -> float:
    """The mean time to a count, as a sum over the steps on the way."""
    (logs, up, down), first = _log_law(changes), (USUAL | changes)["first"]
    if goal > first:
        return float(np.exp((np.logaddexp.accumulate(logs) - logs - np.log(up))[first:goal]).sum())
    above, steps = np.logaddexp.accumulate(logs[::-1])[::-1], slice(goal + 1, first + 1)
    return float((np.exp((above - logs)[steps]) / down[steps]).sum())


def _mean_step(x: Any, force: Any) -> Any:
    """The force is a polynomial, with its highest power first."""
    return x + 0.025 * functools.reduce(lambda total, factor: total * x + factor, force)


def _first(key: jax.Array, p: Any) -> Any:
    return p["first"]


def _step(key: jax.Array, x: jax.Array, p: Any) -> jax.Array:
    return _mean_step(x, p["force"]) + p["noise"] * jax.random.normal(key)


def quartic(noise: float, tilt: float, first: float) -> rare.Chain:
    """Euler's scheme in a double well near -1 and 1. A positive tilt deepens the second."""
    force = np.array([0, 0, -1, 0, 1, tilt], float)
    return rare.Chain(_first, _step, {"noise": noise, "force": force, "first": first})


def three_wells(noise: float, first: float = -1.0) -> rare.Chain:
    """The same with wells near -1, 0 and 1, each a little deeper than the next."""
    force = np.array([-4, 0, 5.2, 0, -1.2, -0.01])
    return rare.Chain(_first, _step, {"noise": noise, "force": force, "first": first})


def quartic_answers(noise: float, tilt: float, first: float, level: float) -> tuple[float, float]:
    """The share of time at or above a level, and the mean steps to it, on a fine grid."""
    return _on_a_grid(level, 1.8, **quartic(noise, tilt, first).params)


def three_wells_answers(noise: float, level: float, first: float = -1.0) -> tuple[float, float]:
    """The same for three wells."""
    return _on_a_grid(level, 1.4, **three_wells(noise, first).params)


def _on_a_grid(
    level: float, edge: float, noise: Any, force: Any, first: Any
) -> tuple[float, float]:
    grid = level + (np.arange(-800, 800) + 0.5) / 200
    grid = grid[abs(grid) < edge]

    def law(moves: np.ndarray) -> np.ndarray:
        """By Grassmann, Taksar and Heyman's elimination."""
        for k in range(len(moves) - 1, 0, -1):
            moves[:k, k] /= moves[k, :k].sum()
            moves[:k, :k] += np.outer(moves[:k, k], moves[k, :k])
        weights = np.ones(len(moves))
        for k in range(1, len(moves)):
            weights[k] = weights[:k] @ moves[:k, k]
        return weights / weights.sum()

    density: Callable[[Any], Any] = stats.norm(0, noise).pdf
    moves = density(grid - _mean_step(np.append(grid, first), force)[:, None])
    moves /= moves.sum(1, keepdims=True)
    inside = grid >= level
    restarted = np.where(inside[:, None], moves[-1], moves[:-1])
    return float(law(moves[:-1].copy())[inside].sum()), float(1 / law(restarted)[inside].sum())
