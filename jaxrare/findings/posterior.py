"""What an evidence comes with: dead points, weighted draws and modes, merged on the host."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxrare.integrals.task import Rows
from jaxrare.models import precision
from jaxrare.models.probe import scores_of, variables_of
from jaxrare.models.protocol import ScoredModel
from jaxrare.models.reductions import Reduction
from jaxrare.primitives.pytrees import take
from jaxrare.proposals.mixture import MOST_COMPONENTS, Component, Mixture
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.driver import Result

# Two groups of components are one mode if the lighter has this much of its mass in common.
_OVERLAP, _LEAST_SHARE = 0.015, 1e-4
# A component whose peak is this many nats under those of its neighbours lies in a valley.
_VALLEY = 1.0
# The dead points serve if their means are within this many deviations of the draws'.
_AGREEING = 0.05
_INFORMED = 4096


def with_draws(estimate: Estimate, rows: Rows, mixture: Mixture, model: ScoredModel) -> Estimate:
    """Add the weighted draws, and each mode's highest draw and share of the evidence."""
    rows = take(rows, rows.weights > 0)
    states, scores, weights = rows.states, rows.scores, rows.weights.astype(float)
    weights /= weights.sum()
    owners = _modes_of(states, weights, take(mixture.components, slice(max(mixture.size, 1))))
    shares = np.bincount(owners, weights)
    order = np.argsort(-shares)[: min(np.sum(shares >= _LEAST_SHARE), MOST_COMPONENTS)]
    tops = [np.argmax(np.where(owners == mode, scores, -np.inf)) for mode in order]
    variables = variables_of(model, states)
    found = {
        "draws": variables,
        "draw_weights": weights,
        "modes": take(variables, np.array(tops)),
        "mode_shares": shares[order] / shares[order].sum(),
    }
    return replace(estimate, details=estimate.details | found)


def with_cooled(estimate: Estimate, rows: Rows, model: ScoredModel) -> Estimate:
    """Where no nested walks ran, the samples are the draws."""
    rows = take(jax.device_get(rows), np.asarray(rows.weights > 0))
    if not len(rows.weights):
        return estimate
    draws, weights = variables_of(model, rows.states), rows.weights.astype(float)
    weights /= weights.sum()
    details = estimate.details | {"draws": draws, "draw_weights": weights}
    return replace(estimate, samples=draws, weights=weights, details=details)


def in_own_variables(estimate: Estimate, reduction: Reduction) -> Estimate:
    """The evidence of a reduced model, with the samples and the information of the original."""
    if estimate.samples is None:
        return estimate
    details = dict(estimate.details)
    with precision.held_in(details["precision"], reduction.whole) as whole:
        states = reduction.padded(estimate.resample(0, _INFORMED))
        scores = scores_of(whole, states.dtype.type(1), states)
        details["information"] = np.asarray(scores, float).mean() - estimate.log_value
        samples = variables_of(whole, reduction.padded(estimate.samples))
        for name in details.keys() & {"draws", "modes"}:
            details[name] = variables_of(whole, reduction.padded(details[name]))
    return replace(estimate, samples=samples, details=details)


def with_best_samples(estimate: Estimate) -> Estimate:
    """Where the dead points are not the posterior, give all weight to the draws, set after them.

    The added rows have a ``death`` of minus infinity, so anesthetic leaves them out.
    """
    details = estimate.details
    if estimate.samples is None or "death" not in details:
        return estimate
    (means, spreads), (centres, widths) = (
        _moments(*pair)
        for pair in (
            (details["draws"], details["draw_weights"]),
            (estimate.samples, estimate.weights),
        )
    )
    if (np.maximum(abs(centres - means), abs(widths - spreads) / 2) <= _AGREEING * spreads).all():
        return estimate
    nothing = np.full(len(details["draw_weights"]), -np.inf)
    return replace(
        estimate,
        samples=jax.tree.map(
            lambda *rows: np.concatenate(rows), estimate.samples, details["draws"]
        ),
        weights=np.append(0 * estimate.weights, details["draw_weights"]),
        details=details
        | {name: np.append(details[name], nothing) for name in ("death", "birth", "log_volume")},
    )


def _moments(samples: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used = weights > 0
    rows = np.hstack(
        [leaf[used].reshape(used.sum(), -1) for leaf in jax.tree.leaves(samples)], dtype=float
    )
    means = weights[used] @ rows
    return means, np.sqrt(weights[used] @ (rows - means) ** 2)


def _modes_of(states: np.ndarray, weights: np.ndarray, parts: Component) -> np.ndarray:
    """Each draw's mode. A mode is a group of the proposal's components.

    The groups that overlap most are joined first. A low component in a valley is tied to only one
    of those that rise above it, so that it does not link the two sides.
    """
    parts = take(parts, parts.log_weight > -np.inf)
    if len(parts.mean) == 1:
        return np.zeros(len(states), int)
    scales = parts.halo_scales[:, :-1]
    squares = [
        np.square((states - mean) @ (axes.T / widths)).sum(1)
        for mean, axes, widths in zip(parts.mean, parts.axes, scales, strict=True)
    ]
    heights = parts.log_weight - np.log(scales).sum(1)
    shares = special.softmax(heights[:, None] - np.array(squares) / 2, axis=0)
    common, masses = (shares * weights) @ shares.T, shares @ weights
    modes = np.arange(len(masses))
    for low in modes:
        higher = np.flatnonzero(heights > heights[low] + _VALLEY)
        others = higher[np.argsort(common[low, higher])[:-1]]
        common[low, others] = common[others, low] = 0
    for _ in modes:
        overlaps = np.triu(common, 1) / (np.minimum.outer(masses, masses) + 1e-300)
        first, second = np.unravel_index(overlaps.argmax(), overlaps.shape)
        if overlaps[first, second] < _OVERLAP:
            break
        join = np.eye(len(modes))
        join[:, second] = join[:, first]
        common, masses = join @ common @ join.T, join @ masses
        modes[modes == second] = first
    return modes[shares.argmax(0)]


def with_dead_points(estimate: Estimate, result: Result, model: ScoredModel) -> Estimate:
    """Merge the runs' dead points in order of death. Together they are one larger run."""
    parts = []
    for index in range(len(result.details["information"])):
        dead = take(result.details["dead"], index)
        rows = replace(dead.rows, states=variables_of(model, dead.rows.states))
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
