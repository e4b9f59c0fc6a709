"""Tune a truncation on a pilot run of the user's own model."""

from dataclasses import replace
from typing import Any, NoReturn, Unpack

import numpy as np
import optax

from jaxrare.models.asking import with_callers
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.thresholds import Event
from jaxrare.questions.probability import by_splitting
from jaxrare.results.status import Status
from jaxrare.runtime.settings import own_settings
from jaxrare.truncations import best_truncation, profiles
from jaxrare.walks.splitting import Options


def _out_of_time() -> NoReturn:
    raise ValueError(f"The pilot did not finish. {Status.TIME_LIMIT.message}")


@own_settings
@with_callers(_out_of_time)
def tune(
    key: Any,
    model: ScoredModel,
    *,
    family: best_truncation.Family = "geometric",
    draw_cost: float = 1.0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1200,
    **pilot: Unpack[Options],
) -> best_truncation.Tuned:
    """The truncation that minimises cost times variance for ``mean(key, model, truncation=...)``.

    A pilot measures the tail curve, and ``tuning.minimise`` descends on the formula that it gives.
    The pilot stays out of the final estimate, so use another key there.

    Args:
        family, draw_cost, optimizer, steps: See ``tuning.minimise``.
        **pilot: ``Options`` for the pilot. By default 8192 walks go to ``max_depth=14``; it cannot
            see a spike that lies deeper.

    >>> import jaxrare as rare
    >>> from scipy import stats
    >>> rare.tune(0, rare.Model(lambda x: x, stats.pareto(1.5))).walks
    4
    """
    options = Options(walks=8192, max_depth=14.0) | pilot
    options.setdefault("batch", max((options["walks"] or 2) // 2, 1))
    run = by_splitting(key, model, Event.of(model, at_least=np.inf), options)
    if run.curve is None:
        raise ValueError("tune picks a whole number of walks, so it cannot run under jit or vmap.")
    if run.value > 0:
        raise ValueError("The pilot met an infinite score, so the mean is infinite.")
    if run.status in (Status.EVALUATION_LIMIT, Status.TIME_LIMIT, Status.DRAW_FAILED):
        raise ValueError(f"The pilot did not finish. {run.status.message}")
    tuned = best_truncation.minimise(
        profiles.measured(run.curve),
        family=family,
        draw_cost=draw_cost,
        optimizer=optimizer,
        steps=steps,
    )
    return replace(tuned, evaluations=run.evaluations)
