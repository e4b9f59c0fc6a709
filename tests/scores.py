"""Families of scores that differ only in their params, so that each family compiles once."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

import jaxrare as rare

_PLAIN = dict(band=0.0, floor=0.0, low=-np.inf, high=np.inf, cut=np.inf, beyond=0.0, hole=-np.inf)


def _shaped(u, p):
    s = u.sum() / 2
    x = jnp.where(p["band"] > 0, -abs(s - p["band"]), s)
    x = jnp.clip(jnp.where(p["floor"] > 0, jnp.floor(x), x), p["low"], p["high"])
    return jnp.where(s > p["cut"], p["beyond"], jnp.where(s < p["hole"], -jnp.inf, x))


_SHAPED = rare.Model(_shaped, 4, params=_PLAIN)


def shaped(**changes):
    """A standard normal s of four inputs: banded, floored, clipped, or replaced past a cut."""
    return _SHAPED.with_params(_PLAIN | {name: float(v) for name, v in changes.items()})


# Each law as a rising function of the depth t = -log P[X > x], which is Exp(1).
_LAWS = {
    "exponential": lambda t: t,
    "uniform": lambda t: -jnp.expm1(-t),
    "pareto": lambda t: jnp.exp(t / 8),
    "discrete": jnp.floor,
    "mixed": lambda t: jnp.where((t > 0.5) & (t < 2), 0.5, t),
    "signed": lambda t: t - 3,
}
_RISING = rare.Model(
    lambda u, law: jax.lax.select_n(law, *(f(-special.log_ndtr(-u[0])) for f in _LAWS.values())),
    1,
    params=0,
)


def rising(name):
    """A law with one input, for exact draws."""
    return _RISING.with_params(list(_LAWS).index(name))


# The depth at which each law first reaches a level.
_DEPTHS = [
    lambda x: x,
    lambda x: -jnp.log1p(-jnp.minimum(x, 1)),
    lambda x: 8 * jnp.log(jnp.maximum(x, 1)),
    jnp.ceil,
    lambda x: jnp.where(x > 0.5, jnp.maximum(x, 2), x),
    lambda x: x + 3,
]


@dataclasses.dataclass(frozen=True)
class Exact(rare.samplers.InverseTail):
    """Draws for whichever of those laws the model holds, without a bisection."""

    def move(self, key, target, draws, tuning):
        def log_tail(level):
            return -jax.lax.select_n(target.model.params, *(depth(level) for depth in _DEPTHS))

        return rare.samplers.InverseTail(log_tail).move(key, target, draws, tuning)
