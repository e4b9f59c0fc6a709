"""Loops of many short turns.

An accelerator asks its host whether to go on after each turn of a loop whose length it does not
know. So there these loops have fixed lengths, or run in blocks that have.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxrare.primitives.platforms import by_platform
from jaxrare.primitives.pytrees import choose

T = TypeVar("T")

_BLOCK = 64


def padded_loop(used: Any, most: int, body: Callable[[Any, T], T], start: T) -> T:
    """A loop whose turns past ``used`` do nothing. A CPU skips them."""
    traced = jax.jit(body, inline=True)
    return by_platform(
        lambda: jax.lax.fori_loop(jnp.int32(0), used, traced, start),
        lambda: jax.lax.fori_loop(np.int32(0), np.int32(most), traced, start),
    )


def repeat_while(
    going: Callable[[T], Any], turn: Callable[[T], T], start: T, most: int | None = None
) -> T:
    """A ``while_loop`` of short turns, in which a turn does nothing once ``going`` has failed.

    If it is known to end within ``most`` turns, and those are few, an accelerator takes them all.
    """
    traced = jax.jit(turn, inline=True)
    brief = most is not None and most <= _BLOCK
    return by_platform(
        lambda: jax.lax.while_loop(going, traced, start),
        lambda: _block(most or 0, traced, start) if brief else _in_blocks(going, traced, start),
    )


def repeat(turns: Any, turn: Callable[[Any, T], T], start: T) -> T:
    """A ``fori_loop`` from zero, for short turns on a small state and a count that is traced."""
    traced = jax.jit(turn, inline=True)

    def masked(carry: tuple[Any, T]) -> tuple[Any, T]:
        index, state = carry
        return index + 1, choose(index < turns, traced(index, state), state)

    return by_platform(
        lambda: jax.lax.fori_loop(jnp.int32(0), turns, traced, start),
        lambda: _in_blocks(lambda carry: carry[0] < turns, masked, (jnp.int32(0), start))[1],
    )


def in_turn(compute: Callable[[], T]) -> T:
    """``compute()``, which ``vmap`` runs for one member after another.

    Side by side, every loop would copy its whole state in each turn, and every conditional would
    take both branches. That makes a CPU several times slower. Nothing in it may be differentiated.
    """
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def run(*values: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, values)

    # A callback may count on one call for all members.
    results = (run if closed.effects else sequential_vmap(run))(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _in_blocks(going: Callable[[T], Any], turn: Callable[[T], T], start: T) -> T:
    return jax.lax.while_loop(going, functools.partial(_block, _BLOCK, turn), start)


def _block(turns: int, turn: Callable[[T], T], start: T) -> T:
    return jax.lax.fori_loop(0, turns, lambda _, state: turn(state), start)
