"""One chain whose numbers give many behaviours, so that tests share compiled programs."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxrare as rare


class Numbers(NamedTuple):
    start: float = 0.0
    decay: float = 1.0
    drift: float = 0.0
    noise: float = 1.0
    nan_above: float = jnp.inf


def _start(key, numbers):
    return numbers.start


def _step(key, z, numbers):
    moved = numbers.decay * z + numbers.drift + numbers.noise * jax.random.normal(key)
    return jnp.where(moved > numbers.nan_above, jnp.nan, moved)


def gaussian(**numbers):
    return rare.Chain(_start, _step, Numbers(**numbers))


def beyond(level):
    return jax.tree_util.Partial(jnp.less_equal, jnp.asarray(level, float))


@contextlib.contextmanager
def quick_compilation():
    """For small runs, whose time is all spent in the compiler."""
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
