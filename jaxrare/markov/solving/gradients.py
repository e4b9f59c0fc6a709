"""Derivatives of a solved answer in the ``params`` of its process.

JAX differentiates the rates. The equations are then solved again on either side, since an adjoint
would need differences between states of one well, which rounding has taken.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import pilots
from jaxrare.markov.jump_process import JumpProcess, jump_chain, rates_of, successors
from jaxrare.markov.solving.solve import Solved
from jaxrare.markov.solving.states import BATCH
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant, is_real, refused, zero_with
from jaxrare.results.derivative import with_derivative
from jaxrare.results.estimate import Estimate

# The largest change in the log of a rate.
_STEP = 1e-3
_FIRST_ONLY = "The answer for a JumpProcess has only a first derivative, and only in its params."


def differentiable(
    model: Any, coordinate: Any, answer: Callable[[Any], tuple[Estimate, Solved | None]]
) -> Estimate:
    """``answer(model)``, with a derivative if it solves a process under ``jax.grad``."""
    if not (isinstance(model, JumpProcess) and is_traced(model.params)):
        return answer(model)[0]
    held = held_constant(model)
    # Under jit even a constant is traced.
    if is_traced((held, jnp.zeros(()))):
        return answer(model)[0]
    first = pilots.first_state(jump_chain(held))
    closures = jax.make_jaxpr(lambda states: _reads(held, coordinate, states))(first).consts
    refused(closures, _FIRST_ONLY)
    with jax.core.eval_context():
        estimate, solved = answer(held)
    if solved is None:
        return estimate
    leaves = jax.tree.leaves(model.params)

    def rule(primals: list[Any], tangents: list[Any]) -> Array:
        guard = refused(primals, _FIRST_ONLY)
        moving = {i: t for i, t in zip(traced, tangents, strict=True) if t is not None}
        with jax.core.eval_context():
            slopes = {index: _slopes(solved, index) for index in moving}
        return sum((((slopes[i] + guard) * t).sum() for i, t in moving.items()), jnp.zeros(()))

    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf) and is_real(leaf)]
    change = zero_with(rule, [leaves[index] for index in traced])
    estimate = dataclasses.replace(estimate, curve=None, time_curve=None)
    return with_derivative(estimate, change, leaves, in_logs=True)


def _reads(process: JumpProcess, coordinate: Any, states: Any) -> Any:
    return _outputs(process, states), jax.vmap(coordinate)(states)


def _slopes(solved: Solved, index: int) -> np.ndarray:
    """The derivative of the log of the answer in each number of one leaf of the params."""
    states = solved.states
    reals = [leaf for leaf in jax.tree.leaves(states.process.params) if is_real(leaf)]
    place = sum(map(is_real, jax.tree.leaves(states.process.params)[:index]))
    batches = np.resize(states.solved, (-(-states.size // BATCH), BATCH))
    slopes = np.zeros(np.shape(reals[place]))
    for entry in np.ndindex(slopes.shape):
        direction = [np.zeros(np.shape(leaf), jnp.result_type(leaf)) for leaf in reals]
        direction[place][entry] = 1
        along = functools.partial(pilots.call, _tangents, states.process, direction)
        changes, moved = zip(*(along(states.states(batch)) for batch in batches), strict=True)
        change = np.concatenate(changes, dtype=float)[: states.size]
        slopes[entry] = np.nan if any(moved) else _slope(solved, change)
    return slopes


def _slope(solved: Solved, change: np.ndarray) -> float:
    """NaN if the change would allow an event that now has no rate, and so other states."""
    rates = solved.states.rates
    # A power of an absent species has no derivative in its exponent, but stays 0.
    change = np.where((rates == 0) & np.isnan(change), 0, change)
    if not change.any():
        return 0.0
    if change[rates == 0].any() or not np.isfinite(change).all():
        return np.nan
    step = _STEP / abs(change[rates > 0] / rates[rates > 0]).max()
    with np.errstate(all="ignore"):
        up, down = (
            solved.equations(solved.states.system(rates + s * change)) for s in (step, -step)
        )
    return float(
        (np.log(up.value * up.sign / (down.value * down.sign)) + up.log_unit - down.log_unit)
        / (2 * step)
    )


def _outputs(process: JumpProcess, states: Any) -> tuple[Array, Any]:
    rates, first = (
        rates_of(process, states),
        jump_chain(process).begin(jnp.zeros((1, 2), jnp.uint32)),
    )
    return rates, [
        *filter(is_real, jax.tree.leaves((first, successors(process, states, rates.shape[1]))))
    ]


def _tangents(process: JumpProcess, direction: list[Array], states: Any) -> tuple[Array, Array]:
    """The change in each rate, and whether the states themselves move."""
    leaves, structure = jax.tree.flatten(process.params)

    def outputs(reals: list[Array]) -> Any:
        given = iter(reals)
        params = jax.tree.unflatten(structure, [next(given) if is_real(x) else x for x in leaves])
        return _outputs(dataclasses.replace(process, params=params), states)

    change, moves = jax.jvp(outputs, ([*filter(is_real, leaves)],), (direction,))[1]
    return change, jnp.array([False, *((move != 0).any() for move in moves)]).any()
