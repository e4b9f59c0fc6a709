"""The search for design points, as probabilities and quantiles set it up."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.importance import design_points
from jaxrare.importance.methods import Sizes
from jaxrare.importance.sample import Sample
from jaxrare.importance.scoring import has_gradients
from jaxrare.importance.task import Task
from jaxrare.importance.verdict import Comparison
from jaxrare.primitives.pytrees import as_array, is_traced
from jaxrare.runtime.driver import Result

_KNOWN_WALKS = 128


def for_design_points(
    task: Task,
    _: Result | None,
    walks: Sample,
    comparison: Comparison,
    sizes: Sizes,
    allowance: Any,
) -> design_points.Search:
    """Searches also start from some walks, whose probability tells how wide the scouts must be."""
    model, known = task.model, slice(None, None, max(len(walks.weights) // _KNOWN_WALKS, 1))
    xp: Any = jnp if is_traced(walks) else np
    real, log_mass = jnp.result_type(float), xp.where(walks.weights.any(), walks.log_total, xp.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        # This is near the reliability index, from a probability of 0.1 down.
        square = -2 * log_mass - xp.log1p(-4 * np.pi * log_mass)
    return design_points.Search(
        model,
        as_array(task.sign, real),
        as_array(comparison.level, real),
        walks.points[:, known],
        walks.weights[known] > 0,
        as_array(xp.sqrt(xp.maximum(square, 0)), real),
        allowance,
        sizes.scouts,
        sizes.lanes,
        differences=not has_gradients(model, sizes.lanes),
    )
