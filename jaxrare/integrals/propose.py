"""The proposal: modes that are read off the explorers' samples, and normal laws fitted to them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.integrals import luck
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
from jaxrare.proposals.sample import Sample
from jaxrare.proposals.scatter import Replicates
from jaxrare.proposals.search import Search
from jaxrare.proposals.trials import Drawing, Fitted, Trials
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import piece

# The search may make this share of the calls that are left, and the trials then this one.
_SEARCH_SHARE, _TRIALS_SHARE = 0.4, 0.3
# No fit makes a random score's draws fail often, so more of its calls go to those.
_RANDOM_SHARE, _MOST_REPLICATES = 0.22, 2**13
_STARTS, _FITTED_ROWS = 2**13, 2**11
# Among many inputs it keeps so many peaks, from so many calls.
_HIGH_PEAKS, _HIGH_SEARCH = 3, 2**17


def propose(
    task: Task, plan: Plan, stages: Stages, explored: Explored, walks: Result | None
) -> tuple[Found, Fitted, Any]:
    """What the search found, the proposal, and the integrand with its columns."""
    model, integrand = task.model, explored.integrand
    allowance = search_allowance(plan, stages, integrand.is_posterior)
    search: Any
    if integrand.is_posterior:
        halves = _fitted_halves(explored)[0]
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
        search, halves = event_search(task, plan, explored, allowance)
    found = stages.single("search", search)
    tried = trials(task, plan, stages, integrand, found.mixture, halves)
    if "near" in tried:
        found = luck.vouched(None, found, tried["near"])
    if task.needs_level:
        integrand = gridded(explored, tried["scores"], tried["log_ratios"])
    return found, tried["fitted"], integrand


def search_allowance(plan: Plan, stages: Stages, is_posterior: bool) -> Any:
    """The most evaluations to search with. Where the walks were dear, so is a mode that is lost."""
    usual = stages.spent.as_float() / 4 * is_posterior
    least = plan.batch * plan.batches // (1 if is_posterior else 2)
    return stages.allowance(_SEARCH_SHARE, usual.clip(min(least, 2**30), 2**30))


def event_search(task: Task, plan: Plan, explored: Explored, allowance: Any) -> tuple[Search, Any]:
    """The search for the modes of the integrand's event, and the samples to fit to."""
    halves, (side, *event) = _fitted_halves(explored)
    differences = is_random(task.model) or not has_gradients(task.model, plan.lanes)
    lanes = max(plan.lanes // 4, 3) if differences else plan.lanes
    # A random score has another design point for each seed.
    allowance = allowance * (not is_random(task.model))
    scouts = sum(len(own.scores) for own in explored.scouts[1:])
    settings: Any = [*event, allowance, scouts, lanes, differences]
    return Search(task.model, side, task.sign, *settings), halves


def trials(task: Task, plan: Plan, stages: Stages, integrand: Any, first: Any, halves: Any) -> Any:
    """The details of ``Trials``."""
    drawing, scatter = Drawing(plan.batch, integrand.is_posterior), None
    if is_random(task.model) and not integrand.is_posterior:
        own = halves, stages.allowance(_TRIALS_SHARE), min(plan.batch, _MOST_REPLICATES)
        scatter = stages.single("trials 0", Replicates(task.model, task.sign, *own))
    allowance = stages.allowance(_TRIALS_SHARE if scatter is None else _RANDOM_SHARE)
    engine = Trials(task.model, task.sign, integrand, first, halves, allowance, drawing, scatter)
    tried = stages.single("trials", engine)
    return tried if scatter is None else luck.of_hits(scatter, integrand, tried, halves)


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
def gridded(explored: Explored, scores: Array, log_ratios: Array) -> Any:
    """The integrand with columns that suit the walks and a trial."""
    values = jnp.where(jnp.isnan(scores), -jnp.inf, explored.integrand.log_value(scores))
    drawn = scores, values + log_ratios - np.log(len(scores), dtype=scores.dtype), values
    return explored.integrand.gridded(*pooled_masses(explored.explorers, drawn))
