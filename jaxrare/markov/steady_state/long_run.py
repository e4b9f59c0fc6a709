"""A question about a chain's long run, from its arguments through its pilots to its outcome."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import chains, pilots
from jaxrare.markov.chain import Chain, Dynamics
from jaxrare.markov.derived import Clock, Mortal, Restarted, Target
from jaxrare.markov.hitting.doubts import MOST_EXCESS
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.learning.genealogy import can_learn, learn_coordinate
from jaxrare.markov.methods import how_made
from jaxrare.markov.steady_state.equilibration import Equilibration
from jaxrare.markov.steady_state.levels import Setting, optimal_design, pilot_design
from jaxrare.markov.steady_state.recurrent import Design, RecurrentSplitting
from jaxrare.markov.tilting.terms import tilted_engine
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import take
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.checkpoint import saved_setting
from jaxrare.runtime.controls import Plan, whole_number
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import outside_transforms
from jaxrare.runtime.sizes import default_size
from jaxrare.runtime.stages import Stages

_COPIES = 128
_DEFAULT_ERROR = 0.05
# Aiming a little lower makes it rare for noise to call for a whole second replica.
_MARGIN = 0.85
# A window spans 20 to 40 correlation times, and the way up to a rare event takes a few.
_LIVES_PER_WINDOW = 8
# With this many arrivals for each copy and window, plain paths are as cheap as splitting.
_COMMON = 1 / 8
_DIAGNOSTICS = (
    *("cycle_rate", "cycle_rate_error", "time_error", "variance_ratio", "origin_shift"),
    *("stay", "stay_spread"),
)


@dataclasses.dataclass(frozen=True)
class LongRun:
    """Checked arguments.

    Attributes:
        level: The recurrency level, or NaN to choose one.
        burn_in: Negative to measure it.
        restarts: The chain starts afresh at the target, and the run counts arrivals in each unit
            of time, not the share of time.
    """

    question: str
    plan: Plan
    model: Chain | JumpProcess
    coordinate: Callable[[Any], Any]
    threshold: float
    learn: bool
    level: float
    burn_in: np.int32
    lanes: int
    capacity: int
    max_steps: np.int32
    restarts: bool = False

    @classmethod
    def of(
        cls,
        question: str,
        plan: Plan,
        model: Any,
        coordinate: Any,
        at_least: Any,
        learn: Any,
        recurrency_level: Any,
        burn_in: Any,
        lanes: Any,
        capacity: Any,
        max_steps: Any,
    ) -> "LongRun":
        """Check a question's arguments."""
        chains.check_chain("chain", model, or_process=True)
        chains.check_function("coordinate", coordinate)
        if not outside_transforms():
            raise ValueError(
                f"{question} plans on the host, so it cannot be used under jit, vmap or "
                "pmap. Call it directly; replicas= and devices= give many runs."
            )
        threshold, level = chains.height("at_least", at_least), math.nan
        if recurrency_level is not None:
            level = chains.height("recurrency_level", recurrency_level)
        if level >= threshold:
            raise ValueError(f"recurrency_level must lie below at_least={at_least}; got {level}.")
        wait = np.int32(-1) if burn_in is None else chains.step_count("burn_in", burn_in, least=0)
        limit = chains.step_count("max_steps", max_steps)
        if wait > limit // 4:
            raise ValueError(
                f"max_steps must be at least 4 times burn_in={burn_in}; got {max_steps}."
            )
        if lanes is None:
            lanes = default_size(plan, "lanes", 256, lambda: chains.state_size(model), shared=False)
            lanes = min(lanes, whole_number("capacity", capacity, least=1024) // 2)
        lanes = whole_number("lanes", lanes, least=1)
        capacity = whole_number("capacity", capacity, least=max(2 * lanes, 1024))
        learn = chains.flag("learn", learn) and recurrency_level is None
        sizes = wait, lanes, capacity, limit
        return cls(question, plan, model, coordinate, threshold, learn, level, *sizes)

    @property
    def process(self) -> JumpProcess | None:
        """The model, if it runs in continuous time."""
        return self.model if isinstance(self.model, JumpProcess) else None

    @property
    def target(self) -> Target:
        """The event."""
        return Target(self.coordinate, np.asarray(self.threshold, jnp.result_type(float)))

    @property
    def chain(self) -> Dynamics:
        """The chain whose long run is studied."""
        steps = chains.steps_of(self.model)
        return Restarted(steps, self.target) if self.restarts else steps

    def prepare(self, key: Array, terms: Callable[..., Any]) -> tuple[Stages, pilots.Prepared]:
        """Run or recall the pilots. ``terms`` is the pilot that may tilt a process's jumps."""
        # A file of format version 1 holds the design, but not what its pilots cost.
        design = saved_setting(self.plan, "design")

        def identity() -> dict[str, Any]:
            asked = {"question": self.question, "at_least": self.threshold}
            asked |= chains.fingerprint(self.model, self.coordinate)
            asked |= {"lanes": self.lanes, "capacity": self.capacity, "max_steps": self.max_steps}
            chosen = {"learn": self.learn, "recurrency_level": self.level, "burn_in": self.burn_in}
            return asked | (chosen if design is None else {"design": design})

        def find(budget: pilots.Budget) -> dict[str, Any]:
            if design is not None:
                return {"design": vars(Design(*design))}
            tilts, own_key = self.learn and self.process, jax.random.fold_in(key, 4)
            if tilts and (tilt := terms(budget, own_key, self.process, self.target)):
                return tilt
            return self._splitting_pilots(budget, key)

        stages = Stages(jax.random.split(key, 3)[2], self.plan, identity, self.model)
        return stages, pilots.prepare(stages, self.plan, self.max_steps, find)

    def finish(
        self, key: Array, stages: Stages, prepared: pilots.Prepared, engine: Any = None
    ) -> tuple[Outcome, dict[str, Any]]:
        """The outcome and details of the run that the pilots prepared, or of another engine."""
        found = prepared.found
        if self.process and "terms" in found:
            engine = tilted_engine(self.process, self.target, found, self.max_steps, self.lanes)
        elif engine is None:
            engine = self._splitting(found.get("coordinate"), Design(**found["design"]))
        plan = self.plan.after(prepared.evaluations)
        result = stages.run("", engine, jax.random.split(key, 3)[2], plan)
        runs = chains.checked(result, engine.chain).runs
        details = how_made(engine) | {
            "pilot_evaluations": np.int64(prepared.evaluations),
            "replicas": runs.mantissa * np.exp(runs.log_scale.astype(float)),
            "useful_share": chains.first_success(result)["useful_share"],
        }
        outcome = chains.with_cost(result.pooled, Counter.of(prepared.evaluations))
        if isinstance(engine, RecurrentSplitting):
            details |= _splitting_details(result, engine.design)
            if pilots.parts(engine.chain) > 1 and _excess(result, engine.design) > MOST_EXCESS:
                status = np.maximum(outcome.status, Status.POOR_COORDINATE)
                outcome = dataclasses.replace(outcome, status=status)
        return outcome, details

    def _splitting(self, learnt: dict[str, Any] | None, design: Design) -> RecurrentSplitting:
        timed = self.process or self.restarts
        clock = Clock(self.process, self.target if self.restarts else None) if timed else None
        sizes = self.max_steps, _COPIES, self.lanes, self.capacity
        return RecurrentSplitting(self.chain, self._split_on(learnt)[0], design, *sizes, clock)

    def _split_on(self, learnt: dict[str, Any] | None) -> tuple[Callable[[Any], Any], float]:
        """The coordinate to split on, and its threshold."""
        return (Learnt(self.target, **learnt), 1.0) if learnt else (self.coordinate, self.threshold)

    def _settle(self, budget: pilots.Budget, key: Array, learnt: Any) -> dict[str, Any]:
        coordinate, threshold = self._split_on(learnt)
        numbers = np.asarray(threshold), np.asarray(self.level), self.burn_in, self.max_steps
        status, seen = budget.run(Equilibration(self.chain, coordinate, *numbers, _COPIES), key)
        if status != Status.OK:
            raise pilots.PilotStopped(status)
        return seen

    def _splitting_pilots(self, budget: pilots.Budget, key: Array) -> dict[str, Any]:
        """The design and any learnt coordinate; or, if arrivals are common, the steps to one."""
        settling_key, pilot_key, _ = jax.random.split(key, 3)
        seen, learnt = self._settle(budget, settling_key, None), None
        if self.learn and seen["arrivals"] < _COMMON and can_learn(self.chain):
            lifetime = np.asarray(seen["window"] / _LIVES_PER_WINDOW, jnp.result_type(float))
            mortal = Mortal(self.chain, seen["states"], lifetime)
            span, own_key = self.threshold - seen["level"], jax.random.fold_in(key, 3)
            if learnt := learn_coordinate(budget, own_key, mortal, self.target, -math.inf, span):
                again = self._settle(budget, settling_key, learnt)
                seen = again | {"window": max(seen["window"], again["window"])}
        level, rate, window = (seen[name].item() for name in ("level", "rate", "window"))
        if seen["arrivals"] >= _COMMON:
            return {"steps": window / seen["arrivals"].item()}
        burn_in = window if self.burn_in < 0 else int(self.burn_in)
        threshold = self._split_on(learnt)[1]
        setting = Setting(level, threshold, burn_in, window, rate, _COPIES, self.capacity)
        status, trial = budget.run(self._splitting(learnt, pilot_design(setting)), pilot_key)
        if status >= Status.EXTINCT:
            raise pilots.PilotStopped(Status.PILOT_DIED if status == Status.EXTINCT else status)
        design = optimal_design(setting, trial, _error_of_one_run(self.plan))
        return {"coordinate": learnt, "design": vars(design)}


def _error_of_one_run(plan: Plan) -> float:
    if plan.relative_error is None:
        return _DEFAULT_ERROR * math.sqrt(plan.devices)
    return _MARGIN * plan.relative_error * math.sqrt(plan.devices * plan.replicas)


def _excess(result: Result, design: Design) -> float:
    """The variance of the time in the event, over (4.1), which holds for an ideal coordinate."""
    stages, details = int(design.stages), result.details
    chances = details["reached"][:, :stages, -1].astype(float)
    with np.errstate(all="ignore"):
        spreads = np.column_stack([1 / chances - 1, details["stay_spread"] ** 2])
        growth = design.factors[: stages + 1] * np.insert(chances, 0, design.roots, axis=1)
        ideal = (spreads / growth.cumprod(1)).sum(1)
    ended = np.isfinite(ideal + details["time_error"]) & (ideal > 0)
    return (
        float((details["time_error"][ended] ** 2).sum() / ideal[ended].sum()) if ended.any() else 1
    )


def _splitting_details(result: Result, design: Design) -> dict[str, Any]:
    one, stages = chains.first_success(result), int(design.stages)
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
    }
