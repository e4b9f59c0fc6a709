"""What the questions about a chain have in common."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.markov.chain import Chain, Dynamics, measure
from jaxrare.markov.derived import own_state
from jaxrare.markov.jump_process import JumpProcess, jump_chain, rates_of
from jaxrare.markov.starts.laws import Laws
from jaxrare.models.memory import work_of
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import NanScoreError, Status
from jaxrare.runtime.controls import whole_number
from jaxrare.runtime.driver import Result
from jaxrare.runtime.hardware import Hardware

MOST_STEPS = 2**30


def check_chain(name: str, chain: Any, or_process: bool = False) -> None:
    """Refuse anything but a chain or, where it is welcome, a jump process."""
    if not (isinstance(chain, Chain) or (or_process and isinstance(chain, JumpProcess))):
        other, sampled = (" or a JumpProcess", "") if or_process else ("", " or a JumpProcess")
        raise TypeError(
            f"{name} must be a Chain(start, step){other}; got {chain!r}. "
            f"For an SDE{sampled}, pass its .chain(dt)."
        )


def check_function(name: str, function: Any) -> None:
    """Refuse anything that cannot be called."""
    if not callable(function):
        hint = f" Write lambda state: state[{function!r}]." * isinstance(function, str)
        raise TypeError(f"{name} must be a function; got {function!r}.{hint}")


def step_count(name: str, value: Any, least: int = 1) -> np.int32:
    """Check a number of steps. As an array, a new value does not compile again."""
    if whole_number(name, value, least) > MOST_STEPS:
        raise ValueError(f"{name} must be at most 2**30; got {value!r}.")
    return np.int32(value)


def reading(name: str, function: Callable[[Any], Any]) -> dict[str, Callable[[Any, Any], Any]]:
    """A function of the state, as an argument of ``Chain.fingerprint``."""
    return {name: lambda _, states: measure(name, function, states)}


def height(name: str, value: Any) -> float:
    """Check a value of the coordinate."""
    number = value.item() if isinstance(value, np.ndarray | jax.Array) and not value.ndim else value
    if not (isinstance(number, numbers.Real) and math.isfinite(number)):
        raise ValueError(f"{name} must be a finite number; got {value!r}.")
    return float(number)


def flag(name: str, value: Any) -> bool:
    """Check an argument that is on or off."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def fingerprint(model: Chain | JumpProcess, coordinate: Callable[[Any], Any]) -> dict[str, Any]:
    """What a chain or a process and its coordinate do on fixed keys."""
    readings = reading("coordinate", coordinate)
    if isinstance(model, JumpProcess):
        readings["rates"] = lambda _, states: jnp.log(rates_of(model, states))
    return steps_of(model).fingerprint(**readings)


def steps_of(model: Chain | JumpProcess) -> Chain:
    """A chain itself, or the jumps of a process."""
    return jump_chain(model) if isinstance(model, JumpProcess) else model


def with_time(model: Chain | JumpProcess) -> Chain | JumpProcess | None:
    """The model, unless its time is just its steps."""
    return model if isinstance(model, JumpProcess) or model.duration is not None else None


def start_advice(model: Chain | JumpProcess, estimate: Estimate) -> str:
    """For a warning about a run whose start is a random function."""
    chain, status = steps_of(model), estimate.status
    if not isinstance(status, Status) or not Status.OK < status < Status.EVALUATION_LIMIT:
        return ""
    if isinstance(chain.own_start, Laws) or not chain.starts_at_random:
        return ""
    return " If rare first states may matter, give the start as a law, such as stats.poisson(10)."


def state_size(model: Chain | JumpProcess) -> int:
    """How many numbers a state holds."""
    states = jax.eval_shape(steps_of(model).begin, jnp.zeros((1, 2), jnp.uint32))
    return sum(leaf.size for leaf in jax.tree.leaves(states))


def step_work(chain: Dynamics, coordinate: Callable[[Any], Any], hardware: Hardware) -> float:
    """About the numbers that one step of one path writes, where a size may follow that."""
    if hardware.most_growth == 1:
        return math.inf
    seeds = jnp.zeros((1, 2), jnp.uint32)
    step = jax.make_jaxpr(lambda old: measure("coordinate", coordinate, chain.advance(seeds, old)))
    return work_of(step(jax.eval_shape(chain.begin, seeds)).jaxpr)


def checked(result: Result, chain: Dynamics) -> Result:
    """The result of a run, or an error if it met a NaN or a state that it cannot leave."""
    if result.failure is not None:
        raise_failure(chain, result.failure["offender"])
    return result


def raise_failure(chain: Dynamics, state: Any) -> NoReturn:
    """Say what is wrong with a state, in the user's terms."""
    own, state = own_state(chain, state)
    if complaint := own.complaint(state):
        raise ValueError(complaint)
    raise NanScoreError(
        f"The chain, or a function of its state, gave NaN or an infinity at the state {state}. "
        "If the chain solves an SDE, use a smaller dt.",
        state,
    )


def with_cost(outcome: Outcome, pilot: Counter) -> Outcome:
    """The outcome, charged for its pilot too."""
    return dataclasses.replace(outcome, evaluations=outcome.evaluations.plus(pilot))


def with_accuracy(outcome: Outcome, wanted: float | None) -> Outcome:
    """The outcome, with a status if its relative error is larger than was asked for."""
    short = Status.ACCURACY_NOT_REACHED * (
        outcome.error > (wanted or np.inf) * abs(outcome.mantissa)
    )
    return dataclasses.replace(outcome, status=np.maximum(outcome.status, short).astype(np.int32))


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
