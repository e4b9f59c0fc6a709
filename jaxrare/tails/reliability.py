"""What reliability engineers read beside a probability. It is worked out on the host."""

from typing import Any

import jax
import numpy as np

from jaxrare.importance.mixture import MOST_COMPONENTS
from jaxrare.importance.task import Finished
from jaxrare.models.model import Model, input_map
from jaxrare.primitives.pytrees import take

# A component of the proposal that is this near a known mode belongs to it.
_SAME_MODE = 2.5
_LEAST_SHARE = 1e-4


def of_event(
    model: Model, states: np.ndarray, weights: np.ndarray, family_share: float, finished: Finished
) -> dict[str, Any]:
    """The entries of ``details``, from weighted standard normals in the event."""
    weights = weights / weights.sum()
    details = {"sensitivities": sensitivities(model, states, weights, family_share)}
    return details if finished.draws is None else details | _modes(model, states, weights, finished)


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


def _modes(model: Model, states: np.ndarray, weights: np.ndarray, finished: Finished) -> Any:
    """Each sample belongs to the nearest mode. Importance factors are squared direction cosines.

    A mode whose design point the search did not reach is given by its centre instead.
    """
    assert finished.draws is not None
    points = list(finished.search["points"][: finished.search["size"]])
    exact, fit = len(points), take(finished.draws.details["components"], 0)
    if not finished.search["complete"]:
        for index in np.argsort(-fit.log_weight)[: np.isfinite(fit.log_weight).sum()]:
            centre = fit.mean[index]
            if all(np.linalg.norm(centre - point) > _SAME_MODE for point in points):
                points.append(centre)
    modes = np.array(points)
    owners = np.argmax(np.einsum("ni,mi->nm", states, modes) - (modes**2).sum(1) / 2, axis=1)
    shares = np.bincount(owners, weights, len(modes))
    order = np.argsort(-shares)[: min(np.sum(shares >= _LEAST_SHARE), MOST_COMPONENTS)]
    modes, shares = modes[order], shares[order] / shares[order].sum()
    squares = input_map(model).correlated(modes)[0].astype(float) ** 2
    cosines = squares / squares.sum(1, keepdims=True).clip(min=1e-30)
    padded = np.pad(modes, [(0, MOST_COMPONENTS - len(modes)), (0, 0)])
    return {
        "design_points": take(jax.device_get(_variables(model, padded)), slice(len(modes))),
        "mode_shares": shares,
        "mode_distances": np.linalg.norm(modes, axis=1).astype(float),
        "mode_converged": order < exact,
        "importance_factors": input_map(model).by_name(shares @ cosines),
    }


@jax.jit
def _variables(model: Model, states: Any) -> Any:
    return model.variables(states)
