"""Which method a call means, and how its budget is shared between exploring and drawing."""

import dataclasses
from typing import Any, Literal

from jaxrare.models.model import Model, is_external
from jaxrare.models.protocol import ScoredModel
from jaxrare.runtime.controls import Plan
from jaxrare.walks.splitting import Options, sets_the_moves

Method = Literal["auto", "splitting", "importance", "surrogate"]

# Below this budget the walks would be too few to explore.
_LEAST_FOR_WALKS = 20_000
_LEAST_BUDGET, _LEAST_WALKS, _MOST_INPUTS = 256, 64, 4096
_LEAST_BATCH, _MOST_BATCH = 16, 2**14


def resolve(
    method: Method | None,
    model: ScoredModel,
    plan: Plan,
    options: Options,
    *settings: Any,
    most_inputs: int = _MOST_INPUTS,
) -> Method:
    """Check the method, or pick it. ``settings`` are the question's own ways to set the walks."""
    if method not in (None, "auto", "splitting", "importance"):
        raise ValueError(
            "method must be 'auto', 'splitting' or 'importance', or for a probability or a "
            f"quantile 'surrogate'; got {method!r}."
        )
    fits = isinstance(model, Model) and model.dimension <= most_inputs
    if method == "importance":
        if not fits:
            raise ValueError(
                f"method='importance' needs a Model with at most {most_inputs} random inputs; "
                f"got {model!r}. Use method='splitting'."
            )
        return method
    walks: Any = options.get("walks")
    chosen = sets_the_moves(options) or any(setting is not None for setting in settings)
    about_walks = method is None and chosen
    tiny = plan.max_evaluations < _LEAST_BUDGET * plan.devices * plan.replicas
    tiny |= isinstance(walks, int | float) and walks < _LEAST_WALKS
    if plan.saved("question") is not None and not about_walks:
        # A checkpoint that names no method was begun by splitting, and ends by it.
        tiny = plan.saved("method") is None
    return "splitting" if about_walks or tiny or not fits else method or "auto"


def can_explore(plan: Plan, options: Options) -> bool:
    """Whether the budget has room for walks. A resumed run keeps its first answer."""
    if plan.saved("question") is not None:
        return plan.saved("walks") is not None
    roomy = plan.max_evaluations >= _LEAST_FOR_WALKS * plan.replicas
    return roomy or options.get("walks") is not None


def rounded_budget(plan: Plan) -> int:
    """Each replica's budget as sizes follow it: one value an octave, so programs are reused."""
    return (5 << max(plan.max_evaluations // plan.replicas, 1).bit_length()) // 8


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The fixed shapes of the stages after the walks.

    Attributes:
        batch: The draws of one step, on each device.
        scouts: The scouts of one wave, and ``lanes`` the searches side by side.
        limited: The budget has made the walks fewer than usual.
        few: If not zero, the batch to use where the search has accounted for everything.
    """

    batch: int
    scouts: int
    lanes: int
    limited: bool
    few: int = 0

    @classmethod
    def of(cls, model: Model, plan: Plan, walks: int | None, limited: bool) -> "Sizes":
        """From the number of walks, or from the budget where that has ``limited`` them."""
        budget = rounded_budget(plan)
        if walks is None:
            batch, scouts = budget // 13, budget // 16
        else:
            batch = max(budget // 32 * limited, walks // (4 if is_external(model) else 2))
            most = min(_MOST_BATCH, max(2**22 // model.dimension, 1024))
            batch = min(batch, plan.size("draws", most, lambda: model.dimension))
            scouts = batch // 2
            batch *= plan.growth_for_error(batch, model.dimension)
        each = max(plan.share(batch), min(batch, 256) * (walks is not None), _LEAST_BATCH)
        lanes = 8 if scouts >= 1024 else 3
        return cls(each - each % _LEAST_BATCH, max(scouts, lanes), lanes, limited)
