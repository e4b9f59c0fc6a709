"""The long-run share of time that a chain spends in a rare set."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.markov import chains
from jaxrare.markov.chain import Chain
from jaxrare.markov.steady_state.equilibration import Equilibration
from jaxrare.markov.steady_state.levels import Setting, optimal_design, pilot_design
from jaxrare.markov.steady_state.recurrent import Design, RecurrentSplitting
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Controls, Plan, as_key, whole_number
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import own_settings

_COPIES = 128
_DEFAULT_ERROR = 0.05
# Aiming a little lower makes it rare for noise to call for a whole second replica.
_MARGIN = 0.85
_DIAGNOSTICS = (
    *("cycle_rate", "cycle_rate_error", "time_error", "variance_ratio", "origin_shift"),
    *("stay", "stay_spread", "useful_share"),
)


@own_settings
def steady_state_probability(
    key: Any,
    chain: Chain,
    coordinate: Callable[[Any], Any],
    *,
    at_least: float,
    recurrency_level: float | None = None,
    burn_in: int | None = None,
    lanes: int = 256,
    capacity: int = 32_768,
    max_steps: int = 1_000_000,
    **controls: Unpack[Controls],
) -> Estimate:
    """The stationary probability that ``coordinate(state) >= at_least``.

    The run is cut into cycles, each of which begins when the coordinate comes down through the
    recurrency level. Plain runs give the rate of cycles, and splitting gives the time in the event
    per cycle. Pilots choose the levels and the effort for ``relative_error``, or else for an error
    of 5% in each replica. They act on the host, so this question cannot be traced.

    Args:
        recurrency_level: By default, the highest level with nearly the most crossings.
        burn_in: The steps that the chain needs to forget its start. By default it is measured.
        lanes: How many paths each device steps side by side.
        capacity: The most states stored for one stage. It caps the size of a replica.
        max_steps: The longest that the chain may take to settle, or a path to end its cycle.

    Returns:
        An estimate whose ``details`` hold the design (``recurrency_level``, ``burn_in``,
        ``levels``, ``factors``, ``pilot_evaluations``), each run's estimate (``replicas``), and
        one run's diagnostics, which the manual lists.
    """
    key, plan = as_key(key), Plan.of(controls)
    chains.check_chain("chain", chain)
    chains.check_function("coordinate", coordinate)
    if is_traced((key, chain, at_least, jnp.zeros(()))):
        raise ValueError(
            "steady_state_probability plans on the host, so it cannot be used under jit, vmap or "
            "pmap. Call it directly; replicas= and devices= give many runs."
        )
    threshold = _height("at_least", at_least)
    level = np.nan if recurrency_level is None else _height("recurrency_level", recurrency_level)
    if level >= threshold:
        raise ValueError(f"recurrency_level must lie below at_least={at_least}; got {level}.")
    wait = np.int32(-1) if burn_in is None else chains.step_count("burn_in", burn_in, least=0)
    limit = chains.step_count("max_steps", max_steps)
    if wait > limit // 4:
        raise ValueError(f"max_steps must be at least 4 times burn_in={burn_in}; got {max_steps}.")
    lanes = whole_number("lanes", lanes, least=1)
    capacity = whole_number("capacity", capacity, least=max(2 * lanes, 1024))
    equilibration_key, pilot_key, key = jax.random.split(key, 3)

    def splitting(design: Design) -> RecurrentSplitting:
        return RecurrentSplitting(chain, coordinate, design, limit, _COPIES, lanes, capacity)

    numbers_given = np.asarray(threshold), np.asarray(level), wait, limit
    equilibration = chains.run_chain(
        Equilibration(chain, coordinate, *numbers_given, _COPIES),
        equilibration_key,
        plan.for_pilot(),
    )
    spent = int(equilibration.pooled.evaluations.exact())
    if equilibration.pooled.status != Status.OK:
        return _unanswered(equilibration.pooled.status, spent)
    level, rate, window = (
        equilibration.details[name].item() for name in ("level", "rate", "window")
    )
    burn_in = window if burn_in is None else int(wait)
    setting = Setting(level, threshold, burn_in, window, rate, _COPIES, capacity)

    trial = splitting(pilot_design(setting))
    pilot = chains.run_chain(trial, pilot_key, plan.after(spent).for_pilot())
    spent += int(pilot.pooled.evaluations.exact())
    if (status := pilot.pooled.status) >= Status.EXTINCT:
        return _unanswered(Status.PILOT_DIED if status == Status.EXTINCT else status, spent)
    design = optimal_design(setting, take(pilot.details, 0), _error_of_one_run(plan))

    def identity() -> dict[str, Any]:
        behaviour = chain.fingerprint(**chains.reading("coordinate", coordinate))
        sizes = {"lanes": lanes, "capacity": capacity, "max_steps": int(limit)}
        asked = {"question": "steady_state_probability", "at_least": threshold}
        return asked | behaviour | sizes | {"design": jax.tree.leaves(design)}

    result = chains.run_chain(splitting(design), key, plan.after(spent), identity)
    outcome = chains.with_cost(result.pooled, Counter.of(spent))
    details = _details(result, design) | {"pilot_evaluations": np.int64(spent)}
    return deliver(Estimate("steady_state_probability", outcome, 0.0, details=details))


def _height(name: str, value: Any) -> float:
    number = value.item() if isinstance(value, np.ndarray | jax.Array) and not value.ndim else value
    if not (isinstance(number, numbers.Real) and math.isfinite(number)):
        raise ValueError(f"{name} must be a finite number; got {value!r}.")
    return float(number)


def _error_of_one_run(plan: Plan) -> float:
    if plan.relative_error is None:
        return _DEFAULT_ERROR * math.sqrt(plan.devices)
    return _MARGIN * plan.relative_error * math.sqrt(plan.devices * plan.replicas)


def _unanswered(status: Any, spent: int) -> Estimate:
    """A pilot fell short, so all that is known is that a probability is at most 1."""
    outcome = Outcome(0.0, 0.0, 0.0, np.int32(status), Counter.of(spent), log_bound=0.0)
    return deliver(Estimate("steady_state_probability", outcome, 0.0))


def _details(result: Result, design: Design) -> dict[str, Any]:
    one, stages, runs = chains.first_success(result), int(design.stages), result.runs
    factors = design.factors[: stages + 1].astype(np.int64)
    factors[0] *= design.roots
    return {name: one[name] for name in _DIAGNOSTICS} | {
        "recurrency_level": design.levels[0],
        "burn_in": design.burn_in,
        "levels": design.levels[1 : stages + 1],
        "factors": factors,
        "stage_probabilities": one["reached"][:stages, -1],
        "origins": take(one["origins"], slice(one["origin_count"])),
        "top_origins": take(one["top_origins"], slice(one["top_count"])),
        "replicas": runs.mantissa * np.exp(runs.log_scale.astype(float)),
    }
