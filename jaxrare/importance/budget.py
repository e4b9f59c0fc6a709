"""How the evaluations are shared between the walks, the search and the draws."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.importance.draws import MOST_BATCHES
from jaxrare.importance.task import Task
from jaxrare.models.model import input_map
from jaxrare.primitives.counter import LARGEST, Counter
from jaxrare.primitives.pytrees import as_array, is_traced
from jaxrare.results.status import Status
from jaxrare.runtime.checkpoint import saved_setting
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.driver import Result
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options

# An outside score explores with three quarters of the usual walks, and draws with the calls saved.
_OUTSIDE_WALKS, _OUTSIDE_TOTAL = 3 / 4, 1.25
_LEAST_BATCHES = 10
# The search's share of a budget with no room for walks.
_LONE_SEARCH_SHARE = 0.45


def explorer(task: Task, plan: Plan, options: Options) -> tuple[Population, float]:
    """The walks' engine, and its size as a share of what it would be with no limit."""
    model = task.model
    unlimited = replace(plan, max_evaluations=LARGEST, checkpoint=None)
    usual = task.population(unlimited, options, True).walks
    engine = task.population(plan, options, True)
    if model.skips_inactive and options.get("walks") is None:
        usual = int(_OUTSIDE_WALKS * usual)
        fewer = Options(walks=min(usual, engine.walks) * plan.devices)
        engine = task.population(plan, options | fewer, True)
    if options.get("patience") is None:
        # Waiting on a plateau must leave room for the draws, which find a rare value sooner.
        patience = int(engine.patience) // (64 if input_map(model).has_steps else 1)
        patience = min(max(patience, 16 * engine.walks), int(engine.patience))
        if options.get("walks") is None:
            each = plan.max_evaluations // (plan.devices * plan.replicas * engine.moves)
            patience = min(patience, max(each // 3, 1))
        engine = replace(engine, patience=np.int32(saved_setting(plan, "patience") or patience))
    return engine, min(engine.walks / usual, 1.0)


@dataclasses.dataclass(frozen=True)
class Budget:
    """The evaluations after the walks: those ``left``, and those that are ``usual`` to make."""

    left: Any
    usual: Any
    search_share: float

    @classmethod
    def after(
        cls, task: Task, walks: Result | None, plan: Plan, breadth: float, least: int
    ) -> "Budget":
        """A run with fewer walks than usual draws until it has cost what a usual one would.

        Args:
            breadth: As ``explorer`` gives it.
            least: The evaluations in one batch of all runs, or zero if there need be no draws.
        """
        if walks is None:
            return cls(float(plan.max_evaluations), float(plan.max_evaluations), _LONE_SEARCH_SHARE)
        xp: Any = jnp if is_traced(walks.pooled) else np
        spent = _number(walks.pooled.evaluations)
        # On the device, rounding must not overstate what is left.
        slack = 2e-7 * (xp is jnp)
        left = xp.maximum(plan.max_evaluations * (1 - slack) - spent * (1 + slack), 0)
        total = _OUTSIDE_TOTAL if task.model.skips_inactive else task.total
        usual = xp.maximum((total / breadth - 1) * spent, _LEAST_BATCHES * least)
        usual = xp.where(walks.pooled.status == Status.EVALUATION_LIMIT, left, usual)
        return cls(xp.where(task.stops_at(walks), 0, left), usual, task.search_share)

    @property
    def for_search(self) -> Any:
        """The most that the search may make."""
        xp: Any = jnp if is_traced(vars(self)) else np
        most = xp.minimum(self.usual, self.left) * self.search_share
        return as_array(xp.minimum(most, 2**30), np.int32)

    def batches(self, searched: Counter, each: int) -> tuple[Any, Any]:
        """The usual and the allowed number of batches of ``each`` draws, after the search."""
        xp: Any = jnp if is_traced((vars(self), searched)) else np
        allowed = xp.clip((self.left - _number(searched)) // each, 0, MOST_BATCHES)
        return xp.clip((self.usual - _number(searched)) // each, 0, allowed), allowed


def _number(counter: Counter) -> Any:
    return counter.as_float() if is_traced(counter) else float(counter.exact())
