"""Walks explore, a search looks for what they missed, and independent draws finish."""

import dataclasses
import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance import guides
from jaxrare.importance.budget import Allowance, for_accuracy
from jaxrare.importance.draw_state import Effort, Guide
from jaxrare.importance.draws import ImportanceSampling
from jaxrare.importance.methods import Method, Sizes
from jaxrare.importance.task import Finished, Task
from jaxrare.importance.verdict import judge
from jaxrare.models.model import is_external
from jaxrare.primitives.counter import LARGEST
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results.status import Status
from jaxrare.runtime import driver
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.driver import Result
from jaxrare.runtime.run import Run
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options


def run(
    task: Task, method: Method, key: Array, plan: Plan, options: Options, explores: bool = True
) -> Finished:
    """Answer by the given method. Without room to explore, the search alone guides the draws."""
    if method == "splitting":
        plain = task.population(plan, options, False)
        result = splitting.run(plain, key, plan, plain, **task.identity)
        return Finished(result.pooled, result)

    if is_traced((task.model, task.integrand, key)):
        driver.refuse_host_controls(plan)
    model, once = task.model, replace(plan, relative_error=None)
    engine, sizes, breadth = None, Sizes.of(model, plan, None, limited=False), 1.0
    if explores:
        engine, sizes, breadth = for_accuracy(task, plan, options)

    def identity() -> dict[str, Any]:
        settings = model.fingerprint() if engine is None else splitting.settings_of(engine)
        return task.identity | {"method": method} | settings

    stages, walks = Run(key, plan, identity, model), None
    if engine is not None:
        if task.walks_share < 1:
            once = replace(once, max_evaluations=int(task.walks_share * plan.max_evaluations))
        walks = splitting.checked(stages.stage("", engine, key, once), model)
        if not is_traced(walks.pooled) and task.stops_at(walks):
            return Finished(walks.pooled, walks)
    sizes = Sizes(*stages.setting("sizes", dataclasses.astuple(sizes)))
    least = sizes.batch * plan.devices * plan.replicas
    optional = is_external(model) and method == "auto"
    budget = Allowance.after(task, walks, plan, breadth, 0 if optional else least)
    finished = _draw(task, method, key, plan, stages, walks, sizes, budget)

    if is_traced(finished.outcome):
        driver.refuse_host_controls(plan)
        return finished
    status = finished.outcome.status
    short = plan.relative_error and not finished.by_draws and status < Status.EVALUATION_LIMIT
    if short or status == Status.NAN_SCORE:
        return _split_instead(task, key, plan, options, stages, finished)
    return finished


def _draw(
    task: Task,
    method: Method,
    key: Array,
    plan: Plan,
    stages: Run,
    walks: Result | None,
    sizes: Sizes,
    budget: Allowance,
) -> Finished:
    """Search, draw, and choose between the draws and the walks."""
    model, comparison, runs = task.model, task.compare(walks), plan.devices * plan.replicas
    walked = None if walks is None else walks.pooled
    sample, scores = guides.walks_sample(task, walks, comparison)
    engine = task.search(task, walks, sample, comparison, sizes, budget.for_search)
    # Format 2 kept an event's search and draws in another form, so those stages have new names.
    prefix = "modes: " * task.integrand.is_event
    search = stages.stage(prefix + "search", engine, guides.stage_key(key, 1), plan.for_pilot())
    found, searched = take(search.details, 0), search.pooled.evaluations
    spent = searched if walked is None else searched.plus(walked.evaluations)
    late = not is_traced(search.pooled) and search.pooled.status == Status.TIME_LIMIT
    if late and walked is not None:
        return Finished(replace(walked, status=search.pooled.status, evaluations=spent), walks)

    batch = sizes.few if sizes.few and found.complete else sizes.batch
    effort = Effort(
        *budget.batches(searched, batch * runs),
        error=(plan.relative_error or math.nan) * comparison.error_unit * runs**0.5,
        error_to_beat=comparison.error * runs**0.5 if method == "auto" else math.inf,
        rounds=task.least_rounds,
    )
    first = found.mixture, found.spread, comparison.level
    guide = Guide(*first, sample, scores, comparison.log_most, comparison.error)
    engine = ImportanceSampling.of(model, task.sign, task.integrand, guide, effort, batch)
    unlimited = replace(plan, relative_error=None, max_evaluations=LARGEST)
    draws = stages.stage(prefix + "draws", engine, guides.stage_key(key, 2), unlimited)
    if draws.failure is not None and (walks is None or method == "importance"):
        # In a batch that raised, this point may be blameless. Walks then decide.
        offender = jnp.asarray(draws.failure.offender)
        score, broken = model.evaluate(offender[None], jnp.ones(1, bool))
        spent = spent.add(1)
        if method == "importance" or broken.any() or jnp.isnan(score).any():
            model.raise_failure(offender)
    outcome, by_draws = judge(method, walked, found, draws, comparison, plan.relative_error)
    outcome = replace(outcome, evaluations=spent.plus(draws.pooled.evaluations))
    return Finished(outcome, walks, found, draws, by_draws)


def _split_instead(
    task: Task, key: Array, plan: Plan, options: Options, stages: Run, finished: Finished
) -> Finished:
    """Where draws cannot give what was asked, run plain splitting on what is left."""
    model, spent = task.model, finished.outcome.evaluations
    rest = plan.after(int(spent.exact()))
    walks = task.population(replace(rest, checkpoint=None), options, False).walks * plan.devices
    engine = task.population(
        replace(rest, checkpoint=None),
        options | Options(walks=stages.setting("walks", walks)),
        False,
    )
    if rest.max_evaluations < engine.first_cost * plan.devices:
        status = np.int32(Status.EVALUATION_LIMIT)
        return replace(finished, outcome=replace(finished.outcome, status=status))
    more = stages.stage("replicas", engine, guides.stage_key(key, 3), rest)
    outcome = splitting.checked(more, model).pooled
    doubt = Status.METHODS_DISAGREE * (finished.outcome.status == Status.METHODS_DISAGREE)
    outcome = replace(
        outcome, status=max(outcome.status, doubt), evaluations=outcome.evaluations.plus(spent)
    )
    return replace(finished, outcome=outcome, walks=more, by_draws=False)
