"""A question about a chain's long run, from its arguments through its pilots to its outcome."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import chains, curves, pilots
from jaxrare.markov.chain import Chain, Dynamics
from jaxrare.markov.derived import Ahead, Clock, KilledChain, Restarted, TargetSet
from jaxrare.markov.hitting.doubts import MOST_EXCESS
from jaxrare.markov.jump_process import JumpProcess, quick_steps
from jaxrare.markov.leaps import with_leaps
from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.learning.genealogy import can_learn, learn_coordinate
from jaxrare.markov.mean_time.plain import plain_engine, reciprocal
from jaxrare.markov.methods import how_made
from jaxrare.markov.pinning import pinned
from jaxrare.markov.solving.curves import share_curve
from jaxrare.markov.solving.equations import MeanTime
from jaxrare.markov.solving.solve import Solved, solve, solve_share
from jaxrare.markov.starts.wide import Widened
from jaxrare.markov.steady_state.diagnostics import excess, leaps_of, splitting_details
from jaxrare.markov.steady_state.equilibration import Equilibration
from jaxrare.markov.steady_state.levels import Setting, optimal_design, pilot_design, rise
from jaxrare.markov.steady_state.recurrent import Design, RecurrentSplitting
from jaxrare.markov.tilting.terms import mean_time_terms, steady_state_terms, tilted_engine
from jaxrare.markov.wells.classes import Classes
from jaxrare.markov.wells.cores import BROKEN
from jaxrare.markov.wells.search import WellSearch
from jaxrare.markov.wells.weighing import Weighing
from jaxrare.primitives.counter import Counter
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.curve import TailCurve
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Limits, whole_number
from jaxrare.runtime.settings import outside_transforms

_COPIES, _LANES, _CAPACITY = 128, 256, 2**15
_DEFAULT_ERROR, _TOLERATED_ERROR, _MOST_REPLICAS = 0.05, 0.09, 8
# Aiming a little lower makes it rare for noise to call for a whole second replica.
_MARGIN = 0.85
# A window spans 20 to 40 correlation times, and the way up to a rare event takes a few. Lives
# of a whole window cost a fast spiral three times as much.
_LIVES_PER_WINDOW = 8
# With this many arrivals for each copy and window, plain paths are as cheap as splitting.
_COMMON = 1 / 8


@dataclasses.dataclass(frozen=True)
class LongRun:
    """Checked arguments.

    Attributes:
        level: The recurrency level, or NaN to choose one.
        burn_in: Negative to measure it.
        growth: How many times more copies and paths the run has than on a CPU.
        restarts: The chain starts afresh at the target, and the run counts arrivals in each unit
            of time, not the share of time.
    """

    question: str
    plan: Limits
    model: Chain | JumpProcess
    coordinate: Callable[[Any], Any]
    threshold: float
    learn: bool
    level: float
    burn_in: np.int32
    lanes: int
    capacity: int
    max_steps: np.int32
    growth: int
    restarts: bool = False

    @classmethod
    def of(
        cls,
        question: str,
        plan: Limits,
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
        growth, model = 1, pinned(model, coordinate=coordinate)
        work = chains.step_work(chains.steps_of(model), coordinate, plan.hardware)
        if capacity is None:
            # An origin is kept with its height, its peak and its copy.
            capacity = plan.size(
                "capacity", _CAPACITY, lambda: chains.state_size(model) + 3, work, shared=False
            )
            growth = capacity // _CAPACITY
        if lanes is None:
            lanes = plan.lanes(_LANES, whole_number("capacity", capacity, least=1024) // 2, work)
        lanes = whole_number("lanes", lanes, least=1)
        capacity = whole_number("capacity", capacity, least=max(2 * lanes, 1024))
        learn = chains.flag("learn", learn) and recurrency_level is None
        sizes = wait, lanes, capacity, limit, growth
        return cls(question, plan, model, coordinate, threshold, learn, level, *sizes)

    @property
    def copies(self) -> int:
        """The plain runs that count cycles."""
        return _COPIES * self.growth

    @property
    def process(self) -> JumpProcess | None:
        """The model, if it runs in continuous time."""
        return self.model if isinstance(self.model, JumpProcess) else None

    @property
    def target(self) -> TargetSet:
        """The event."""
        return TargetSet(self.coordinate, np.asarray(self.threshold, jnp.result_type(float)))

    @property
    def chain(self) -> Dynamics:
        """The chain whose long run is studied."""
        return Restarted(self._steps, self.target) if self.restarts else self._steps

    @functools.cached_property
    def _steps(self) -> Chain:
        return quick_steps(self.model)

    def answer(self, key: Array) -> tuple[Estimate, Solved | None]:
        """The estimate, and the solution if it comes from one."""
        run, found, status = self._prepare(key)
        ceiling = math.inf if self.restarts else 0.0
        if status:
            estimate = unanswered(self.question, status, run.spent, ceiling)
        else:
            outcome, details, curve = self._finish(run, found)
            if self.restarts and "design" in found:
                with np.errstate(divide="ignore"):
                    outcome, details["replicas"] = reciprocal(outcome), 1 / details["replicas"]
            status = np.maximum(outcome.status, found.get("doubt", 0)).astype(np.int32)
            outcome = dataclasses.replace(outcome, status=status)
            estimate = Estimate(self.question, outcome, ceiling, curve=curve, details=details)
        return deliver(estimate, chains.start_advice(self.model, estimate)), found.get("solved")

    def _prepare(self, key: Array) -> tuple[Any, dict[str, Any], int]:
        """The run, what its pilots found, and their status.

        They may have the answer: as ``"solved"``, or as an ``"outcome"`` with ``"details"``.
        """
        # A file of format version 1 holds the design, but not what its pilots cost.
        design = self.plan.saved("design")

        def identity() -> dict[str, Any]:
            asked = {"question": self.question, "at_least": self.threshold}
            asked |= chains.fingerprint(self.model, self.coordinate)
            asked |= {"lanes": self.lanes, "capacity": self.capacity, "max_steps": self.max_steps}
            chosen = {"learn": self.learn, "recurrency_level": self.level, "burn_in": self.burn_in}
            return asked | (chosen if design is None else {"design": design})

        def find() -> dict[str, Any]:
            if design is not None:
                return {"design": vars(Design(*design))}
            return self._pilots(run, key)

        own = jax.random.split(key, 3)[2]
        run = pilots.ChainRun(self.max_steps, own, self.plan, identity, self.model)
        return run, *run.prepare(find)

    def _pilots(self, run: pilots.ChainRun, key: Array, widens: bool = True) -> dict[str, Any]:
        """Solve a small process, or look at the start and the wells and plan to sample."""
        process, target, steps = self.process if self.learn else None, self.target, self._steps
        search_from = functools.partial(
            WellSearch, run, jax.random.fold_in(key, 5), self.model, target, self.restarts
        )
        search, wide, doubt = functools.cache(search_from), None, {}
        if process:

            def homes() -> list[Any]:
                return [well.home for well in search().wells]

            if self.restarts:
                solved = solve(run, process, target, MeanTime(), wells=homes)
            else:
                solved = solve_share(run, process, target, homes)
            if solved:
                return {"solved": solved}
        if widens and steps.starts_at_random and search().wells:
            wide = Widened.of(self.model, jax.random.fold_in(key, 6))
            classes = Classes.of(search(), wide, search_from)
            if classes.labels.min() < 0:
                doubt = {"doubt": np.int32(Status.RARE_START)}
            elif classes.labels.max() > 0:
                return self._by_classes(run, classes)
        if math.isnan(self.level) and len(search().wells) > 1:
            return doubt | self._weighed(run, search(), wide)
        terms = mean_time_terms if self.restarts else steady_state_terms
        if process and (tilt := terms(run, jax.random.fold_in(key, 4), process, target)):
            return doubt | tilt
        return doubt | self._splitting_pilots(run, key)

    def _part(
        self, run: pilots.ChainRun, number: int, plans: Callable[..., Any], **asked: Any
    ) -> tuple[Outcome, dict[str, Any], dict[str, Any]]:
        """Another question on the way to this one, whose ``number`` gives its key and its section
        of the checkpoint.

        Returns its outcome, its details, and what its pilots found by ``plans(part, run, key)``.
        """
        key = jax.random.fold_in(run.key, number)
        own = run.limits.checkpoint and run.limits.checkpoint.section(f" part {number}.")
        plan = dataclasses.replace(run.left, relative_error=asked.pop("error"), checkpoint=own)
        part, (pilot_key, own_key) = (
            dataclasses.replace(self, plan=plan, **asked),
            jax.random.split(key),
        )
        inner = pilots.ChainRun(self.max_steps, own_key, plan, dict)
        found, status = inner.prepare(lambda: plans(part, inner, pilot_key))
        details: dict[str, Any] = {}
        outcome = Outcome(0.0, 0.0, 0.0, status or Status.EXTINCT, Counter.of(inner.spent))
        if found:
            outcome, details, _ = part._finish(inner, found)
        run.spent += int(outcome.evaluations.exact())
        if outcome.status in (Status.EVALUATION_LIMIT, Status.TIME_LIMIT):
            raise pilots.PilotStopped(outcome.status)
        return outcome, details, found

    def _by_classes(self, run: pilots.ChainRun, classes: Classes) -> dict[str, Any]:
        plans, wanted = functools.partial(LongRun._pilots, widens=False), self.plan.relative_error
        outcomes = []
        for label in range(classes.labels.max() + 1):
            asked = {"model": classes.model_of(self.model, label), "error": wanted and wanted / 2}
            outcome, _, found = self._part(run, label, plans, **asked)
            outcomes.append(reciprocal(outcome) if self.restarts and "design" in found else outcome)
        outcome = chains.with_accuracy(classes.sum_of(outcomes, run.spent), wanted)
        chances = {"class_chances": np.bincount(classes.labels, classes.weights)}
        return {"outcome": outcome, "details": how_made(None) | chances}

    def _weighed(
        self, run: pilots.ChainRun, search: WellSearch, wide: Widened | None
    ) -> dict[str, Any]:
        wanted = self.plan.relative_error
        # An answer rests on about as many rare numbers as there are wells, and on a common one.
        each = wanted and wanted / math.sqrt(len(search.wells) + 1)
        details = how_made(None)

        def plans(leg: LongRun, inner: pilots.ChainRun, key: Array) -> dict[str, Any]:
            return found if "design" in (found := leg._splitting_pilots(inner, key)) else {}

        def split(model: Any, coordinate: Any, threshold: float, restarts: bool) -> Outcome:
            asked = {"model": model, "coordinate": coordinate, "threshold": threshold}
            asked |= {"restarts": restarts, "error": each}
            number = int(model.params.well * BROKEN + coordinate.place)
            outcome, own, found = self._part(run, number, plans, **asked)
            details["learnt"] = np.asarray(details["learnt"] | own.get("learnt", False))
            if found and outcome.status == Status.EXTINCT:
                # The pilot found a way. Its figure is a doubt, if the answer depends on it.
                guess = np.log(found["guess"]), Status.OTHER_WELL
                return Outcome(1.0, 1.0, *guess, outcome.evaluations)
            return outcome

        weighing = Weighing(search, split, each or _DEFAULT_ERROR, wide)
        outcome = chains.with_accuracy(weighing.outcome(), wanted)
        return {"outcome": outcome, "details": details | weighing.details()}

    def _finish(
        self, run: pilots.ChainRun, found: dict[str, Any]
    ) -> tuple[Outcome, dict[str, Any], TailCurve | None]:
        """The outcome, details and curve of the run that the pilots prepared.

        If it restarts and splits, the outcome is the rate of arrivals.
        """
        engine: Any
        curve = None
        if solved := found.get("solved"):
            found = {"outcome": solved.outcome(run), "details": solved.details(run)}
            curve = None if self.restarts else share_curve(solved, found["outcome"])
        if "outcome" in found:
            value = np.exp([found["outcome"].log_scale])
            usual = {"pilot_evaluations": np.int64(run.spent), "useful_share": np.ones(())}
            return found["outcome"], found["details"] | usual | {"replicas": value}, curve
        if self.process and "terms" in found:
            engine = tilted_engine(
                self.process, self.target, found, self.max_steps, self.lanes, growth=self.growth
            )
        elif "steps" in found:
            sizes = self.growth, self.lanes, self.max_steps
            engine = plain_engine(self.model, self.target, found, *sizes)
        else:
            design = Design(**found["design"])
            engine = self._splitting(found.get("coordinate"), design, found.get("edges"))
        result = run.stage("", engine)
        if self.learn and "design" in found:
            # A chain with coarse steps needs more than its pilot foresees.
            key = jax.random.fold_in(run.key, 2**31 - 1)
            result = run.refined(result, engine, key, _TOLERATED_ERROR, _MOST_REPLICAS)
        runs = chains.checked(result, engine.chain).runs
        details = how_made(engine) | {
            "pilot_evaluations": np.int64(run.spent),
            "replicas": runs.mantissa * np.exp(runs.log_scale.astype(float)),
            "useful_share": chains.first_success(result)["useful_share"],
        }
        outcome = chains.with_cost(result.pooled, Counter.of(run.spent))
        if isinstance(engine, RecurrentSplitting):
            details |= splitting_details(result, engine.design)
            if pilots.parts(engine.chain) > 1 and excess(result, engine.design) > MOST_EXCESS:
                status = np.maximum(outcome.status, Status.POOR_COORDINATE)
                outcome = dataclasses.replace(outcome, status=status)
            if not self.process and outcome.mantissa > 0:
                leaps = leaps_of(engine, self.target, details, len(runs.status))
                outcome = with_leaps(outcome, leaps, run.key, self.plan.max_evaluations)
            curve = curves.level_curve(result, engine.edges, outcome)
        elif "steps" in found and outcome.status == Status.EXTINCT:  # No path took any time.
            outcome = dataclasses.replace(outcome, status=np.int32(Status.STARTS_IN_TARGET))
        return outcome, details, curve

    def _splitting(self, learnt: Any, design: Design, edges: Any) -> RecurrentSplitting:
        timed, instant = chains.with_time(self.model), self.target if self.restarts else None
        clock = Clock(timed, instant) if timed or instant else None
        sizes = self.max_steps, self.copies, self.lanes, self.capacity
        coordinate, curve = self._split_on(learnt)[0], (self.coordinate, edges)
        return RecurrentSplitting(self.chain, coordinate, design, *sizes, clock, *curve)

    def _split_on(self, learnt: dict[str, Any] | None) -> tuple[Callable[[Any], Any], float]:
        """The coordinate to split on, and its threshold."""
        aim = self._aim
        return (Learnt(aim, **learnt), 1.0) if learnt else (aim.coordinate, self.threshold)

    @functools.cached_property
    def _aim(self) -> TargetSet:
        is_known = Ahead.is_known(self._steps, self.coordinate)
        return Ahead.of(self._steps, self.target, -math.inf) if is_known else self.target

    def _settle(self, run: pilots.ChainRun, key: Array, learnt: Any) -> dict[str, Any]:
        coordinate, threshold = self._split_on(learnt)
        numbers = np.asarray(threshold), np.asarray(self.level), self.burn_in, self.max_steps
        status, seen = run.study(Equilibration(self.chain, coordinate, *numbers, self.copies), key)
        if status != Status.OK:
            raise pilots.PilotStopped(status)
        return seen

    def _splitting_pilots(self, run: pilots.ChainRun, key: Array) -> dict[str, Any]:
        """The design and any learnt coordinate; or, if arrivals are common, the steps to one."""
        settling_key, pilot_key, _ = jax.random.split(key, 3)
        seen, learnt = self._settle(run, settling_key, None), None
        edges = None if self.restarts else curves.even_edges(seen["level"], self.threshold)
        if self.learn and seen["arrivals"] < _COMMON and can_learn(self.chain):
            lifetime = np.asarray(seen["window"] / _LIVES_PER_WINDOW, jnp.result_type(float))
            killed = KilledChain(self.chain, seen["states"], lifetime)
            span, own_key = self.threshold - seen["level"], jax.random.fold_in(key, 3)
            if learnt := learn_coordinate(run, own_key, killed, self._aim, -math.inf, span):
                again = self._settle(run, settling_key, learnt)
                seen = again | {"window": max(seen["window"], again["window"])}
        level, rate, window = (seen[name].item() for name in ("level", "rate", "window"))
        if seen["arrivals"] >= _COMMON:
            return {"steps": window / seen["arrivals"].item(), "size": pilots.parts(self.chain)}
        burn_in = window if self.burn_in < 0 else int(self.burn_in)
        threshold = self._split_on(learnt)[1]
        setting = Setting(level, threshold, burn_in, window, rate, self.copies, self.capacity)
        status, trial = run.study(self._splitting(learnt, pilot_design(setting), edges), pilot_key)
        if status >= Status.EXTINCT:
            raise pilots.PilotStopped(Status.PILOT_DIED if status == Status.EXTINCT else status)
        design = optimal_design(setting, trial, _error_of_one_run(self.plan, self.growth))
        guess = trial["cycle_rate"] * np.exp(rise(trial)[1][-1]) * trial["stay"]
        return {"coordinate": learnt, "design": vars(design), "guess": guess, "edges": edges}


def _error_of_one_run(plan: Limits, growth: int) -> float:
    if plan.relative_error is None:
        return _DEFAULT_ERROR * math.sqrt(plan.devices / growth)
    return _MARGIN * plan.relative_error * math.sqrt(plan.devices * plan.replicas)
