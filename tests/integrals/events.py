"""Events of six normals that differ only in their params, so that they share compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare

tail = stats.norm.sf
_GRID = np.linspace(-10, 10, 20_001)


def _bent(level, bend):
    return np.trapezoid(stats.norm.pdf(_GRID) * tail(level - bend * _GRID**2), _GRID)


# name: score of the inputs and of their scaled sum, and its chance of exceeding 5
_EVENTS = {
    "plane": (lambda u, s: s, tail(5)),
    "convex": (lambda u, s: s - 2 * u[5] ** 2, _bent(5, -2)),
    "concave": (lambda u, s: s + 0.2 * u[5] ** 2, _bent(5, 0.2)),
    "two sides": (lambda u, s: jnp.maximum(s, -0.2 - s), tail(5) + tail(5.2)),
    "corner": (lambda u, s: u[:4].min() + 3, tail(2) ** 4),
    "shell": (lambda u, s: u @ u / 10, stats.chi2.sf(50, 6)),
    "steps": (lambda u, s: jnp.floor(s) + 0.5, tail(5)),
    "trapdoor": (lambda u, s: jnp.where(u[5] < -6.5, 9.0, s - 1.5), 2 * tail(6.5)),
    "yes or no": (lambda u, s: 10.0 * (s > 5.5), tail(5.5)),
    "far NaN": (lambda u, s: jnp.where(u[5] > 7, jnp.nan, s), tail(5)),
    "near NaN": (lambda u, s: jnp.where(s > 5.2, jnp.nan, s), np.nan),
}
TRUTHS = {name: truth for name, (_, truth) in _EVENTS.items()}


def score(u, p):
    s = u[:4].sum() / 2 + p["shift"]
    return jax.lax.select_n(p["kind"], *(f(u, s) for f, _ in _EVENTS.values()))


_MODEL = rare.Model(score, 6, params={"kind": 0, "shift": 0.0})


def model(name, shift=0.0):
    return _MODEL.with_params({"kind": list(_EVENTS).index(name), "shift": shift})


def ask(name, seed=0, shift=0.0, **options):
    """With given walks, which rules out a second attempt, unless there is a budget."""
    usual = {"above": 5.0} | ({} if "max_evaluations" in options else {"walks": 8192})
    return rare.probability(seed, model(name, shift), **usual | options)
