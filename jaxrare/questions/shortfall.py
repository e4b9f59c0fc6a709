"""The expected shortfall, and the mean of a score given that it passes a threshold."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.findings import boundary
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.integrate import integrate
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.tail_integrands import MeanBeyond, Shortfall
from jaxrare.integrals.task import Parts, Rows, Task
from jaxrare.models.derivatives import Linearisation, attach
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
        integrand: Any = Shortfall.of(argument, plan.walks)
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
            rows = _tail_rows(None, parts, rows, Rows.of(found["found"]))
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
        sample = rows, sign, excess, None if is_shortfall else integrand.threshold
        estimate = attach(estimate, given, argument, _linearise, *sample, in_logs=False)
    return Attempt(estimate, Basis("mean", outcome.error, rows), finished.effort)


@piece()
def _tail_rows(_: None, parts: Parts, rows: Rows, walks: Rows) -> Rows:
    """The samples, weighted by their probability where they had been by the integrand.

    Of a shortfall's, the highest are kept, with an atom at its quantile split. One at the
    integrand's own level has no excess, so the walks stand for it.
    """
    integrand = parts.integrand
    logs = jnp.log(rows.weights) - integrand.log_value(rows.scores)
    logs = jnp.where(rows.weights > 0, logs, -jnp.inf)
    if not isinstance(integrand, Shortfall):
        return replace(rows, weights=jax.nn.softmax(logs))
    quantile = parts.details["quantile"]
    masses = jnp.exp(logs + parts.log_total - integrand.log_tail)
    on_level = walks.weights * (walks.scores == integrand.level)
    both = jax.tree.map(
        lambda *pair: jnp.concatenate(pair),
        replace(rows, weights=masses),
        replace(walks, weights=on_level),
    )
    beyond, tied = (
        both.weights * test for test in (both.scores > quantile, both.scores == quantile)
    )
    # A continuous score has one sample on the quantile, which stands for no more than itself.
    share = jnp.maximum(1 - beyond.sum(), 0) / tied.sum()
    share = jnp.where(
        quantile > integrand.level, jnp.minimum(share, 1), share * (jnp.sum(tied > 0) > 1)
    )
    weights = beyond + tied * jnp.nan_to_num(share, posinf=0)
    return replace(both, weights=weights / weights.sum())


def _with_samples(estimate: Estimate, rows: Rows, model: Model) -> Estimate:
    totals = np.cumsum(np.nan_to_num(rows.weights), dtype=float)
    if not totals[-1] > 0:
        return estimate
    picks = np.searchsorted(totals, (np.arange(MOST_SAMPLES) + 0.5) / MOST_SAMPLES * totals[-1])
    samples = variables_of(model, take(rows.states, picks))
    return replace(estimate, samples=samples, weights=np.full(MOST_SAMPLES, 1 / MOST_SAMPLES))


@jax.jit
def _linearise(rows: Rows, sign: Any, excess: Array, threshold: Any) -> Linearisation:
    """The mean of ``ds / d theta`` there, less ``excess`` times the change in ``log p``."""
    states, weights = rows.states, rows.weights / rows.weights.sum()
    scale = jnp.where(excess > 0, excess, 1)
    if threshold is None:
        return Linearisation(states, weights, weights, scale, -sign * excess)
    of_log_p = boundary.of_probability(rows, sign, threshold)
    coefficients = weights - sign * excess * of_log_p.coefficients
    return Linearisation(states, coefficients, weights, scale, -sign * excess * of_log_p.slope)
