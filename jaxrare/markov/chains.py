"""What the three questions about a chain have in common."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.markov.chain import Chain, measure
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import NanScoreError
from jaxrare.runtime.controls import Plan, whole_number
from jaxrare.runtime.driver import Result, run

MOST_STEPS = 2**30


def check_chain(name: str, chain: Any) -> None:
    """Refuse anything but a chain."""
    if not isinstance(chain, Chain):
        raise TypeError(
            f"{name} must be a Chain(start, step); got {chain!r}. For an SDE, pass sde.chain(dt)."
        )


def check_function(name: str, function: Any) -> None:
    """Refuse anything that cannot be called."""
    if not callable(function):
        raise TypeError(f"{name} must be a function; got {function!r}.")


def step_count(name: str, value: Any, least: int = 1) -> np.int32:
    """Check a number of steps. As an array, a new value does not compile again."""
    if whole_number(name, value, least) > MOST_STEPS:
        raise ValueError(f"{name} must be at most 2**30; got {value!r}.")
    return np.int32(value)


def reading(name: str, function: Callable[[Any], Any]) -> dict[str, Callable[[Any, Any], Any]]:
    """A function of the state, as an argument of ``Chain.fingerprint``."""
    return {name: lambda _, states: measure(name, function, states)}


def checked(result: Result) -> Result:
    """The result of a run, or an error if it met a NaN."""
    if result.failure is not None:
        state = result.failure["offender"]
        raise NanScoreError(
            f"The chain, or a function of its state, gave NaN or an infinity at the state {state}. "
            "If the chain solves an SDE, use a smaller dt.",
            state,
        )
    return result


def run_chain(
    engine: Any, key: jax.Array, plan: Plan, identity: Callable[[], dict[str, Any]] = dict
) -> Result:
    """Run an engine, and raise an error if it met a NaN."""
    return checked(run(engine, key, plan, identity))


def with_cost(outcome: Outcome, pilot: Counter) -> Outcome:
    """The outcome, charged for its pilot too."""
    return dataclasses.replace(outcome, evaluations=outcome.evaluations.plus(pilot))


def first_success(result: Result) -> dict[str, Any]:
    """The details of the first run whose estimate is not zero, or else of the first run."""
    kept = len(jax.tree.leaves(result.details)[0])
    return take(result.details, (result.runs.mantissa[:kept] != 0).argmax())


def pooled_samples(result: Result, *names: str) -> tuple[Any, ...]:
    """The weights of the samples of all runs that kept any, then the named details, merged.

    Each run weighs in proportion to its estimate. The weights are zero if no run has one.
    """
    xp: Any = jnp if is_traced(result.runs) else np
    weights = result.details["weights"]
    runs = take(result.runs, slice(len(weights)))
    with np.errstate(all="ignore"):
        logs = xp.log(abs(runs.mantissa)) + runs.log_scale
        shares = xp.nan_to_num(xp.exp(logs - logs.max()))
        weights = xp.nan_to_num(weights * (shares / weights.sum(1))[:, None], posinf=0.0)
        weights = xp.nan_to_num(weights / weights.sum())
    merged = [weights, *(result.details[name] for name in names)]
    return tuple(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), merged))
