"""The probability that a score passes a threshold."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.importance import finish, methods
from jaxrare.importance.methods import Method
from jaxrare.importance.task import basis_rows
from jaxrare.models.derivatives import attach
from jaxrare.models.model import Model
from jaxrare.models.precision import precisely
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import as_key
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import leaving_transforms
from jaxrare.tails import boundary, few_calls, findings
from jaxrare.tails.event_task import event_task
from jaxrare.tails.second_try import or_redrawn
from jaxrare.tails.thresholds import Event
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options


def prior_probability(
    key: Any, model: Any, limits: dict[str, Any], method: Any, levels: Any, options: Options
) -> Estimate:
    """By the method and in the precision that suit the call."""
    plan = splitting.plan_of(options)
    by_surrogate = few_calls.is_chosen(method, model, plan, options, levels)

    def ask(model: Any, options: Options) -> tuple[Estimate, Basis]:
        event = Event.of(model, **limits)

        def directly(options: Options) -> tuple[Estimate, Basis]:
            estimate, (states, weights) = tail_estimate(key, model, event, options, levels, method)
            return estimate, Basis(
                "tail", estimate.relative_error, states, weights, limits[event.name]
            )

        if not by_surrogate:
            return or_redrawn(directly, model, options, method, levels)
        attempt = few_calls.probability(key, model, event, plan, method == "surrogate")
        return few_calls.or_else(attempt, directly, plan, options)

    return precisely(ask, model, options, plan, dear=by_surrogate)


def tail_estimate(
    key: Any,
    model: Any,
    event: Event,
    options: Options,
    levels: Any = None,
    method: Method | None = None,
) -> tuple[Estimate, Any]:
    """A probability, before any warning about it, and the states and weights that it rests on."""
    plan = splitting.plan_of(options)
    splitting.choose_sampler(model, options.get("sampler"))
    method = methods.resolve(method, model, plan, options, levels)
    given, threshold = model, event.threshold
    differentiable = isinstance(model, Model) and is_traced((model, threshold))
    if differentiable:
        model, limits = held_constant((model, (threshold, event.floor)))
        event = replace(event, threshold=limits[0], floor=limits[1])
    if levels is not None:
        levels = _signed_levels(levels, event)
        if options.get("ties", "strict") != "strict":
            raise ValueError(f"Given levels need ties='strict'; got {options['ties']!r}.")
        options = options | {"ties": "strict"}

    task = event_task(model, event, levels, differentiable)
    explores = levels is not None or methods.can_explore(plan, options)
    key = as_key(key)
    with leaving_transforms((key, model, event.floor, levels), differentiable):
        finished = finish.run(task, method, key, plan, options, explores)
    estimate = Estimate("probability", finished.outcome, 0.0, details=finished.details())
    if is_traced(finished.outcome):
        estimate = replace(estimate, **findings.traced_samples(finished, model))
    else:
        estimate = findings.describe(estimate, finished, model, event)
    rows = basis_rows(finished, _kept) if isinstance(model, Model) else (None, None)
    if not differentiable:
        return estimate, rows
    sample = *finished.sources(task.found), event.sign, event.threshold
    linearise = boundary.of_probability
    return attach(estimate, given, threshold, linearise, *sample, in_logs=True), rows


def _kept(walks: Result) -> dict[str, Any]:
    return {"states": walks.details["samples"], "scores": None, "weights": walks.details["weights"]}


def _signed_levels(levels: Any, event: Event) -> Any:
    if is_traced(levels):
        return event.sign * jnp.asarray(levels, float)
    signed = float(event.sign) * np.asarray(levels, jnp.result_type(float))
    if signed.ndim != 1 or not np.isfinite(signed).all() or (np.diff(signed) <= 0).any():
        raise ValueError(
            f"levels must be finite and run strictly towards the threshold; got {levels!r}."
        )
    return signed
