"""The work that a question does on the host before its run: what it may cost, and keeping it."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrare.markov import chains
from jaxrare.results.status import Status
from jaxrare.runtime import devices, driver
from jaxrare.runtime.checkpoint import saved_setting
from jaxrare.runtime.compiled import Program
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.stages import Stages


class PilotStopped(Exception):
    """A pilot fell short, so the question has no answer."""

    def __init__(self, status: int) -> None:
        self.status = int(status)


@dataclasses.dataclass
class Budget:
    """The limits of a plan and of one path, and the chain steps that pilots have made."""

    plan: Plan
    max_steps: Any
    spent: int = 0

    def charge(self, steps: int) -> None:
        """Count steps that are about to be made, or stop at a limit."""
        if self.spent + steps > self.plan.max_evaluations:
            raise PilotStopped(Status.EVALUATION_LIMIT)
        if time.monotonic() > self.plan.deadline:
            raise PilotStopped(Status.TIME_LIMIT)
        self.spent += steps

    def run(self, engine: Any, key: jax.Array, share: float = 1.0) -> tuple[int, dict[str, Any]]:
        """The status and the details of one run of an engine, unless it meets a limit.

        A run that the question can do without gets only a ``share`` of the steps that are left.
        With a checkpoint it gets all, since the limit can be raised later.
        """
        plan = self.plan.after(self.spent).for_pilot()
        spare = share < 1 and self.plan.checkpoint is None
        if spare:
            plan = dataclasses.replace(plan, max_evaluations=int(share * plan.max_evaluations))
        result = driver.run(engine, key, plan)
        self.spent += int(result.pooled.evaluations.exact())
        status = int(chains.checked(result, engine.chain).pooled.status)
        if status == Status.TIME_LIMIT or (status == Status.EVALUATION_LIMIT and not spare):
            raise PilotStopped(status)
        return status, jax.tree.map(lambda leaf: leaf[0], result.details)


@dataclasses.dataclass(frozen=True)
class Prepared:
    """What the pilots found and cost. Unless the status is 0, they found nothing."""

    found: dict[str, Any]
    evaluations: int
    status: int


def prepare(
    stages: Stages, plan: Plan, max_steps: Any, pilots: Callable[[Budget], dict[str, Any]]
) -> Prepared:
    """Run the pilots, or recall from the checkpoint the dicts and arrays that they returned."""

    def attempt() -> dict[str, Any]:
        budget, found, status = Budget(plan, max_steps), {}, 0
        try:
            found = pilots(budget)
        except PilotStopped as stop:
            status = stop.status
        # Each host has its own clock, and none may go on alone.
        status = int(devices.from_all_hosts(plan.mesh, [status]).max())
        return vars(Prepared(found, budget.spent, status))

    return Prepared(**stages.recall("pilots", attempt))


def predates_learning(plan: Plan) -> bool:
    """Whether the plan's checkpoint is of format version 1, whose runs learnt no coordinate."""
    return saved_setting(plan, "question") is not None and saved_setting(plan, "learn") is None


def call(function: Callable[..., Any], model: Any, *arrays: Any) -> Any:
    """``function(model, *arrays)``, compiled as an engine is, with its results on the host."""
    return jax.device_get(_compiled(function, Program.of(model, None), *arrays))


def first_state(chain: Any) -> Any:
    """The shapes of a batch of one state."""
    return _compiled.eval_shape(_first_state, Program.of(chain, None))


def parts(chain: Any) -> int:
    """How many numbers a state holds."""
    return sum(leaf.size for leaf in jax.tree.leaves(first_state(chain)))


@functools.partial(jax.jit, static_argnums=0)
def _compiled(function: Callable[..., Any], program: Program, *arrays: Any) -> Any:
    return function(program.engine, *arrays)


def _first_state(chain: Any) -> Any:
    return chain.begin(np.zeros((1, 2), np.uint32))
