"""The level that a score exceeds with a given small probability."""

from typing import Any, Unpack

from jaxrare.findings.quantiles import quantile_estimate
from jaxrare.gradients import readings
from jaxrare.gradients.attach import attach
from jaxrare.integrals import attempts
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.integrate import integrate
from jaxrare.integrals.plan import Method, Plan, Question
from jaxrare.integrals.tail_integrands import NearQuantile
from jaxrare.integrals.task import Rows, Task
from jaxrare.models.asking import with_callers
from jaxrare.models.model import Model
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.rounding import Basis
from jaxrare.models.thresholds import is_array, log_of_tail
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.questions import sweeps
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.runtime.run import Run
from jaxrare.runtime.settings import leaving_transforms, own_settings
from jaxrare.surrogates import few_calls
from jaxrare.walks import splitting
from jaxrare.walks.goals.keeping import Keeping
from jaxrare.walks.goals.quantile import Quantile, unknown_quantile
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options


@own_settings
@with_callers(lambda: unknown_quantile(Status.TIME_LIMIT))
def quantile(
    key: Any,
    model: ScoredModel,
    *,
    tail: Any,
    lower: bool = False,
    method: Method | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The least ``q`` with ``P[score > q] <= tail``.

    Args:
        key: A JAX PRNG key or an integer seed.
        tail: The probability beyond the quantile. An array of them is answered from one run, by
            an ``Estimate`` with a row for each.
        lower: Give the greatest ``q`` with ``P[score < q] <= tail`` instead.
        method: As for ``probability``.
        **options: See ``Options`` and ``Controls``.

    >>> import jaxrare as rare
    >>> model = rare.Model(lambda u: u.sum() / 2**0.5, inputs=2)
    >>> round(rare.quantile(0, model, tail=1e-9).value, 1)
    6.0
    """
    sign = -1.0 if lower else 1.0
    if is_array(tail):
        return sweeps.quantile(key, model, tail, sign, method, options)
    log_of_tail(tail)
    limits = splitting.limits_of(options)

    def attempt(run: Run, plan: Plan, model: Any) -> Attempt:
        if plan.method == "surrogate":
            return few_calls.quantile(run, plan, model, float(tail), sign, method == "surrogate")
        return _attempt(run, plan, model, tail, sign, options)

    splitting.choose_sampler(model, options.get("sampler"))
    question = Question("quantile", method, arguments=tail)
    return deliver(attempts.answer(attempt, question, key, model, limits, options))


def _attempt(run: Run, plan: Plan, model: Any, tail: Any, sign: float, options: Options) -> Attempt:
    log_tail, keeps = log_of_tail(tail), isinstance(model, Model)
    given, differentiable = (model, log_tail), keeps and is_traced((model, log_tail))
    if differentiable:
        model, log_tail, tail = held_constant((model, log_tail, tail))

    def walker(limits: Limits, options: Options, explores: bool) -> Population:
        goal: Any = Quantile(log_tail, integrand.lead if explores else None)
        goal = Keeping.of(goal, model.size, limits.devices) if keeps else goal
        return splitting.population(model, goal, limits, options, sign=sign)

    def rows(walks: Result) -> Rows | None:
        return Rows.of(walks.details["found"]) if keeps else None

    with leaving_transforms((run.key, model, log_tail), differentiable):
        integrand = NearQuantile.of(log_tail, plan.useful_walks)
        identity = {"question": "quantile", "tail": tail}
        task = Task(model, sign, integrand, identity, walker, rows, needs_level=True)
        finished = integrate(task, run, plan, options)
    estimate = quantile_estimate(finished, sign)
    value, error = estimate._outcome.mantissa, estimate.details["log_tail_error"]
    if differentiable:
        reading = readings.Quantile(log_tail, sign * value, None)
        estimate = attach(estimate, given, sign, reading, finished, (run, plan))
    basis = Basis("quantile", error, finished.rows, value)
    return Attempt(estimate, basis, finished.effort)
