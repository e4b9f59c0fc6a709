"""The probability that a chain reaches one set before another."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.markov import chains, pilots
from jaxrare.markov.chain import Chain, measure
from jaxrare.markov.derived import InTime, Target, Timed
from jaxrare.markov.hitting.branching import BranchingPaths
from jaxrare.markov.hitting.doubts import with_doubts
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.learning.genealogy import can_learn, learn_coordinate
from jaxrare.markov.methods import how_made
from jaxrare.markov.paths import NEARLY_ONE
from jaxrare.markov.tilting.terms import hitting_terms, tilted_engine
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Controls, Plan, as_key, positive, whole_number
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import outside_transforms, own_settings
from jaxrare.runtime.sizes import default_size
from jaxrare.runtime.stages import Stages

_QUESTION = "hitting_probability"


@own_settings
def hitting_probability(
    key: Any,
    chain: Chain | JumpProcess,
    coordinate: Callable[[Any], Any],
    *,
    horizon: float | None = None,
    learn: bool = True,
    paths: int | None = None,
    samples: int = 16,
    points: int = 256,
    lanes: int | None = None,
    max_steps: int = 1_000_000,
    max_levels: int = 256,
    **controls: Unpack[Controls],
) -> Estimate:
    """The probability that ``coordinate(state)`` is at least 1 before it is at most 0.

    Paths that rise are copied and those that fall back are dropped. The estimate is unbiased for
    any coordinate, ties included. If the state has several parts, a pilot learns the chance of
    success from each state, and the run splits on that. A ``JumpProcess`` tilts its jumps by it.

    Args:
        horizon: Count only the paths that reach 1 within this many steps; for a ``JumpProcess``,
            within this time.
        learn: With ``False``, or under ``jit`` and ``vmap``, split on ``coordinate`` itself.
        paths: The size of the population, over all devices; by default 4096 on a CPU.
        samples: How many reactive paths each run returns.
        points: The most states kept of each of them, evenly spaced, both ends included.
        lanes: How many paths each device steps side by side; by default, one for 32 paths.
        max_steps: A path that is undecided at this age ends the run, with a status that says so.
            A chain's horizon takes its place.
        max_levels: The most levels. About half of the paths pass each one.

    Returns:
        An estimate whose ``samples`` are reactive paths, with leaves ``[sample, point, ...]``.
        Its ``details`` hold their ``times`` and ``coordinates``; the ``pilot_evaluations``, and
        whether the run was ``learnt`` and ``tilted``; and, for one run, the ``levels``, the
        ``stage_probabilities`` of passing them, and the ``useful_share`` of lanes.
    """
    key, plan = as_key(key), Plan.of(controls)
    chains.check_chain("chain", chain, or_process=True)
    chains.check_function("coordinate", coordinate)
    if paths is None:
        # Each path keeps its place at every level.
        paths = default_size(plan, "paths", 4096, lambda: chains.state_size(chain) + 256)
    own_paths = plan.share(whole_number("paths", paths, least=2 * plan.devices))
    limit = chains.step_count("max_steps", max_steps)
    process = chain if isinstance(chain, JumpProcess) else None
    in_steps = horizon is not None and process is None
    last = chains.step_count("horizon", horizon) if in_steps else np.int32(2**31 - 1)
    deadline = math.inf if horizon is None else positive("horizon", horizon)
    settings: dict[str, Any] = {
        "horizon": last,
        "max_steps": last if in_steps else limit,
        "paths": own_paths,
        "lanes": max(own_paths // 32, 8) if lanes is None else whole_number("lanes", lanes, 1),
        "max_levels": whole_number("max_levels", max_levels, least=1),
        "samples": whole_number("samples", samples, least=0),
        "points": whole_number("points", points, least=2),
    }
    is_old = pilots.predates_learning(plan)
    learn = chains.flag("learn", learn) and outside_transforms() and not is_old

    def identity() -> dict[str, Any]:
        asked = {"question": _QUESTION, "learn": None if is_old else learn, **settings}
        return (
            asked
            | chains.fingerprint(chain, coordinate)
            | ({"horizon": deadline} if process else {})
        )

    # A time is part of the state that paths split on, since it changes the chance of success.
    real = jnp.result_type(float)
    steps, target = chains.steps_of(chain), Target(coordinate, np.asarray(NEARLY_ONE, real))
    timed = Timed(steps, process), InTime(coordinate, np.asarray(deadline, real))
    studied, given = (steps, coordinate) if horizon is None else timed

    def find(budget: pilots.Budget) -> dict[str, Any]:
        pilot_key = jax.random.fold_in(key, 2**31 - 1)
        if process and (tilt := hitting_terms(budget, pilot_key, process, target, deadline)):
            return tilt
        if not can_learn(steps):
            return {}
        aim = Target(given, target.threshold)
        return {"coordinate": learn_coordinate(budget, pilot_key, studied, aim, floor=0.0)}

    stages, prepared = Stages(key, plan, identity, chain), pilots.Prepared({}, 0, 0)
    if learn:
        prepared = pilots.prepare(stages, plan, settings["max_steps"], find)
    if prepared.status:
        return chains.unanswered(_QUESTION, prepared.status, prepared.evaluations)

    engine: Any
    if process and "terms" in prepared.found:
        sizes = {name: settings[name] for name in ("paths", "lanes", "samples", "points")}
        engine = tilted_engine(process, target, prepared.found, limit, horizon=deadline, **sizes)
    elif numbers := prepared.found.get("coordinate"):
        learnt = Learnt(Target(given, target.threshold), **numbers)
        engine = BranchingPaths(studied, learnt, **settings)
    else:
        engine = BranchingPaths(*(timed if process else (steps, coordinate)), **settings)
    result = stages.run("", engine, key, plan.after(prepared.evaluations))
    outcome = chains.checked(result, engine.chain).pooled
    if isinstance(engine, BranchingPaths):
        outcome = with_doubts(result, engine, horizon is None and pilots.parts(steps) == 1)
    outcome = chains.with_cost(outcome, Counter.of(prepared.evaluations))
    weights, states, details = _findings(result, engine, coordinate)
    details["pilot_evaluations"] = np.asarray(prepared.evaluations)
    return deliver(Estimate(_QUESTION, outcome, 0.0, states, weights, details=details))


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
        heights = jax.vmap(lambda path: measure("coordinate", coordinate, path))(states)
    heights = heights if is_traced(heights) else np.asarray(heights)
    return weights, states, details | {"times": times, "coordinates": heights}
