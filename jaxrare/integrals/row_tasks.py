"""Several thresholds or tails, as the estimator needs them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from jaxrare.integrals.integrands import InEvent
from jaxrare.integrals.tail_integrands import NearQuantile
from jaxrare.integrals.task import Rows, Task
from jaxrare.models.model import Model
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.walks import splitting
from jaxrare.walks.goals.each import BareTail, Each
from jaxrare.walks.goals.keeping import Keeping
from jaxrare.walks.goals.quantile import Quantile
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options


def events_task(model: Any, sign: float, floors: Any, thresholds: Any, identity: Any) -> Task:
    """The ``floors`` and ``thresholds`` are those of each ``Event``."""
    goals = BareTail(floors, thresholds)
    return _task(model, sign, InEvent(floors, thresholds), lambda _: goals, identity)


def quantiles_task(model: Any, sign: float, log_tails: Any, walks: int, identity: Any) -> Task:
    """For so many ``walks``."""
    integrand = NearQuantile.of(log_tails, walks)

    def goals(explores: bool) -> Quantile:
        return Quantile(log_tails, integrand.lead if explores else None)

    return replace(_task(model, sign, integrand, goals, identity), needs_level=True)


def number_of_rows(integrand: Any) -> int:
    """Those of a stacked integrand."""
    return len(jax.tree.leaves(integrand)[0])


def sample_size(rows: int, inputs: int) -> int:
    """The walks of each explorer, and the draws, that a row keeps."""
    return 1 << max(2**22 // max(inputs, 64) // rows, 256).bit_length() - 1


def _task(
    model: Any, sign: float, integrand: Any, goals: Callable[[bool], Any], named: Any
) -> Task:
    keeps = isinstance(model, Model)

    def walker(limits: Limits, options: Options, explores: bool) -> Population:
        own = goals(explores)
        if keeps:
            own = Keeping(own, limits.share(sample_size(number_of_rows(integrand), model.size)))
        return splitting.population(model, Each(own), limits, options, sign=sign)

    def rows(walks: Result) -> Rows | None:
        return Rows.of(walks.details["found"]) if keeps else None

    return Task(model, sign, integrand, named, walker, rows)
