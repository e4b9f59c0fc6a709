"""An event, as the estimator needs it."""

from typing import Any

from jaxrare.integrals.integrands import InEvent
from jaxrare.integrals.task import Rows, Task
from jaxrare.models.thresholds import Event
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.walks import splitting
from jaxrare.walks.goals.keeping import Keeping
from jaxrare.walks.goals.tail import Tail
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options


def event_task(model: Any, event: Event, levels: Any = None, differentiable: bool = False) -> Task:
    """``levels`` are signed. If ``differentiable``, the walks are kept for a derivative."""

    def walker(limits: Limits, options: Options, explores: bool) -> Population:
        goal: Any = Tail(event.floor, event.threshold)
        if explores or differentiable:
            goal = Keeping.of(goal, model.size, limits.devices)
        return splitting.population(model, goal, limits, options, sign=event.sign, levels=levels)

    def rows(walks: Result) -> Rows:
        details = walks.details
        few = {"states": details["samples"], "scores": None, "weights": details["weights"]}
        return Rows.of(details["found"] if differentiable else few)

    integrand, identity = InEvent(event.floor, event.threshold), {"question": "probability"}
    return Task(model, event.sign, integrand, identity | event.named(), walker, rows)
