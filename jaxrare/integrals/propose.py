"""The proposal: modes that are read off the explorers' samples, and normal laws fitted to them."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.integrals.explore import Explored
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.stages import Stages
from jaxrare.integrals.task import Task
from jaxrare.integrals.walked import pooled_masses
from jaxrare.models.model import is_random
from jaxrare.models.probe import Points, gradient_cost, has_gradients
from jaxrare.primitives.masks import count
from jaxrare.primitives.pytrees import take
from jaxrare.proposals.high_peaks import HighPeaks
from jaxrare.proposals.mixture import Found
from jaxrare.proposals.peaks import Peaks
from jaxrare.proposals.sample import Sample, trust
from jaxrare.proposals.search import Search
from jaxrare.proposals.softening import effective_size
from jaxrare.proposals.trials import Drawing, Fitted, Trials
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import piece

# The search may make this share of the calls that are left, and the trials then this one.
_SEARCH_SHARE, _TRIALS_SHARE = 0.4, 0.3
_STARTS, _FITTED_ROWS = 2**13, 2**11
# So many effective near misses of a random score stand in for a search.
_FEWEST_NEAR = 32
# Among many inputs it keeps so many peaks, from so many calls.
_HIGH_PEAKS, _HIGH_SEARCH = 3, 2**17


def propose(
    task: Task, plan: Plan, stages: Stages, explored: Explored, walks: Result | None
) -> tuple[Found, Fitted, Any]:
    """What the search found, the proposal, and the integrand with its columns."""
    model, integrand = task.model, explored.integrand
    halves, candidates = _fitted_halves(explored)
    # Where the walks were dear, so is a mode that is lost.
    usual = stages.spent.as_float() / 4 * integrand.is_posterior
    least = plan.batch * plan.batches // (1 if integrand.is_posterior else 2)
    allowance = stages.allowance(_SEARCH_SHARE, usual.clip(min(least, 2**30), 2**30))
    search: Any
    if plan.cools:
        assert walks is not None
        (points, floor), *bulk = _bulk(None, walks.details)
        allowance = stages.allowance(_SEARCH_SHARE, _HIGH_SEARCH)
        search = HighPeaks(model, points, floor, allowance, plan.lanes, _HIGH_PEAKS, False, *bulk)
    elif integrand.is_posterior:
        assert walks is not None
        differences = not has_gradients(model, plan.batch // 8)
        part = max(plan.lanes // gradient_cost(model.dimension, differences), 2)
        starts, peaks = _removed_walks(None, walks.details["dead"]), min(max(part // 16, 4), 32)
        search = Peaks(model, *starts, allowance, part, peaks, differences)
    else:
        differences = not has_gradients(model, plan.lanes)
        lanes = max(plan.lanes // 4, 3) if differences else plan.lanes
        side, *event = candidates
        scouts = sum(len(own.scores) for own in explored.scouts[1:])
        settings: Any = [*event, allowance, scouts, lanes, differences]
        search = Search(model, side, task.sign, *settings)
    found = stages.single("search", search)
    drawing = Drawing(plan.batch, integrand.is_posterior)
    allowance = stages.allowance(_TRIALS_SHARE)
    softens = is_random(model) and not integrand.is_posterior
    trials = Trials(model, task.sign, integrand, found.mixture, halves, allowance, drawing, softens)
    tried = stages.single("trials", trials)
    if softens:
        found, tried["fitted"] = _with_luck(integrand, found, tried, halves)
    if task.needs_level:
        integrand = _gridded(explored, tried["scores"], tried["log_ratios"])
    return found, tried["fitted"], integrand


@piece(light=True)
def _fitted_halves(explored: Explored) -> tuple[tuple[Sample, ...], Any]:
    """Those of the explorers, and what a search starts from."""
    halves = tuple(one.fitted_half(_FITTED_ROWS)[0] for one in explored.explorers)
    if explored.integrand.is_posterior:
        return halves, None
    side, level = explored.integrand.event
    sources = [(own.points, own.scores) for own in explored.scouts[::-1]]
    # Cut sets are cheap to read off, and there may be thousands.
    for half, own in (one.fitted_half(4 * _FITTED_ROWS) for one in explored.explorers):
        sources.append((half.points, jnp.where((half.weights > 0) & ~half.held, own, jnp.nan)))
    points, scores = (jnp.hstack(parts) for parts in zip(*sources, strict=True))
    # The sources take turns.
    order = np.argsort(np.hstack([np.arange(len(own)) for _, own in sources]), kind="stable")
    log_mass = jnp.where(explored.integrand.is_indicator, Sample.pooled(halves).log_total, -jnp.inf)
    return halves, (side, level, points, side * scores >= level, order.astype(np.int32), log_mass)


@piece(light=True)
def _with_luck(integrand: Any, found: Found, tried: Any, halves: Any) -> tuple[Found, Fitted]:
    """For a random score: the near misses vouch for the modes, and the hits for the variance.

    Noise keeps a search from its design points, and leaves the walks few families.
    """
    scores, fitted, size = tried["scores"], tried["fitted"], float(len(tried["scores"]))
    logs = jnp.where(jnp.isnan(scores), -jnp.inf, integrand.log_value(scores)) + tried["log_ratios"]
    hits, near = effective_size(logs), size / fitted.moment
    own = Sample.of(jnp.zeros((1, len(logs))), logs - np.log(size), logs, logs > 0)
    totals, sizes = zip(*((one.log_total, one.size) for one in (own, *halves)), strict=True)
    totals = jnp.stack(totals)
    log_total = jax.nn.logsumexp(totals + jnp.log(trust(totals, jnp.stack(sizes))))
    vouches = (near >= _FEWEST_NEAR) & ~found.saw_enough
    found = replace(
        found,
        saw_enough=found.saw_enough | vouches,
        hits=jnp.where(vouches, near.astype(found.hits.dtype), found.hits),
        lonely=jnp.where(vouches, 1 / near, found.lonely),
    )
    log_total = jnp.where(log_total > -jnp.inf, log_total, fitted.log_total)
    return found, Fitted(fitted.mixture, size / hits.clip(1), log_total)


@piece(light=True)
def _removed_walks(_: None, dead: Any) -> tuple[Points, Array]:
    """Mostly the first run's early ones, which lie on the slopes of every mode.

    Those on the floor, whose score is returned too, are left out, since nothing slopes there.
    """
    deaths, size = dead.rows.deaths[0], dead.size[0]
    first = count((deaths == deaths[0]) & (jnp.arange(len(deaths)) < size)) % jnp.maximum(size, 1)
    rows = first + (jnp.arange(_STARTS) / _STARTS) ** 3 * (size - first)
    return dead.rows.states[0][rows.astype(jnp.int32)].T, deaths[0]


@piece(light=True)
def _bulk(_: None, details: Any) -> tuple[Any, ...]:
    """From the first run's fitted half: starts with no floor, its normal law, and the mass."""
    own = take(details, 0)
    starts = own["states"][: len(own["states"]) // 2].T, -jnp.inf
    return starts, own["metric"], jax.nn.logsumexp(own["log_weights"])


@piece()
def _gridded(explored: Explored, scores: Array, log_ratios: Array) -> Any:
    values = jnp.where(jnp.isnan(scores), -jnp.inf, explored.integrand.log_value(scores))
    drawn = scores, values + log_ratios - np.log(len(scores), dtype=scores.dtype), values
    return explored.integrand.gridded(*pooled_masses(explored.explorers, drawn))
