"""The probability that a score passes a threshold."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.importance import finish, methods
from jaxrare.importance.exploring import exploring
from jaxrare.importance.methods import Method
from jaxrare.importance.task import Task, basis_rows
from jaxrare.importance.verdict import Comparison
from jaxrare.models.derivatives import attach
from jaxrare.models.model import Model
from jaxrare.models.precision import precisely
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Plan, as_key
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import leaving_transforms
from jaxrare.tails import boundary, few_calls, findings, search
from jaxrare.tails.integrands import InEvent
from jaxrare.tails.second_try import or_redrawn
from jaxrare.tails.tail_goal import Tail
from jaxrare.tails.thresholds import Event
from jaxrare.walks import splitting
from jaxrare.walks.population import Population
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

        def learnt() -> tuple[Estimate, Basis]:
            insists = method == "surrogate"
            estimate = few_calls.probability(key, model, event, plan, insists, tail_estimate)
            return estimate, Basis("tail", estimate.relative_error, level=limits[event.name])

        return (
            few_calls.or_else(learnt, directly, plan, options)
            if by_surrogate
            else or_redrawn(directly, model, options, method, levels)
        )

    return precisely(ask, model, options, plan, dear=by_surrogate)


def tail_estimate(
    key: Any,
    model: Any,
    event: Event,
    options: Options,
    levels: Any = None,
    method: Method | None = None,
    shown: Model | None = None,
    **effort: Any,
) -> tuple[Estimate, Any]:
    """A probability, before any warning about it, and the states and weights that it rests on.

    Args:
        shown: A model of the same normals, in whose variables the samples are to be given. The
            walks then run by the same programs under every method.
        effort: Fields of the ``Task``.
    """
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

    def population(plan: Plan, options: Options, explores: bool) -> Population:
        tail = Tail(event.floor, event.threshold)
        goal = exploring(tail, model, plan, explores or shown is not None, differentiable)
        return splitting.population(model, goal, plan, options, sign=event.sign, levels=levels)

    task = Task(
        model,
        event.sign,
        InEvent(event.threshold),
        {"question": "probability"} | event.named(),
        population,
        lambda walks: Comparison.of(walks, event.floor),
        search.for_design_points,
        **effort,
    )
    explores = levels is not None or methods.can_explore(plan, options)
    key = as_key(key)
    with leaving_transforms((key, model, event.floor, levels), differentiable):
        finished = finish.run(task, method, key, plan, options, explores)
    estimate = Estimate("probability", finished.outcome, 0.0, details=finished.details())
    if is_traced(finished.outcome):
        estimate = replace(estimate, **findings.traced_samples(finished, model))
    else:
        estimate = findings.describe(estimate, finished, shown or model, event)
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
