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

from jaxrare.markov import chains, pilots
from jaxrare.markov.chain import Chain, measure
from jaxrare.markov.committor import Committor
from jaxrare.markov.derived import InTime, TargetSet, Timed
from jaxrare.markov.hitting.branching import BranchingPaths
from jaxrare.markov.hitting.doubts import leaps_of, with_doubts
from jaxrare.markov.hitting.scale import Scaled
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.leaps import with_leaps
from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.learning.genealogy import can_learn, learn_coordinate
from jaxrare.markov.methods import how_made
from jaxrare.markov.paths import NEARLY_ONE
from jaxrare.markov.solving.equations import Chance, ChanceInTime
from jaxrare.markov.solving.samples import sample_paths
from jaxrare.markov.solving.solve import Solved, solve
from jaxrare.markov.tilting.guide import guessed_committor
from jaxrare.markov.tilting.terms import hitting_terms, tilted_engine
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import outside_transforms

_QUESTION = "hitting_probability"
_TOLERATED_ERROR, _MOST_STEPS = 0.035, 2**27


@dataclasses.dataclass(frozen=True)
class Hitting:
    """Checked arguments.

    Attributes:
        own, coordinate: The user's coordinate, and the one on which paths end at 0 and at 1.
        deadline: The horizon, in steps or in time.
        settings: Those of ``BranchingPaths``.
        refines: The user has left the effort to the run.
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
            return asked | ({"horizon": self.deadline} if self._process else {})

        run = pilots.ChainRun(self.settings["max_steps"], self.key, self.plan, identity, self.model)
        found, status = run.prepare(lambda: self._pilots(run)) if learn else ({}, 0)
        if status:
            return deliver(unanswered(_QUESTION, status, run.spent)), None
        solved = found.get("solved")
        return deliver(self._solved(run, solved) if solved else self._sampled(run, found)), solved

    @property
    def _process(self) -> JumpProcess | None:
        return self.model if isinstance(self.model, JumpProcess) else None

    @property
    def _target(self) -> TargetSet:
        return TargetSet(self.coordinate, np.asarray(NEARLY_ONE, jnp.result_type(float)))

    def _split(self, timed: bool) -> tuple[Any, TargetSet]:
        """A chain and its target. A time changes the chance of success, so it joins the state."""
        steps, target = chains.steps_of(self.model), self._target
        if not timed:
            return steps, target
        in_time = InTime(self.coordinate, np.asarray(self.deadline, target.threshold.dtype))
        return Timed(steps, self._process), TargetSet(in_time, target.threshold)

    def _pilots(self, run: pilots.ChainRun) -> dict[str, Any]:
        key, timed = jax.random.fold_in(self.key, 2**31 - 1), self.deadline < math.inf
        if process := self._process:
            equations = ChanceInTime(self.deadline) if timed else Chance()
            if solved := solve(run, key, process, self._target, equations, floor=0.0):
                return {"solved": solved}
            if tilt := hitting_terms(run, key, process, self._target, self.deadline):
                return tilt
        if not can_learn(chains.steps_of(self.model)):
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
        return Estimate(_QUESTION, solved.outcome(run), 0.0, states, weights, details=details)

    def _sampled(self, run: pilots.ChainRun, found: dict[str, Any]) -> Estimate:
        engine, timed = self._engine(found), self.deadline < math.inf
        result = run.stage("", engine)
        if self._process and self.refines and "coordinate" in found:
            # A process that could be neither solved nor tilted is still owed a few percent.
            steps = min(run.left.max_evaluations // 2, _MOST_STEPS) * (
                self.plan.deadline == math.inf
            )
            most = steps // max(int(result.pooled.evaluations.exact()), 1)
            key = jax.random.fold_in(self.key, 2**31 - 2)
            result = run.refined(result, engine, key, _TOLERATED_ERROR, most)
        outcome = chains.checked(result, engine.chain).pooled
        if isinstance(engine, BranchingPaths):
            one_number = not timed and pilots.parts(chains.steps_of(self.model)) == 1
            outcome = with_doubts(result, engine, one_number)
        scaled = self.coordinate if isinstance(self.coordinate, Scaled) else None
        if not self._process:
            aim = scaled.target if scaled else self._target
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
        return Estimate(_QUESTION, outcome, 0.0, states, weights, details=details)

    def _engine(self, found: dict[str, Any]) -> Any:
        settings, process = self.settings, self._process
        if process and "terms" in found:
            sizes = {n: settings[n] for n in ("paths", "lanes", "samples", "points", "max_steps")}
            return tilted_engine(process, self._target, found, horizon=self.deadline, **sizes)
        if numbers := found.get("coordinate"):
            chain, target = self._split(self.deadline < math.inf)
            return BranchingPaths(chain, Learnt(target, **numbers), **settings)
        chain, target = self._split(process is not None)
        return BranchingPaths(chain, target.coordinate, **settings)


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
        states, times = states[0], states[1] if engine.chain.process else times
    if getattr(engine, "coordinate", None) is coordinate:
        heights = chains.pooled_samples(result, "coordinates")[1]
    else:
        heights = _along_paths(coordinate, states)
    heights = heights if is_traced(heights) else np.asarray(heights)
    return weights, states, details | {"times": times, "coordinates": heights}
