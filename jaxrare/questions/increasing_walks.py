"""The walks of Walter's paper, with every count and estimator that they give."""

import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models.asking import with_callers
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.thresholds import Event
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Controls, as_key, whole_number
from jaxrare.runtime.settings import own_settings
from jaxrare.walks import splitting
from jaxrare.walks.estimators import poisson_log_tail
from jaxrare.walks.goals.tail import Tail
from jaxrare.walks.independent import IndependentWalks
from jaxrare.walks.samplers.protocol import Sampler


@own_settings
@with_callers(lambda: unanswered("probability", Status.TIME_LIMIT))
def increasing_walks(
    key: Any,
    model: ScoredModel,
    *,
    above: Any = None,
    at_least: Any = None,
    below: Any = None,
    at_most: Any = None,
    walks: int = 1000,
    sampler: Sampler | None = None,
    strict: bool = False,
    capacity: int = 128,
    patience: int | None = None,
    **controls: Unpack[Controls],
) -> Estimate:
    """Run increasing walks up to a threshold, for study rather than speed.

    With an exact sampler the walks are independent. Under MCMC they form one population that
    passes one distinct level at a time, which suits discrete scores.

    Args:
        strict: Draw strictly above each level. It needs an exact sampler, and gives the strict
            entries only.
        capacity: The most distinct levels of one independent walk.
        patience: The most draws of one independent walk, or of a population on one level.

    Returns:
        The non-strict estimate, or the strict one if ``strict``. Its ``details`` describe the first
        run, each as a dict by ``"strict"``, ``"non_strict"`` and ``"pure_poisson"``:
        ``"counts"`` has each walk's number of events, ``"log_estimates"`` the unbiased estimates,
        and ``"log_tie_blind"`` what the formula for continuous scores makes of those counts.

    >>> import jax.numpy as jnp, jaxrare as rare
    >>> model = rare.Model(lambda u: jnp.floor(u[0]), inputs=1)
    >>> run = rare.increasing_walks(0, model, at_least=3, sampler=rare.samplers.InverseTail())
    >>> run.details["counts"]["pure_poisson"].shape
    (1000,)
    """
    event = Event.of(model, above=above, at_least=at_least, below=below, at_most=at_most)
    plan = splitting.limits_of({**controls})
    sampler = splitting.choose_sampler(model, sampler)
    size = max(plan.share(whole_number("walks", walks, least=2)), 2)
    engine: Any
    if sampler.exact:
        steps = np.int32(
            min(whole_number("patience", 10**5 if patience is None else patience, least=1), 2**30)
        )
        capacity = whole_number("capacity", capacity, least=1)
        engine = IndependentWalks(
            model, sampler, event.sign, event.floor, steps, size, capacity, bool(strict)
        )
    elif strict:
        raise ValueError(
            f"strict=True needs an exact sampler; got {sampler}. A non-strict run gives the strict "
            "estimate too."
        )
    else:
        options = splitting.Options(
            walks=walks, batch=1, lanes=size, ties="non_strict", sampler=sampler, patience=patience
        )
        goal = Tail(event.floor, event.threshold)
        engine = splitting.population(
            model, goal, plan, options, sign=event.sign, count_events=True
        )
    result = splitting.run(
        engine, as_key(key), plan, engine, question="increasing_walks", **event.named()
    )
    first, event_counts = take((result.runs, result.details["event_counts"]), 0)
    xp: Any = jnp if is_traced(first) else np
    with np.errstate(divide="ignore"):
        log_first = xp.log(first.mantissa) + first.log_scale
    counts = {"strict": event_counts.strict}
    estimates = {"strict": event_counts.log_strict}
    if not strict:
        counts |= {"non_strict": event_counts.non_strict, "pure_poisson": event_counts.pure_poisson}
        estimates |= {
            "non_strict": log_first,
            "pure_poisson": poisson_log_tail(event_counts.pure_poisson),
        }
    details = {
        "counts": counts,
        # An unfinished run has not seen the event, so its counts estimate nothing.
        "log_estimates": jax.tree.map(
            lambda log: xp.where(xp.isnan(first.log_bound), log, -math.inf), estimates
        ),
        "log_tie_blind": jax.tree.map(poisson_log_tail, counts),
    }
    return deliver(Estimate("probability", result.pooled, 0.0, details=details))
