"""A fault tree's likeliest cut sets by name, and each part's share of the failures."""

from typing import Any

import jax
import numpy as np
from scipy import special

from jaxrare.models.model import Model, input_map
from jaxrare.results.estimate import Label

_MOST_CUTS, _CHECKED_CUTS = 64, 512


def of_event(
    model: Model, points: np.ndarray, states: np.ndarray, weights: np.ndarray, log_value: float
) -> dict[str, Any]:
    """The entries of ``details``, from a point for each mode and weighted samples of the event.

    A cut set's share is that of the failures in which all of its parts have failed. Where the cut
    always brings the system down, this is its chance over the event's, which has no sampling noise.
    That value stands unless the samples contradict it. By samples alone, the 64 cuts listed for 3
    of 10 parts add up to 6% too much.
    """
    edges = input_map(model).outline.rare_edges
    if edges is None or not (edges := np.asarray(edges)).any():
        return {}
    failed = ((states - edges) * edges > 0).astype(np.float32)
    cuts = (points != 0) & (edges != 0)
    cuts = cuts[np.sort(np.unique(cuts, axis=0, return_index=True)[1])]
    cuts = cuts[cuts.any(1)][:_CHECKED_CUTS]
    seen = weights @ (failed @ cuts.T.astype(np.float32) == cuts.sum(1))
    exact = np.exp(np.minimum(cuts @ special.log_ndtr(-abs(edges.astype(float))) - log_value, 0))
    noise = np.sum(weights**2)
    shares = np.where(abs(seen - exact) < 4 * np.sqrt(exact * noise) + 4 * noise, exact, seen)
    order = np.argsort(-shares, kind="stable")[: min(np.count_nonzero(shares), _MOST_CUTS)]
    names = _names(model)
    return {
        "cut_sets": [
            tuple(names[int(part)] for part in np.flatnonzero(cut)) for cut in cuts[order]
        ],
        "cut_shares": shares[order],
        "part_shares": input_map(model).by_name(weights @ failed),
    }


def _names(model: Model) -> dict[int, Label]:
    """For each normal, a name such as ``"pumps[2]"``."""
    names, numbers = {}, input_map(model).by_name(np.arange(model.dimension) + 1)
    for path, leaf in jax.tree.leaves_with_path(numbers):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        for index in np.ndindex(np.shape(leaf)):
            names[int(leaf[index]) - 1] = Label(f"{name}{list(index) or ''}")
    return names
