"""A fault tree's likeliest cut sets by name, and each part's share of the failures."""

from typing import Any

import jax
import numpy as np
from scipy import special

from jaxrare.integrals.task import Parts
from jaxrare.models.marginals import RARE_EDGE
from jaxrare.models.model import Model, input_map, is_random
from jaxrare.results.estimate import Label

_MOST_CUTS, _CHECKED_CUTS, _ENOUGH_SAMPLES = 64, 512, 64


def of_event(model: Model, parts: Parts, states: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    """The entries of ``details``, from the modes and from weighted samples of the event.

    A cut set's share is that of the failures in which all of its parts have failed. Where every
    draw with the cut brought the system down, this is its chance over the event's, which has no
    sampling noise.
    """
    edges = input_map(model).outline.rare_edges
    if edges is None or not (edges := np.asarray(edges)).any():
        return {}
    # A part has failed at its rare values; one that has none, at the higher of its two.
    often = (edges < 0) & (edges > -RARE_EDGE)
    failed = ((states - edges) * edges > 0) ^ often
    part_shares = {"part_shares": input_map(model).by_name(weights @ failed)}
    if is_random(model):
        return part_shares
    points = parts.found.points[: min(parts.found.size, _CHECKED_CUTS)]
    cuts = (points != 0) & (edges != 0) & ~often
    # The search leaves such a part at its usual value. A cut needs it if no sample does without.
    holding = _holds(failed, cuts)
    lacking = holding.T.astype(np.float32) @ ~failed[:, often]
    cuts[:, often] = (lacking == 0) & (holding.sum(0) >= _ENOUGH_SAMPLES)[:, None]
    rows = np.sort(np.unique(cuts, axis=0, return_index=True)[1])
    rows = rows[cuts[rows].any(1)]
    cuts, needs_load = cuts[rows], points[rows][:, edges == 0].any(1)

    scores, _, down = parts.latest
    drawn = _holds(np.hstack(down).T ^ often, cuts)
    certain = ~needs_load & drawn.any(0) & ~drawn[~(scores.ravel() >= parts.integrand.level)].any(0)
    log_chances = special.log_ndtr(np.where(often, 1, -1) * abs(edges.astype(float)))
    exact = np.exp(np.minimum(cuts @ log_chances - parts.log_total, 0))
    shares = np.where(certain, exact, weights @ _holds(failed, cuts))
    order = np.argsort(-shares, kind="stable")[: min(np.count_nonzero(shares), _MOST_CUTS)]
    names = _names(model)
    return {
        "cut_sets": [
            tuple(names[int(part)] for part in np.flatnonzero(cut)) for cut in cuts[order]
        ],
        "cut_shares": shares[order],
    } | part_shares


def _holds(failed: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """For each sample and each cut, whether all of the cut's parts have failed."""
    return failed.astype(np.float32) @ cuts.T.astype(np.float32) == cuts.sum(1)


def _names(model: Model) -> dict[int, Label]:
    """For each normal, a name such as ``"pumps[2]"``."""
    names, numbers = {}, input_map(model).by_name(np.arange(model.dimension) + 1)
    for path, leaf in jax.tree.leaves_with_path(numbers):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        for index in np.ndindex(np.shape(leaf)):
            names[int(leaf[index]) - 1] = Label(f"{name}{list(index) or ''}")
    return names
