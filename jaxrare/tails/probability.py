"""The probability that a score passes a threshold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from jaxrare.importance import finish, methods
from jaxrare.importance.exploring import exploring
from jaxrare.importance.methods import Method
from jaxrare.importance.task import Task
from jaxrare.importance.verdict import Comparison
from jaxrare.models.derivatives import attach
from jaxrare.models.model import Model
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Plan, as_key
from jaxrare.runtime.settings import leaving_transforms, own_settings
from jaxrare.tails import boundary, findings, search
from jaxrare.tails.integrands import InEvent
from jaxrare.tails.tail_goal import Tail
from jaxrare.tails.thresholds import Event
from jaxrare.walks import splitting
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options


@own_settings
def probability(
    key: Any,
    model: ScoredModel,
    *,
    above: Any = None,
    at_least: Any = None,
    below: Any = None,
    at_most: Any = None,
    method: Method | None = None,
    levels: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The probability that the score is ``above``, ``at_least``, ``below`` or ``at_most`` a value.

    Give exactly one of the four. The score may have ties anywhere, the threshold included.

    Args:
        key: A JAX PRNG key or an integer seed.
        method: With ``"auto"`` walks explore and independent draws finish, unless a check on them
            fails. ``"splitting"`` and ``"importance"`` insist on one answer. The default is
            ``"auto"``, or ``"splitting"`` for a call that sets how the walks work.
        levels: Split at these levels instead of finding them. ``()`` is plain Monte Carlo with
            ``walks`` draws. Both are baselines.
        **options: See ``Options`` and ``Controls``.

    Returns:
        An ``Estimate`` with the tail ``curve`` and up to 2048 ``samples`` of the event. Its
        ``details`` have the ``"method"``, up to 32 ``"levels"`` with 64 ``"level_samples"`` beyond
        each, the ``"reliability_index"``, each mode's ``"design_points"`` and ``"mode_shares"``,
        and for each input its ``"importance_factors"`` and ``"sensitivities"``.

    >>> import jaxrare as rare
    >>> model = rare.Model(lambda u: u.sum() / 20**0.5, inputs=20)
    >>> low, high = rare.probability(0, model, above=6.0).interval(0.999)
    >>> low < 9.866e-10 < high
    True
    """
    event = Event.of(model, above=above, at_least=at_least, below=below, at_most=at_most)
    return deliver(tail_estimate(key, model, event, options, levels, method))


def tail_estimate(
    key: Any,
    model: Any,
    event: Event,
    options: Options,
    levels: Any = None,
    method: Method | None = None,
) -> Estimate:
    """A probability, before any warning about it."""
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
        goal = exploring(tail, model, plan, explores, differentiable)
        return splitting.population(model, goal, plan, options, sign=event.sign, levels=levels)

    task = Task(
        model,
        event.sign,
        InEvent(event.threshold),
        {"question": "probability"} | event.named(),
        population,
        lambda walks: Comparison.of(walks, event.floor),
        search.for_design_points,
    )
    explores = levels is not None or methods.can_explore(plan, options)
    key = as_key(key)
    with leaving_transforms((key, model, event.floor, levels), differentiable):
        finished = finish.run(task, method, key, plan, options, explores)
    estimate = Estimate("probability", finished.outcome, 0.0, details=finished.details())
    if is_traced(finished.outcome):
        estimate = replace(estimate, **findings.traced_samples(finished, model))
    else:
        estimate = findings.describe(estimate, finished, model, event)
    if not differentiable:
        return estimate
    sample = *finished.sources(task.found), event.sign, event.threshold
    return attach(estimate, given, threshold, boundary.of_probability, *sample, in_logs=True)


def _signed_levels(levels: Any, event: Event) -> Any:
    if is_traced(levels):
        return event.sign * jnp.asarray(levels, float)
    signed = float(event.sign) * np.asarray(levels, jnp.result_type(float))
    if signed.ndim != 1 or not np.isfinite(signed).all() or (np.diff(signed) <= 0).any():
        raise ValueError(
            f"levels must be finite and run strictly towards the threshold; got {levels!r}."
        )
    return signed
