"""The probability that a score passes a threshold, with or without data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

import jax.numpy as jnp
import numpy as np

from jaxrare.findings import events
from jaxrare.gradients import readings
from jaxrare.gradients.attach import attach
from jaxrare.integrals import attempts
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.events import event_task
from jaxrare.integrals.integrate import integrate
from jaxrare.integrals.plan import Method, Plan, Question
from jaxrare.models.asking import with_callers
from jaxrare.models.model import Model
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.rounding import Basis
from jaxrare.models.thresholds import Event, is_array
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.questions import given_data, sweeps, systems
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.run import Run
from jaxrare.runtime.settings import leaving_transforms, own_settings
from jaxrare.surrogates import few_calls
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options


@own_settings
@with_callers(lambda: unanswered("probability", Status.TIME_LIMIT))
def probability(
    key: Any,
    model: ScoredModel,
    *,
    above: Any = None,
    at_least: Any = None,
    below: Any = None,
    at_most: Any = None,
    system: Literal["series", "parallel"] | None = None,
    given: Any = None,
    method: Method | None = None,
    levels: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The probability that the score is ``above``, ``at_least``, ``below`` or ``at_most`` a value.

    Give exactly one of the four. The score may have ties anywhere, the threshold included.
    An array of thresholds is answered from one run, by an ``Estimate`` with a row for each.

    Args:
        key: A JAX PRNG key or an integer seed.
        system: For a score that returns a dict or an array of limit states: the event is that any
            of them passes its threshold (``"series"``), or that all do (``"parallel"``). The
            threshold is one number, or has the score's form. The estimate has no curve or levels,
            and ``details["state_shares"]`` has the share of the failures in which each has passed.
        given: Data to condition on: a ``Model`` of the same inputs whose score is their
            log-likelihood, or that function. The estimate then has ``samples`` but no curve.
        method: With ``"importance"``, independent draws estimate the part of the event that
            their law covers, and walks the rest. ``"splitting"`` is the walks alone. With
            ``"surrogate"`` they explore a model of the score, which true calls correct. ``"auto"``
            is the first, or the last on a small ``max_evaluations``. The default is ``"auto"``, or
            ``"splitting"`` for a call that sets how the walks work.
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
    words = {"above": above, "at_least": at_least, "below": below, "at_most": at_most}
    if system is None:
        return _probability(key, model, words, given, method, levels, options)
    if levels is not None:
        raise ValueError("levels= cannot be used with system=. Leave it out.")

    def ask(joined: Model, zero: dict[str, float]) -> Estimate:
        return _probability(key, joined, dict.fromkeys(words) | zero, given, method, None, options)

    return systems.probability(ask, model, system, words, method, options)


def _probability(
    key: Any, model: Any, words: Any, given: Any, method: Any, levels: Any, options: Options
) -> Estimate:
    if any(map(is_array, words.values())):
        return sweeps.probability(key, model, words, method, options, given=given, levels=levels)
    if given is not None:
        if levels is not None:
            raise ValueError("levels= cannot be used with given=. Leave it out.")
        return given_data.probability(key, model, given, words, method, options)

    def attempt(run: Run, plan: Plan, model: Any) -> Attempt:
        event = Event.of(model, **words)
        if plan.method == "surrogate":
            return few_calls.probability(run, plan, model, event, method == "surrogate")
        return _attempt(run, plan, model, event, options, levels)

    limits = splitting.limits_of(options)
    question = Question("probability", method, levels is not None, words)
    splitting.choose_sampler(model, options.get("sampler"))
    return deliver(attempts.answer(attempt, question, key, model, limits, options))


def by_splitting(key: Any, model: Any, event: Event, options: Options) -> Estimate:
    """A probability from the walks alone, before any warning about it."""
    run = Run(key, splitting.limits_of(options))
    plan = Plan("splitting", jnp.result_type(float).name)
    return _attempt(run, plan, model, event, options, None).estimate


def _attempt(
    run: Run, plan: Plan, model: Any, event: Event, options: Options, levels: Any
) -> Attempt:
    given, threshold = model, event.threshold
    differentiable = isinstance(model, Model) and is_traced((model, threshold))
    if differentiable:
        model, ends = held_constant((model, (threshold, event.floor)))
        event = replace(event, threshold=ends[0], floor=ends[1])
    if levels is not None:
        levels = _signed_levels(levels, event)
        if options.get("ties", "strict") != "strict":
            raise ValueError(f"Given levels need ties='strict'; got {options['ties']!r}.")
        options = options | {"ties": "strict"}

    with leaving_transforms((run.key, model, event.floor, levels), differentiable):
        finished = integrate(event_task(model, event, levels, differentiable), run, plan, options)
    estimate = Estimate("probability", finished.outcome, 0.0, details=finished.details())
    if is_traced(finished.outcome):
        estimate = replace(estimate, **events.traced_samples(finished, model))
    else:
        estimate = events.describe(estimate, finished, model, event)
    basis = Basis("tail", estimate.relative_error, finished.rows, event.limit)
    if differentiable:
        reading = readings.Tail(estimate.log_value, event.floor, None)
        estimate = attach(estimate, (given, threshold), event.sign, reading, finished, (run, plan))
    return Attempt(estimate, basis, finished.effort)


def _signed_levels(levels: Any, event: Event) -> Any:
    if is_traced(levels):
        return event.sign * jnp.asarray(levels, float)
    signed = float(event.sign) * np.asarray(levels, jnp.result_type(float))
    if signed.ndim != 1 or not np.isfinite(signed).all() or (np.diff(signed) <= 0).any():
        raise ValueError(
            f"levels must be finite and run strictly towards the threshold; got {levels!r}."
        )
    return signed
