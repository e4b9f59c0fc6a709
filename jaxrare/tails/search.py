"""The search for failure modes, as probabilities and quantiles set it up."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.importance.methods import Sizes
from jaxrare.importance.sample import Sample
from jaxrare.importance.search import Search
from jaxrare.importance.task import Task
from jaxrare.importance.verdict import Comparison
from jaxrare.models.probe import has_gradients
from jaxrare.primitives.pytrees import as_array, is_traced
from jaxrare.runtime.driver import Result

# Gradients by JAX cost few calls, so a wave of full size has this many times the searches.
# Hundreds of modes then take fewer waves, for the same calls: 100 claims need under half the time.
_WIDER, _FULL_LANES = 4, 8
_WALKS_A_LANE = 16


def for_design_points(
    task: Task,
    _: Result | None,
    walks: Sample,
    comparison: Comparison,
    sizes: Sizes,
    allowance: Any,
) -> Search:
    """Searches also start from some walks, whose probability tells how wide the scouts must be."""
    model, real = task.model, jnp.result_type(float)
    wider = sizes.lanes * (_WIDER if sizes.lanes >= _FULL_LANES else 1)
    differences = not has_gradients(model, wider)
    lanes = sizes.lanes if differences else wider
    known = slice(None, None, max(len(walks.weights) // (_WALKS_A_LANE * max(lanes, 8)), 1))
    xp: Any = jnp if is_traced(walks) else np
    return Search(
        model,
        as_array(task.sign, real),
        as_array(comparison.level, real),
        walks.points[:, known],
        walks.weights[known] > 0,
        as_array(xp.where(walks.weights.any(), walks.log_total, xp.nan), real),
        allowance,
        sizes.scouts,
        lanes,
        differences,
    )
