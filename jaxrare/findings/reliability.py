"""What reliability engineers read beside a probability. It is worked out on the host."""

from typing import Any

import numpy as np

from jaxrare.findings import cut_sets
from jaxrare.integrals.task import Finished, Parts
from jaxrare.models.model import Model, input_map
from jaxrare.models.probe import variables_of
from jaxrare.primitives.pytrees import take
from jaxrare.primitives.threads import one_thread
from jaxrare.proposals.mixture import MOST_COMPONENTS

# A component of the proposal that is this near a known mode belongs to it.
_SAME_MODE = 2.5
_LEAST_SHARE, _MOST_WORK = 1e-4, 2**30


def of_event(
    model: Model, states: np.ndarray, weights: np.ndarray, family_share: float, finished: Finished
) -> dict[str, Any]:
    """The entries of ``details``, from weighted standard normals in the event."""
    weights = weights / weights.sum()
    details = {"sensitivities": sensitivities(model, states, weights, family_share)}
    if (parts := finished.parts) is None:
        return details
    details |= cut_sets.of_event(model, parts, states, weights)
    return details | _modes(model, states, weights, parts)


def sensitivities(
    model: Model, states: np.ndarray, weights: np.ndarray, family_share: float
) -> dict[str, Any]:
    """How ``log p`` responds when an input's normal ``z`` becomes ``z + a``, or ``z exp(b)``.

    The derivative of ``log p`` is the mean, given the event, of that of the log density. With the
    correlation matrix ``C`` and ``y = C^-1 z``, these are ``y`` for ``a`` and ``z y - 1`` for ``b``
    (Rubinstein's score function method). ``family_share`` is one over the number of ancestors.
    """
    normals, pulls = input_map(model).correlated(states)
    weights, squares = weights.astype(states.dtype), (weights**2).astype(states.dtype)
    found: dict[str, Any] = {}
    for name, terms in (("shift", pulls), ("spread", normals * pulls - 1)):
        mean = np.einsum("n,ni", weights, terms)
        variance = np.einsum("n,ni", squares + family_share * weights, (terms - mean) ** 2)
        found |= {name: mean, f"{name}_error": np.sqrt(variance)}
    return {name: input_map(model).by_name(values) for name, values in found.items()}


def _past_edges(model: Model, modes: np.ndarray) -> np.ndarray:
    """A mode has its failed parts on their edges, where they may still round to working."""
    edges = model.rare_edges
    return modes if edges is None else np.where(np.asarray(edges) == 0, modes, 1.001 * modes)


@one_thread()
def _modes(model: Model, states: np.ndarray, weights: np.ndarray, parts: Parts) -> Any:
    """Each sample belongs to the nearest mode. Importance factors are squared direction cosines.

    A mode whose design point the search did not reach is given by its centre instead. A
    stepped score has no other.
    """
    points: Any = list(parts.found.points[: parts.found.size])
    exact, fit = len(points), take(parts.mixture.components, slice(parts.mixture.size))
    if not ((exact and parts.found.saw_enough) or exact > MOST_COMPONENTS):
        for index in np.argsort(-fit.log_weight)[: np.isfinite(fit.log_weight).sum()]:
            centre = fit.mean[index]
            if not points or np.linalg.norm(centre - points, axis=1).min() > _SAME_MODE:
                points.append(centre)
    modes = np.array(points or [weights @ states], states.dtype)
    # Among many modes, a part of the sample is enough for their shares.
    rows = slice(None, None, max(states.size * len(modes) // _MOST_WORK, 1))
    owners = np.argmax(states[rows] @ modes.T - (modes**2).sum(1) / 2, axis=1)
    shares = np.bincount(owners, weights[rows], len(modes))
    order = np.argsort(-shares)[: np.sum(shares >= _LEAST_SHARE * shares.sum())]
    modes, shares = modes[order], shares[order] / shares[order].sum()
    squares = input_map(model).correlated(modes)[0].astype(float) ** 2
    cosines = squares / squares.sum(1, keepdims=True).clip(min=1e-30)
    factors = input_map(model).by_name(shares @ cosines)
    modes, shares, order = take((modes, shares, order), slice(MOST_COMPONENTS))
    return {
        "design_points": variables_of(model, _past_edges(model, modes)),
        "mode_shares": shares,
        "mode_distances": np.linalg.norm(modes, axis=1).astype(float),
        "mode_converged": order < exact,
        "importance_factors": factors,
    }
