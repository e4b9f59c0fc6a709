"""The walks as the later stages take them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance.exploring import CHECKED_WALKS
from jaxrare.importance.sample import Sample
from jaxrare.importance.task import Task
from jaxrare.importance.verdict import Comparison
from jaxrare.models.model import Model
from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import as_array, is_traced, take
from jaxrare.results.status import Status
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import piece


def walks_sample(task: Task, walks: Result | None, comparison: Comparison) -> tuple[Sample, Any]:
    """The walks that all runs found, as one sample, and their scores."""
    real = jnp.result_type(float)
    if walks is None:
        return _no_walks(task.model, 2)
    xp: Any = jnp if is_traced(walks.pooled) else np
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), task.found(walks))
    rows = take(rows, slice(None, None, -(-len(rows["scores"]) // CHECKED_WALKS)))
    weights = rows["weights"] * (
        (walks.pooled.status < Status.EXTINCT) | (not task.integrand.is_event)
    )
    weights = (weights / xp.maximum(weights.sum(), 1e-30)).astype(real)
    # Relatives have drifted apart, so a family is worth a few independent points. Counting
    # each walk in full costs a credit portfolio 70% more.
    family_weights = xp.maximum(
        2 * weights, 1 / (4 * xp.maximum(walks.pooled.ancestors, 1))
    ).astype(real)
    log_total = xp.asarray(xp.where(weights.sum() > 0, comparison.log_mass, -xp.inf), real)
    sample = Sample(rows["states"].T, weights, log_total, 0 * weights, family_weights, rows["held"])
    return sample, rows["scores"]


def stage_key(key: Array, stage: int) -> Array:
    """A key that no replica of the walks uses."""
    return _stage_keys(None, key)[stage]


@piece(light=True)
def _stage_keys(_: None, key: Array) -> list[Array]:
    return list(noise.split(key, 4))


def _no_walks(model: Model, rows: int) -> tuple[Sample, Any]:
    real = jnp.result_type(float)
    zeros: Any = np.zeros(rows, real)
    points, nothing = np.tile(zeros, (model.dimension, 1)), as_array(-np.inf, real)
    return Sample(as_array(points, real), zeros, nothing, zeros, zeros, zeros > 0), zeros
