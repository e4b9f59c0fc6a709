"""Bayesian evidence by nested sampling, without a stopping bias and right on plateaus."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np

from jaxrare.means.choices import ClassicalStop, Estimator, Weights
from jaxrare.means.truncation import Truncation
from jaxrare.models.model import Model
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import as_key
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import own_settings
from jaxrare.walks import splitting
from jaxrare.walks.samplers.slice import Slice
from jaxrare.walks.splitting import Options

MOST_DEAD_POINTS = 2**16
# The slice sampler factors a covariance matrix, which stops paying in many dimensions.
_MOST_SLICE_INPUTS = 128


@own_settings
def evidence(
    key: Any,
    model: ScoredModel,
    *,
    truncation: Truncation | None = None,
    budget: float | None = None,
    weights: Weights = "ideal",
    stop: ClassicalStop | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """``E[exp(score)]``, where the inputs are the prior and the score is a log-likelihood.

    Read ``log_value`` for ``log Z`` and ``relative_error`` for its error. The arguments are those
    of ``mean``. The default sampler is ``Slice``, up to 128 inputs.

    Returns:
        An ``Estimate`` with weighted posterior ``samples`` (up to 65,536 from each run) and their
        ``effective_size``. ``details`` has the ``"information"`` in nats, and for each sample its
        ``"log_volume"`` and its ``"death"`` and ``"birth"`` levels, as anesthetic's ``logL`` and
        ``logL_birth``. Truncated replicas and traced calls keep no samples.

    >>> import jaxrare as rare
    >>> from jax.scipy import stats
    >>> model = rare.Model(lambda u: stats.norm.logpdf(u, 0, 0.1).sum(), inputs=2)
    >>> abs(rare.evidence(0, model).log_value + 1.848) < 0.2
    True
    """
    plan, method = splitting.plan_of(options), Estimator(weights, stop, truncation, budget)
    usual = Options(max_depth=1e4)
    if isinstance(model, Model) and model.dimension <= _MOST_SLICE_INPUTS and truncation is None:
        usual["sampler"] = Slice()
    given: Any = {name: value for name, value in options.items() if value is not None}
    options = method.options(usual | given, plan)
    splitting.choose_sampler(model, options.get("sampler"))
    capacity = 0 if truncation else min(MOST_DEAD_POINTS, max(2**23 // model.size, 1024))
    goal = method.goal(exponential=True, capacity=capacity)
    population = splitting.population(
        model, goal, plan, options, usual_walks=2**13, usual_share=0.75
    )
    engine, plan = method.replicate(population, plan) if truncation else (population, plan)
    result = splitting.run(
        engine, as_key(key), plan, population, question="evidence", **method.identity()
    )
    estimate = Estimate("evidence", result.pooled, math.inf)
    if truncation is None:
        estimate = replace(estimate, details={"information": result.details["information"].mean()})
        if not is_traced(result.pooled):
            estimate = _with_posterior(estimate, result, model)
    return deliver(estimate)


@jax.jit
def _variables(model: ScoredModel, states: Any) -> Any:
    return model.variables(states)


def _with_posterior(estimate: Estimate, result: Result, model: ScoredModel) -> Estimate:
    """Merge the runs' dead points in order of death. Together they are one larger run."""
    parts = []
    for index in range(len(result.details["information"])):
        dead = take(result.details["dead"], index)
        rows = replace(dead.rows, states=jax.device_get(_variables(model, dead.rows.states)))
        kept = (float(dead.limit) + 1) / 2**32
        parts.append(
            take(replace(rows, log_volumes=rows.log_volumes - np.log(kept)), slice(int(dead.size)))
        )
    rows = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    rows = take(rows, np.argsort(rows.deaths))
    deaths, births = rows.deaths.astype(float), rows.births.astype(float)
    log_volumes = rows.log_volumes.astype(float) - np.log(len(parts))
    finite = np.isfinite(deaths)
    if not finite.any():
        return estimate
    log_weights = np.where(finite, deaths + log_volumes, -np.inf)
    weights = np.exp(log_weights - log_weights.max())
    # anesthetic drops rows at -inf, and with them the prior volume that they stand for.
    nothing = deaths[finite][0] - 1e3 - 1e-6 * abs(deaths[finite][0])
    details = {
        "death": np.maximum(deaths, nothing),
        "birth": np.maximum(births, nothing),
        "log_volume": np.logaddexp.accumulate(log_volumes[::-1])[::-1],
    }
    return replace(
        estimate,
        samples=rows.states,
        weights=weights / weights.sum(),
        details=estimate.details | details,
    )
