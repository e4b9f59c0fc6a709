"""The mean of a function of a chain's state at a fixed time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.markov import chains
from jaxrare.markov.chain import Chain, measure
from jaxrare.markov.derivatives import by_differences
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.particles import potentials
from jaxrare.markov.particles.potential_pilot import PotentialPilot
from jaxrare.markov.particles.system import ParticleSystem
from jaxrare.markov.pinning import pinned
from jaxrare.markov.solving.expectation import solved_at
from jaxrare.markov.starts.wide import widened
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.primitives.resampling import SCHEMES
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Controls, Limits, as_key, positive, whole_number
from jaxrare.runtime.run import Run
from jaxrare.runtime.settings import own_settings

_STEPS, _ANCESTORS_OF_RARE_STARTS = 32, 100


@own_settings
@by_differences
def path_expectation(
    key: Any,
    chain: Chain | JumpProcess,
    observable: Callable[[Any], Any] | None = None,
    *,
    steps: int | None = None,
    time: float | None = None,
    log_observable: Callable[[Any], Any] | None = None,
    log_potential: Callable[[Any, Any, Any], Any] | None = None,
    coordinate: Callable[[Any], Any] | None = None,
    particles: int | None = None,
    resampling: Literal["systematic", "multinomial"] = "systematic",
    paths: int = 0,
    pilot_chain: Chain | None = None,
    pilot_particles: int = 4096,
    **controls: Unpack[Controls],
) -> Estimate:
    """The mean of ``observable(state)`` after ``steps`` steps, by an interacting particle system.

    A ``JumpProcess`` is asked at a ``time``. One with few states is solved, unless a potential or
    ``paths`` are asked for. Otherwise particles reach that time in ``steps``, by default 32.

    Before each step, particles are resampled in proportion to a potential, which the estimate
    then divides out. It is unbiased for any finite ``log_potential``.

    Args:
        observable: A number of either sign; for a probability, a boolean.
        log_observable: In its place, the log of one that would underflow or overflow.
        log_potential: ``log_potential(k, previous, current)`` for ``k`` from 0 to ``steps - 1``.
            At ``k = 0`` both states are the first one. See ``jaxrare.potentials``.
        coordinate: With no ``log_potential``, a pilot learns one as a function of this number and
            of time. It defaults to the state, if that is a single number.
        particles: The size of the population, over all devices; by default 10,000 on a CPU.
        paths: How many ancestral paths to return. If any, every state of the run is kept.
        pilot_chain: A cheaper chain with the same kind of state, for the pilot to learn from.
        pilot_particles: The size of the population in each of the pilot's four rounds.

    Returns:
        An estimate whose ``samples`` are the final states, weighted by their shares of it. Its
        ``details`` hold one run's ``effective_sizes`` at each time and, if asked for, its
        ``paths``, with leaves ``[path, time, ...]``; after a pilot, also the ``potential`` and
        the ``losses`` along each round's fit.
    """
    key, plan = as_key(key), Limits.of(controls)
    chains.check_chain("chain", chain, or_process=True)
    if isinstance(chain, JumpProcess) != (time is not None):
        raise TypeError(
            "Give time= for a JumpProcess, and only steps= for a Chain; got "
            f"time={time} for a {type(chain).__name__}."
        )
    in_logs = log_observable is not None
    if in_logs and observable is not None:
        raise ValueError("Pass either observable or log_observable, not both.")
    function: Any = log_observable if in_logs else observable
    chains.check_function("log_observable" if in_logs else "observable", function)
    if resampling not in SCHEMES:
        raise ValueError(f"resampling must be one of {list(SCHEMES)}; got {resampling!r}.")
    spent = 0
    if isinstance(chain, JumpProcess):
        time, steps = positive("time", time), _STEPS if steps is None else steps
        process, chain = chain, chain.chain(time / chains.step_count("steps", steps))
        if log_potential is None and not paths:
            solved, spent = solved_at(key, plan, process, function, time, in_logs)
            if solved is not None:
                return solved
            plan = plan.after(spent)
    if particles is None:
        kept = int(chains.step_count("steps", steps)) if paths else 1
        particles = plan.size("particles", 10_000, lambda: chains.state_size(chain) * kept)
    settings: dict[str, Any] = {
        "steps": int(chains.step_count("steps", steps)),
        "particles": plan.share(whole_number("particles", particles, least=2 * plan.devices)),
        "resampling": resampling,
        "paths": whole_number("paths", paths, least=0),
    }
    name = "log_observable" if in_logs else "observable"
    chain = pinned(chain, log_potential if callable(log_potential) else None, **{name: function})
    is_scalar, is_event = _kinds(chain, function)
    readings, wide = chains.reading(name, function), widened(chain, key, plan)

    def identity(**more: Any) -> dict[str, Any]:
        asked = {"question": "path_expectation", **settings, "widened": bool(wide) or None}
        return asked | chains.steps_of(chain).fingerprint(**readings, **more)

    details, pilot, stages = {}, None, None
    if log_potential is None:
        coordinate = _coordinate(coordinate, is_scalar)
        source = chain if pilot_chain is None else pilot_chain
        chains.check_chain("pilot_chain", source)
        source = pinned(source, coordinate=coordinate, **{name: function})
        chain = source if pilot_chain is None else pinned(chain, coordinate=coordinate)
        size = whole_number("pilot_particles", pilot_particles, least=2)
        sizes, own = (settings["steps"], size), widened(source, key, plan) if pilot_chain else wide
        learner = PotentialPilot(source, function, coordinate, *sizes, in_logs, own)

        def with_pilot() -> dict[str, Any]:
            behaviour = source.fingerprint(**chains.reading("coordinate", coordinate))
            own = {"pilot_particles": size, "pilot code": behaviour.pop("code")}
            return identity() | own | {"pilot": behaviour}

        key, pilot_key = jax.random.split(key)
        # A file of format version 1 holds no pilot, only readings of the potential that it learnt.
        if plan.saved("log_potential") is None:
            stages = Run(key, plan, with_pilot, (chain, learner))
            learnt = chains.checked(
                stages.stage("pilot", learner, pilot_key, plan.for_pilot()), source
            )
        else:
            learnt = chains.checked(Run(key, plan.for_pilot()).pilot(learner, pilot_key), source)
        details = {name: take(learnt.details[name], 0) for name in ("potential", "losses")}
        log_potential = potentials.tabulated(**details["potential"], coordinate=coordinate)
        pilot, plan = learnt.pooled, plan.after(learner.cost)
        if plan.checkpoint is not None and pilot.status != Status.OK:
            stages, plan = None, dataclasses.replace(plan, checkpoint=None)
    elif coordinate is not None or pilot_chain is not None:
        raise ValueError(
            "coordinate and pilot_chain serve to learn a potential, but log_potential was given. "
            "Pass one or the other."
        )
    chains.check_function("log_potential", log_potential)

    def weigh(*states: Any) -> list[Any]:
        times = np.unique(np.linspace(0, settings["steps"] - 1, 8).astype(np.int32))
        at = (functools.partial(log_potential, jnp.asarray(k)) for k in times)
        return [measure("log_potential", potential, *states) for potential in at]

    engine = ParticleSystem(
        chain, function, log_potential, in_logs=in_logs, widened=wide, **settings
    )
    stages = stages or Run(key, plan, lambda: identity(log_potential=weigh), engine)
    result = chains.checked(stages.stage("", engine, key, plan), chain)
    outcome = result.pooled if pilot is None else _after_pilot(result.pooled, pilot)
    outcome = chains.with_cost(outcome, Counter.of(spent)) if spent else outcome
    outcome = outcome if wide is None else _with_doubt(outcome, result.details["rare_starts"])
    one = chains.first_success(result)
    details |= {name: one[name] for name in ("effective_sizes", "paths") if name in one}
    weights, samples = chains.pooled_samples(result, "samples")
    signed = not in_logs and (
        is_traced(result.runs) or result.details["signed"].any() or outcome.mantissa < 0
    )
    ceiling = 0.0 if is_event and not in_logs else None if signed else math.inf
    estimate = Estimate("path_expectation", outcome, ceiling, samples, weights, details=details)
    return deliver(estimate, chains.start_advice(chain, estimate))


def _kinds(chain: Chain, observable: Callable[[Any], Any]) -> tuple[bool, bool]:
    """Whether the state is a single number, and whether the observable is a boolean."""
    state, value = jax.eval_shape(_first_values, chain, jax.tree_util.Partial(observable))
    return getattr(state, "ndim", None) == 1, getattr(value, "dtype", None) == jnp.bool_


def _first_values(chain: Chain, observable: Callable[[Any], Any]) -> tuple[Any, Any]:
    states = chain.begin(jnp.zeros((1, 2), jnp.uint32))
    return states, jax.vmap(observable)(states)


def _coordinate(coordinate: Any, is_scalar: bool) -> Callable[[Any], Any]:
    if coordinate is None and not is_scalar:
        raise ValueError(
            "The state is not a single number, so name the number to steer by: pass "
            "coordinate=lambda state: ..., or a log_potential of your own."
        )
    chosen = jnp.asarray if coordinate is None else coordinate
    chains.check_function("coordinate", chosen)
    return chosen


def _with_doubt(outcome: Outcome, rare_starts: Any) -> Outcome:
    """A potential suits ordinary starts. Under it rare ones may have heavy weights, which only
    many families would show."""
    xp: Any = jnp if is_traced(outcome) else np
    few = outcome.ancestors < _ANCESTORS_OF_RARE_STARTS * rare_starts.mean()
    return dataclasses.replace(
        outcome, status=xp.maximum(outcome.status, few * Status.FEW_ANCESTORS)
    )


def _after_pilot(outcome: Outcome, pilot: Outcome) -> Outcome:
    """Charge for the pilot, and keep its status if it was stopped or met a NaN."""
    xp: Any = jnp if is_traced((outcome, pilot)) else np
    status = xp.maximum(outcome.status, pilot.status)
    return dataclasses.replace(chains.with_cost(outcome, pilot.evaluations), status=status)
