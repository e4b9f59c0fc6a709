"""The mean of a function of a small process's state at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import pilots
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.jump_process import JumpProcess, jump_chain
from jaxrare.markov.pinning import pinned
from jaxrare.markov.solving.equations import ExpectationInTime
from jaxrare.markov.solving.solve import solve
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.settings import outside_transforms

_QUESTION = "path_expectation"


def solved_at(
    key: Array,
    plan: Limits,
    process: JumpProcess,
    observable: Callable[[Any], Any],
    time: float,
    in_logs: bool,
) -> tuple[Estimate | None, int]:
    """The estimate, unless the process must be sampled, and the evaluations that were made."""
    if not outside_transforms():
        return None, 0
    process, run = pinned(process, observable=observable), pilots.ChainRun(0, key, plan)
    target = TargetSet(observable, np.asarray(np.inf, jnp.result_type(float)))
    equations = ExpectationInTime(time, in_logs)
    try:
        solved = solve(run, process, target, equations, floor=np.nan, stops=False, rests=True)
    except pilots.PilotStopped as stop:
        return deliver(unanswered(_QUESTION, stop.status, run.spent, None)), run.spent
    if solved is None:
        return None, run.spent
    states, solution = solved.states, solved.solution
    values = states.seen["height"][states.solved]
    kind = jax.eval_shape(jax.vmap(observable), pilots.first_state(jump_chain(process))).dtype
    ceiling = math.inf if in_logs or values.min() >= 0 else None
    ceiling = 0.0 if kind == jnp.bool_ and not in_logs else ceiling
    sizes = np.exp(np.minimum(values - solution.log_unit, 0)) if in_logs else abs(values)
    shares = solution.law * sizes
    samples, weights = states.states(states.solved[shares > 0]), shares[shares > 0] / shares.sum()
    outcome, details = solved.outcome(run), solved.details(run)
    return deliver(Estimate(_QUESTION, outcome, ceiling, samples, weights, details=details)), 0
