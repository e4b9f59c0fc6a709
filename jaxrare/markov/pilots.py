"""The work that a question does on the host before its run."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrare.markov import chains
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import Compiled, Program
from jaxrare.runtime.run import PilotStopped, Run


class ChainRun(Run):
    """A run of paths, none of which may take more than ``max_steps``."""

    def __init__(self, max_steps: Any, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.max_steps = max_steps

    def study(self, engine: Any, key: jax.Array, share: float = 1.0) -> tuple[int, dict[str, Any]]:
        """The status and the details of a pilot, unless it meets a limit of the whole run."""
        result = chains.checked(self.pilot(engine, key, share), engine.chain)
        status, spare = int(result.pooled.status), share < 1 and self.limits.checkpoint is None
        if status == Status.TIME_LIMIT or (status == Status.EVALUATION_LIMIT and not spare):
            raise PilotStopped(status)
        return status, jax.tree.map(lambda leaf: leaf[0], result.details)

    def refined(self, result: Result, engine: Any, key: Any, tolerated: float, most: int) -> Result:
        """The result or, if its error is above a default, that of at most so many new replicas.

        They aim at half of the tolerated variance. The first run, which chose their number, is
        charged but left out.
        """
        pooled = chains.checked(result, engine.chain).pooled
        if (
            self.limits.relative_error
            or self.limits.replicas > 1
            or pooled.status >= Status.RARE_START
        ):
            return result
        excess = (pooled.error / pooled.mantissa / tolerated) ** 2
        if not excess > 1 or most < 2:
            return result
        self.spent += int(pooled.evaluations.exact())
        plan = dataclasses.replace(self.left, replicas=math.ceil(min(2 * excess, most)))
        return self.stage("more", engine, key, plan)


def predates_learning(plan: Limits) -> bool:
    """Whether the plan's checkpoint is of format version 1, whose runs learnt no coordinate."""
    return plan.saved("question") is not None and plan.saved("learn") is None


def call(function: Callable[..., Any], model: Any, *arrays: Any) -> Any:
    """``function(model, *arrays)``, compiled as an engine is, with its results on the host."""
    return jax.device_get(_compiled({}, Program.of((function, model)), *arrays))


def first_state(chain: Any) -> Any:
    """The shapes of a batch of one state."""
    return _first_state.shapes(Program.of(chain))


def parts(chain: Any) -> int:
    """How many numbers a state holds."""
    return sum(leaf.size for leaf in jax.tree.leaves(first_state(chain)))


@Compiled
def _compiled(program: Program, *arrays: Any) -> Any:
    function, model = program.engine
    return function(model, *arrays)


@Compiled
def _first_state(program: Program) -> Any:
    return program.engine.begin(np.zeros((1, 2), np.uint32))
