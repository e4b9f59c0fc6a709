"""How the evaluations are shared between the walks, the search and the draws."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.importance.draws import MOST_BATCHES
from jaxrare.importance.methods import Sizes, rounded_budget
from jaxrare.importance.task import Task
from jaxrare.models.model import input_map, is_external
from jaxrare.primitives.counter import LARGEST, Counter
from jaxrare.primitives.pytrees import as_array, is_traced
from jaxrare.results.status import Status
from jaxrare.runtime import outside
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.driver import Result
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options

# An outside score explores with three quarters of the usual walks, and draws with the calls saved.
_OUTSIDE_WALKS, _OUTSIDE_TOTAL = 3 / 4, 1.25
# The walks for a common event end at once. This many batches halve its error.
_LEAST_BATCHES = 10
# Walks that were dear, as on a wide plateau, are no reason to make more draws than this.
_MOST_USUAL_BATCHES = 2**10
# A relative error that is rough, and the walks that explore for it.
_ROUGH, _ROUGH_WALKS = 0.01, 3072
# The search's share of a budget with no room for walks. With a quarter, a convex boundary warns.
_LONE_SEARCH_SHARE = 0.45


def explorer(task: Task, plan: Plan, options: Options) -> tuple[Population, float]:
    """The walks' engine, and its size as a share of what it would be with no limit."""
    model = task.model
    unlimited = replace(plan, max_evaluations=LARGEST, checkpoint=None)
    usual = task.population(unlimited, options, True).walks
    rounded = replace(plan, max_evaluations=min(rounded_budget(plan) * plan.replicas, LARGEST))
    engine = task.population(rounded, options, True)
    if is_external(model) and options.get("walks") is None:
        usual = int(_OUTSIDE_WALKS * usual)
        fewer = Options(walks=min(usual, engine.walks) * plan.devices)
        engine = task.population(plan, options | fewer, True)
    if options.get("patience") is None:
        # Waiting on a plateau must leave room for the draws, which find a rare value sooner.
        # Else a fault tree takes 16 times the calls, and a yes/no score spends a whole budget.
        patience = int(engine.patience) // (64 if input_map(model).has_steps else 1)
        patience = min(max(patience, 8 * engine.walks), int(engine.patience))
        if options.get("walks") is None:
            each = plan.max_evaluations // (plan.devices * plan.replicas * engine.moves)
            patience = min(patience, max(each // 3, 1))
        engine = replace(engine, patience=np.int32(plan.saved("patience") or patience))
    return engine, min(engine.walks / usual, 1.0)


def for_accuracy(task: Task, plan: Plan, options: Options) -> tuple[Population, Sizes, float]:
    """The walks' engine, the later sizes, and the breadth as ``explorer`` gives it.

    A rough answer needs only as many walks as an outside score has. The search is not cut, since
    it is what finds a mode that the score hides.
    """
    once, model = replace(plan, relative_error=None), task.model
    engine, breadth = explorer(task, once, options)
    fewer = plan.share(_ROUGH_WALKS)
    rough = (plan.relative_error or 0) >= _ROUGH and task.integrand.is_event
    if not (rough and options.get("walks") is None and plan.saved("walks") in (None, fewer)):
        walks = max(engine.walks * plan.devices, task.least_walks * (breadth == 1))
        return engine, Sizes.of(model, plan, walks, breadth < 1), breadth
    usual, breadth = explorer(task, replace(once, checkpoint=None), options)
    sizes = Sizes.of(model, plan, usual.walks * plan.devices, breadth < 1)
    if usual.walks <= fewer:
        return engine, sizes, breadth
    patience = plan.saved("patience") or int(usual.patience)
    engine = task.population(once, options | Options(walks=_ROUGH_WALKS, patience=patience), True)
    few = Sizes.of(model, plan, _ROUGH_WALKS, False).batch
    return engine, replace(sizes, few=few), breadth * fewer / usual.walks


@dataclasses.dataclass(frozen=True)
class Allowance:
    """The evaluations after the walks: those ``left``, and those that are ``usual`` to make."""

    left: Any
    usual: Any
    search_share: float

    @classmethod
    def after(
        cls, task: Task, walks: Result | None, plan: Plan, breadth: float, least: int
    ) -> "Allowance":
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
        total = _OUTSIDE_TOTAL if is_external(task.model) else task.total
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
        left = self.left - _number(searched) - outside.repeats()
        allowed = xp.clip(left // each, 0, MOST_BATCHES)
        usual = xp.minimum((self.usual - _number(searched)) // each, _MOST_USUAL_BATCHES)
        return xp.clip(usual, 0, allowed), allowed


def _number(counter: Counter) -> Any:
    return counter.as_float() if is_traced(counter) else float(counter.exact())
