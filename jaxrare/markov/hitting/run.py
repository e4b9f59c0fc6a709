"""A hitting probability, from its checked arguments through its pilots to its estimate."""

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
from jaxrare.markov.chain import Chain, measure
from jaxrare.markov.committor import Committor
from jaxrare.markov.derived import Ahead, InTime, TargetSet, Timed
from jaxrare.markov.hitting.branching import BranchingPaths
from jaxrare.markov.hitting.doubts import leaps_of, with_doubts
from jaxrare.markov.hitting.scale import Scaled, typical_height
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.leaps import with_leaps
from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.learning.genealogy import can_learn, learn_coordinate
from jaxrare.markov.methods import how_made
from jaxrare.markov.paths import NEARLY_ONE
from jaxrare.markov.solving import curves as solved_curves
from jaxrare.markov.solving.equations import Chance, ChanceInTime
from jaxrare.markov.solving.samples import sample_paths
from jaxrare.markov.solving.solve import Solved, solve
from jaxrare.markov.starts.wide import Widened
from jaxrare.markov.tilting.guide import guessed_committor
from jaxrare.markov.tilting.sums import AbsorbedProcess
from jaxrare.markov.tilting.terms import hitting_terms, tilted_engine
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import outside_transforms

_QUESTION = "hitting_probability"
_TOLERATED_ERROR, _MOST_STEPS = 0.035, 2**27
_NEGLIGIBLE_STARTS, _TOLERATED_BY_STARTS = 0.1, 0.09


@dataclasses.dataclass(frozen=True)
class Hitting:
    """Checked arguments.

    Attributes:
        own, coordinate: The user's coordinate, and the one on which paths end at 0 and at 1.
        deadline: The horizon, in steps or in time.
        settings: Those of ``BranchingPaths``.
        refines: The user has left the effort to the run.
        widened: If the start is random, a wide law for it.
    """

    key: Array
    plan: Limits
    model: Chain | JumpProcess
    own: Callable[[Any], Any]
    coordinate: Callable[[Any], Any]
    deadline: float
    learn: bool
    settings: dict[str, Any]
    refines: bool
    widened: Widened | None

    def answer(self) -> tuple[Estimate, Solved | None]:
        """The estimate, and the solution if it comes from one."""
        is_old = pilots.predates_learning(self.plan)
        learn = self.learn and outside_transforms() and not is_old

        def identity() -> dict[str, Any]:
            asked = {"question": _QUESTION, "learn": None if is_old else learn, **self.settings}
            if isinstance(scaled := self.coordinate, Scaled):
                asked |= {
                    "at_least": float(scaled.target.threshold),
                    "before": float(scaled.before),
                }
            asked |= chains.fingerprint(self.model, self.coordinate)
            asked |= {"widened": bool(self.widened) or None, "curves": self._has_curves or None}
            return asked | ({"horizon": self.deadline} if chains.with_time(self.model) else {})

        run = pilots.ChainRun(self.settings["max_steps"], self.key, self.plan, identity, self.model)
        found, status = run.prepare(lambda: self._pilots(run)) if learn else ({}, 0)
        if solved := found.get("solved"):
            return deliver(self._solved(run, solved)), solved
        estimate = unanswered(_QUESTION, status, run.spent) if status else self._sampled(run, found)
        return deliver(estimate, chains.start_advice(self.model, estimate)), None

    @functools.cached_property
    def _has_curves(self) -> bool:
        """The paths in a checkpoint of an earlier release have kept no records."""
        is_new = self.plan.saved("question") is None or self.plan.saved("curves")
        return outside_transforms() and bool(is_new)

    @property
    def _own_target(self) -> TargetSet:
        return self.coordinate.target if isinstance(self.coordinate, Scaled) else self._target

    @property
    def _process(self) -> JumpProcess | None:
        return self.model if isinstance(self.model, JumpProcess) else None

    @property
    def _target(self) -> TargetSet:
        return TargetSet(self.coordinate, np.asarray(NEARLY_ONE, jnp.result_type(float)))

    def _split(self, timed: bool) -> tuple[Any, TargetSet]:
        """A chain and its target. A time changes the chance of success, so it joins the state."""
        steps, target = chains.steps_of(self.model), self._target
        chain = Timed(steps, chains.with_time(self.model)) if timed else steps
        if timed:
            in_time = InTime(self.coordinate, np.asarray(self.deadline, target.threshold.dtype))
            target = TargetSet(in_time, target.threshold)
        return chain, Ahead.of(chain, target, 0.0) if Ahead.is_known(steps, self.own) else target

    def _pilots(self, run: pilots.ChainRun) -> dict[str, Any]:
        key, timed = jax.random.fold_in(self.key, 2**31 - 1), self.deadline < math.inf
        if process := self._process:
            equations = ChanceInTime(self.deadline) if timed else Chance()
            if solved := solve(run, process, self._target, equations, floor=0.0):
                return {"solved": solved}
            absorbed = AbsorbedProcess(process, self._target)
            if tilt := hitting_terms(run, key, absorbed, self.deadline, self.widened):
                return tilt
        if not can_learn(chains.steps_of(self.model)):
            return {}
        if self.widened:
            # A coordinate that is learnt from ordinary starts would know nothing of rare ones.
            status, trial = run.study(self._engine({}), jax.random.fold_in(key, 2**31 - 1))
            if status < Status.EXTINCT and trial["rare_starts"] > _NEGLIGIBLE_STARTS:
                return {}
        return {"coordinate": learn_coordinate(run, key, *self._split(timed), floor=0.0)}

    def _solved(self, run: pilots.ChainRun, solved: Solved) -> Estimate:
        details = solved.details(run) | {"levels": np.zeros(0), "stage_probabilities": np.zeros(0)}
        if self.deadline == math.inf:
            details["committor"] = solved.committor()
        states = weights = None
        if samples := self.settings["samples"]:
            random = np.random.default_rng(np.asarray(jax.random.key_data(self.key)))
            sizes = samples, self.settings["points"]
            numbers, details["times"] = sample_paths(random, solved.states, solved.solution, *sizes)
            states, weights = solved.states.states(numbers), np.full(samples, 1 / samples)
            details["coordinates"] = pilots.call(_along_paths, self.own, states)
        outcome, in_time = solved.outcome(run), None
        if self.deadline < math.inf:
            in_time = functools.partial(solved_curves.time_curve, solved, self.deadline, outcome)
        curve = solved_curves.level_curve(solved, self._own_target, outcome)
        return Estimate(_QUESTION, outcome, 0.0, states, weights, curve, details, in_time)

    def _sampled(self, run: pilots.ChainRun, found: dict[str, Any]) -> Estimate:
        engine, timed = self._engine(found), self.deadline < math.inf
        result = run.stage("", engine)
        if "terms" in found and self.widened and result.pooled.status == Status.UNEVEN_PATHS:
            # A guide cannot know every first state, and splitting needs none.
            run.spent += int(result.pooled.evaluations.exact())
            engine, found = self._engine({}), {}
            result = run.stage("split", engine, jax.random.fold_in(self.key, 2**31 - 4))
        rare_starts = result.details.get("rare_starts", np.zeros(1))
        by_rare_starts = not is_traced(rare_starts) and rare_starts.max() > _NEGLIGIBLE_STARTS
        if self.refines and (by_rare_starts or (self._process and "coordinate" in found)):
            # These runs are rough, and still owed a few percent.
            steps = min(run.left.max_evaluations // 2, _MOST_STEPS) * (
                self.plan.deadline == math.inf
            )
            most = steps // max(int(result.pooled.evaluations.exact()), 1)
            key = jax.random.fold_in(self.key, 2**31 - 2)
            tolerated = _TOLERATED_BY_STARTS if by_rare_starts else _TOLERATED_ERROR
            result = run.refined(result, engine, key, tolerated, most)
        outcome = chains.checked(result, engine.chain).pooled
        if isinstance(engine, BranchingPaths):
            one_number = not timed and pilots.parts(chains.steps_of(self.model)) == 1
            outcome = with_doubts(result, engine, one_number, self._process is None)
        scaled = self.coordinate if isinstance(self.coordinate, Scaled) else None
        if not self._process:
            aim = self._own_target
            if isinstance(engine.chain, Timed):
                aim = TargetSet(InTime(aim.coordinate, math.inf), aim.threshold)
            leaps = leaps_of(result, engine, aim)
            outcome = with_leaps(outcome, leaps, self.key, run.left.max_evaluations)
        weights, states, details = _findings(result, engine, self.own)
        if scaled and not found.get("coordinate"):
            details["levels"] = scaled.in_own_units(details["levels"])
        if any(found.values()) and not timed and states is not None:
            details["committor"] = _committor(engine, states)
        details["pilot_evaluations"] = np.asarray(run.spent)
        outcome = chains.with_cost(outcome, Counter.of(run.spent))
        curve = curves.level_curve(result, getattr(engine, "edges", None), outcome)
        in_time = curves.time_curve(result, engine.deadlines, outcome)
        return Estimate(_QUESTION, outcome, 0.0, states, weights, curve, details, in_time)

    def _engine(self, found: dict[str, Any]) -> Any:
        settings, process, timed = self.settings, self._process, self.deadline < math.inf
        has_time, deadlines = chains.with_time(self.model) is not None, None
        if timed and self._has_curves:
            deadlines = curves.even_edges(0, self.deadline)
        if process and "terms" in found:
            sizes = {n: settings[n] for n in ("paths", "lanes", "samples", "points", "max_steps")}
            sizes |= {"horizon": self.deadline, "widened": self.widened, "deadlines": deadlines}
            return tilted_engine(process, self._target, found, **sizes)
        numbers = found.get("coordinate")
        chain, target = self._split(timed if numbers else has_time)
        if self._has_curves:
            own: Any = self.own
            if isinstance(chain, Timed):
                own = InTime(own, np.asarray(self.deadline, target.threshold.dtype), -math.inf)
            low = pilots.call(typical_height, (chains.steps_of(self.model), self._own_target))
            edges = curves.even_edges(low, self._own_target.threshold)
            settings = settings | {"reading": own, "edges": edges, "deadlines": deadlines}
        coordinate = Learnt(target, **numbers) if numbers else target.coordinate
        return BranchingPaths(chain, coordinate, **settings, widened=self.widened)


def _committor(engine: Any, paths: Any) -> Committor:
    """What the pilot learnt, with its values along the sample paths."""
    if isinstance(engine, BranchingPaths):
        fit = functools.partial(pilots.call, Learnt.committor, engine.coordinate)
    else:
        guide = engine.sampler.absorbed, take(engine.terms, 0)
        fit = functools.partial(pilots.call, guessed_committor, guide)
    states = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), paths)
    return Committor(states, fit(states), fit)


def _along_paths(coordinate: Callable[[Any], Any], paths: Any) -> Array:
    return jax.vmap(lambda path: measure("coordinate", coordinate, path))(paths)


def _findings(result: Result, engine: Any, coordinate: Callable[[Any], Any]) -> tuple[Any, ...]:
    """The weights of the sample paths, their states, and the details."""
    one, names = chains.first_success(result), ("levels", "stage_probabilities")
    details = how_made(engine) | {"useful_share": one["useful_share"]}
    if isinstance(engine, BranchingPaths):
        used = slice(None if is_traced(one) else one["stages"])
        details |= {name: one[name][used] for name in names}
    else:
        details |= {name: np.zeros(0) for name in names}
    if not engine.samples:
        return None, None, details
    weights, states, times = chains.pooled_samples(result, "samples", "times")
    if isinstance(engine.chain, Timed):
        states, times = states[0], states[1] if engine.chain.model else times
    if getattr(engine, "coordinate", None) is coordinate:
        heights = chains.pooled_samples(result, "coordinates")[1]
    else:
        heights = _along_paths(coordinate, states)
    heights = heights if is_traced(heights) else np.asarray(heights)
    return weights, states, details | {"times": times, "coordinates": heights}
