"""An array of thresholds or of tails, answered from one run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.findings import events
from jaxrare.findings.quantiles import quantile_estimate
from jaxrare.integrals import attempts
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.plan import Method, Plan, Question
from jaxrare.integrals.row_tasks import events_task, number_of_rows, quantiles_task
from jaxrare.integrals.rows import integrate_rows
from jaxrare.integrals.task import Finished, Task
from jaxrare.models.rounding import Basis
from jaxrare.models.thresholds import Event, as_rows, log_of_tail, only_limit
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.primitives.tangents import refused
from jaxrare.results import batches
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.outside import OutOfTime
from jaxrare.runtime.run import Run
from jaxrare.surrogates import tables
from jaxrare.walks import splitting
from jaxrare.walks.goals.quantile import unknown_quantile
from jaxrare.walks.splitting import Options

_NO_DERIVATIVE = (
    "An array of thresholds or tails has no derivative. Differentiate a question about each, as "
    "in jax.vmap(jax.grad(...)), or pass its arguments through jax.lax.stop_gradient."
)
_ALONE = " A question about one such row gives it all of the run."


def probability(
    key: Any, model: Any, words: Any, method: Method | None, options: Options, **unused: Any
) -> Estimate:
    """``words`` are the four kinds of threshold. No ``unused`` argument may be given."""
    word, values = only_limit(words)
    values = as_rows(word, values)
    if given := [name for name, value in unused.items() if value is not None]:
        raise ValueError(
            f"{given[0]}= cannot be used with an array of thresholds. Ask about each in turn."
        )

    def attempt(run: Run, plan: Plan, model: Any) -> list[Attempt]:
        sign = 1.0 if word in ("above", "at_least") else -1.0

        def ends(value: Any) -> tuple[Any, Any]:
            event = Event.of(model, **{word: value})
            return event.floor, event.threshold

        if plan.method == "surrogate":
            each = [Event.of(model, **{word: value}) for value in values]
            found = tables.probabilities(run, plan, model, each, method == "surrogate")
            return [attempts.rounded(row, model, run.limits) for row in found]
        floors, thresholds = _each(ends, values)

        def read(finished: Finished, index: Any) -> tuple[Estimate, Basis]:
            estimate = Estimate("probability", finished.outcome, 0.0, details=finished.details())
            if finished.rows is not None:
                estimate = replace(estimate, **events.row_samples(finished.rows, model))
            level = sign * _at(thresholds, index)
            return estimate, Basis("tail", estimate.relative_error, finished.rows, level)

        identity = {"question": "probability", word: _exactly(values)}
        task = events_task(model, sign, floors, thresholds, identity)
        return _attempt(task, run, plan, options, read)

    question = Question("probability", method, arguments=values, has_rows=True)
    late = unanswered("probability", Status.TIME_LIMIT)
    return _answer(attempt, question, key, model, options, late, "threshold")


def quantile(
    key: Any, model: Any, tail: Any, sign: float, method: Method | None, options: Options
) -> Estimate:
    """``sign`` is -1 for the lower tail."""
    tails = as_rows("tail", tail)
    _each(log_of_tail, tails)  # A bad one is refused before any call.

    def attempt(run: Run, plan: Plan, model: Any) -> list[Attempt]:
        if plan.method == "surrogate":
            found = tables.quantiles(run, plan, model, tails, sign, method == "surrogate")
            return [attempts.rounded(row, model, run.limits) for row in found]

        def read(finished: Finished, _: Any) -> tuple[Estimate, Basis]:
            estimate = quantile_estimate(finished, sign)
            error, level = estimate.details["log_tail_error"], estimate._outcome.mantissa
            return estimate, Basis("quantile", error, finished.rows, level)

        identity = {"question": "quantile", "tail": _exactly(tails)}
        task = quantiles_task(model, sign, _each(log_of_tail, tails), plan.useful_walks, identity)
        return _attempt(task, run, plan, options, read)

    question = Question("quantile", method, arguments=tails, has_rows=True)
    late = unknown_quantile(Status.TIME_LIMIT)
    return _answer(attempt, question, key, model, options, late, "tail")


def _answer(
    attempt: Any,
    question: Question,
    key: Any,
    model: Any,
    options: Options,
    late: Estimate,
    name: str,
) -> Estimate:
    """The rows as one estimate, whose details have each one's argument under ``name``."""
    limits, values = splitting.limits_of(options), question.arguments
    splitting.choose_sampler(model, options.get("sampler"))
    refused((model, values), _NO_DERIVATIVE)
    try:
        rows = attempts.answer_rows(attempt, question, key, model, limits, options)
    except OutOfTime:
        rows = [late] * len(values)
    batch = rows[0] if is_traced(rows) else batches.stacked(rows)
    outcome = replace(batch._outcome, evaluations=take(batch._outcome.evaluations, 0))
    return deliver(replace(batch, _outcome=outcome, details=batch.details | {name: values}), _ALONE)


def _attempt(task: Task, run: Run, plan: Plan, options: Options, read: Any) -> list[Attempt]:
    """Each row's attempt; or under a transform, a single one with them all."""
    swept = integrate_rows(task, run, plan, options)
    number = number_of_rows(task.integrand)

    def row(index: Any) -> Attempt:
        finished = swept.row(index)
        estimate, basis = read(finished, index)
        tried = Attempt(estimate, basis, finished.effort)
        return attempts.rounded(tried, task.model, run.limits)

    if not is_traced(swept.walks):
        return [row(index) for index in range(number)]
    batch = jax.vmap(lambda index: row(index).estimate)(jnp.arange(number))
    return [Attempt(batch, Basis("tail", None))]


def _each(function: Callable[[Any], Any], values: Any) -> Any:
    """The stacked results of a function that checks a number, if it is not traced."""
    if is_traced(values):
        return jax.vmap(function)(values)
    with jax.core.eval_context():
        return jax.tree.map(lambda *own: np.stack(own), *map(function, values.tolist()))


def _at(values: Any, index: Any) -> Any:
    return jnp.asarray(values)[index] if is_traced(index) else values[index]


def _exactly(values: Any) -> Any:
    """For a checkpoint, which would allow an array's last digits to differ."""
    return None if is_traced(values) else values.tolist()
