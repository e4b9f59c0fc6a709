"""The expected shortfall, and the mean of a score given that it passes a threshold."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.gradients import readings
from jaxrare.gradients.attach import attach
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.integrate import integrate
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.tail_integrands import MeanBeyond, Shortfall, tail_rows
from jaxrare.integrals.task import Rows, Task
from jaxrare.models.model import Model
from jaxrare.models.probe import variables_of
from jaxrare.models.rounding import Basis
from jaxrare.models.thresholds import Event, log_of_tail
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import piece
from jaxrare.runtime.run import Run
from jaxrare.runtime.settings import leaving_transforms
from jaxrare.walks import splitting
from jaxrare.walks.goals.beyond import Beyond
from jaxrare.walks.goals.integral import Integral
from jaxrare.walks.goals.stopping import Roulette
from jaxrare.walks.goals.tail import MOST_SAMPLES
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options

_USUAL_WALKS = 3 * 2**13


def mean_beyond(
    run: Run, plan: Plan, model: Any, words: dict[str, Any], lower: bool, options: Options
) -> Attempt:
    """The mean over the part that ``words`` names: by ``"tail"``, or by one threshold word."""
    is_shortfall, keeps = "tail" in words, isinstance(model, Model)
    if is_shortfall:
        argument, sign, identity = log_of_tail(words["tail"]), -1.0 if lower else 1.0, words
        integrand: Any = Shortfall.of(argument, plan.useful_walks)
    else:
        event = Event.of(model, **words)
        argument, sign, identity = event.threshold, event.sign, event.named()
        if not is_traced(argument) and np.isinf(argument):
            raise ValueError(f"{event.name} must be finite for a mean; got {words[event.name]!r}.")
        integrand = MeanBeyond(event.floor, argument, None)
    given, differentiable = model, keeps and is_traced((model, argument))
    if differentiable:
        model, integrand = held_constant((model, integrand))

    def walker(limits: Limits, options: Options, explores: bool) -> Population:
        goal = Beyond(Integral(Roulette(), sampled=keeps))
        if is_shortfall:
            goal = replace(
                goal, log_tail=integrand.log_tail, lead=integrand.lead if explores else 0
            )
        else:
            goal = replace(goal, least=integrand.level, threshold=integrand.threshold)
        return splitting.population(
            model, goal, limits, options, sign=sign, usual_walks=_USUAL_WALKS
        )

    def kept(walks: Result) -> Rows | None:
        return Rows.of(walks.details["found"]) if keeps else None

    with leaving_transforms((run.key, model, integrand), differentiable):
        identity = {"question": "mean"} | identity
        task = Task(model, sign, integrand, identity, walker, kept, needs_level=is_shortfall)
        finished = integrate(task, run, plan, options)
        assert finished.walks is not None
        found, rows, parts = finished.walks.details, finished.rows, finished.parts
        pivot, xp = found["pivot"].mean(), jnp if is_traced(finished.outcome) else np
        if parts is not None:
            assert rows is not None
            rows = _tail_rows(rows, parts, Rows.of(found["found"]))
            if is_shortfall:
                pivot = xp.where(parts.stands, parts.details["quantile"], pivot)

    outcome = replace(finished.outcome, mantissa=sign * finished.outcome.mantissa)
    details = {"tail_index": 1 / xp.maximum(found["tail_slope"].mean(), 1e-30)} | finished.details()
    estimate = Estimate(
        "mean", outcome, details=details | {"quantile": sign * pivot} if is_shortfall else details
    )
    if rows is not None and xp is np:
        estimate = _with_samples(estimate, jax.device_get(rows), model)
    if differentiable:
        excess = finished.outcome.mantissa - (pivot if is_shortfall else integrand.threshold)
        reading: readings.Reading
        if is_shortfall:
            reading = readings.Shortfall(integrand.log_tail, pivot, excess, Rows.of(found["found"]))
        else:
            log_mass = found["log_mass"].mean()
            reading = readings.MeanGiven(log_mass, integrand.level, None, excess)
        estimate = attach(estimate, (given, argument), sign, reading, finished, (run, plan))
    return Attempt(estimate, Basis("mean", outcome.error, rows), finished.effort)


_tail_rows = piece()(tail_rows)


def _with_samples(estimate: Estimate, rows: Rows, model: Model) -> Estimate:
    totals = np.cumsum(np.nan_to_num(rows.weights), dtype=float)
    if not totals[-1] > 0:
        return estimate
    picks = np.searchsorted(totals, (np.arange(MOST_SAMPLES) + 0.5) / MOST_SAMPLES * totals[-1])
    samples = variables_of(model, take(rows.states, picks))
    return replace(estimate, samples=samples, weights=np.full(MOST_SAMPLES, 1 / MOST_SAMPLES))
