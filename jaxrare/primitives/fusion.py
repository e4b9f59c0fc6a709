"""Keeps XLA from computing a costly array again inside everything that reads it."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array

T = TypeVar("T")


def unfused(update: Callable[[T], T], value: T, witness: Array) -> T:
    """``update(value)``, fused with nothing before or after it.

    On a CPU, XLA fuses through ``optimization_barrier`` but not through a conditional. So this is
    one, on a ``witness`` that is never negative, as the compiler cannot know.
    """
    return jax.lax.cond(witness >= 0, update, lambda same: same, value)
