"""An event, as the stages of a run need it."""

from typing import Any

from jaxrare.importance.exploring import exploring
from jaxrare.importance.task import Task
from jaxrare.importance.verdict import Comparison
from jaxrare.runtime.controls import Plan
from jaxrare.tails import search
from jaxrare.tails.integrands import InEvent
from jaxrare.tails.tail_goal import Tail
from jaxrare.tails.thresholds import Event
from jaxrare.walks import splitting
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options


def event_task(model: Any, event: Event, levels: Any = None, differentiable: bool = False) -> Task:
    """``levels`` are signed. If ``differentiable``, the walks are kept for a derivative."""

    def population(plan: Plan, options: Options, explores: bool) -> Population:
        goal = exploring(Tail(event.floor, event.threshold), model, plan, explores, differentiable)
        return splitting.population(model, goal, plan, options, sign=event.sign, levels=levels)

    return Task(
        model,
        event.sign,
        InEvent(event.threshold),
        {"question": "probability"} | event.named(),
        population,
        lambda walks: Comparison.of(walks, event.floor),
        search.for_design_points,
    )
