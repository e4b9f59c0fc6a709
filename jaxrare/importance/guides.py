"""The walks as the later stages take them, and stand-ins with which to compile those early."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance.draw_state import Effort, Guide
from jaxrare.importance.draws import ImportanceSampling
from jaxrare.importance.exploring import CHECKED_WALKS
from jaxrare.importance.methods import Sizes
from jaxrare.importance.mixture import Mixture
from jaxrare.importance.modes import LAWS, Modes, capacity
from jaxrare.importance.sample import Sample
from jaxrare.importance.shapes import event_rank
from jaxrare.importance.task import Task
from jaxrare.importance.verdict import Comparison
from jaxrare.models import probe
from jaxrare.models.model import Model, input_map
from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import as_array, is_traced, take
from jaxrare.results.status import Status
from jaxrare.runtime import compiled
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import piece
from jaxrare.walks.population import Population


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


def prepare(task: Task, walks: Population, key: Array, plan: Plan, sizes: Sizes) -> None:
    """Compile all three stages side by side, the later ones from stand-ins of the right shapes."""
    if is_traced((walks, key)) or plan.mesh is not None or plan.replicas > 1:
        return
    model, comparison, later = task.model, Comparison(0.0), stage_key(key, 1)
    compiled.prepare(walks, None, key)
    sample, scores = _no_walks(model, min(getattr(walks.goal, "kept", walks.walks), walks.walks))
    edges = input_map(model).has_steps
    shapes = _mixture_shapes(
        model.dimension, task.integrand.is_event, edges, jnp.result_type(float)
    )
    mixture = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    guide, effort = Guide(mixture, 1, 0, sample, scores, 0, 0), Effort(0, 0, 0, 0, 0)
    draws = ImportanceSampling.of(
        model, task.sign, task.integrand, guide, effort, sizes.few or sizes.batch
    )
    compiled.prepare(draws, None, later)
    compiled.prepare(task.search(task, None, sample, comparison, sizes, np.int32(0)), None, later)
    probe.prepare_variables(model)


@functools.cache
def _mixture_shapes(inputs: int, is_event: bool, has_edges: bool, precision: Any) -> Mixture:
    def of_event() -> Mixture:
        points, edges = jnp.zeros((capacity(inputs), inputs)), jnp.zeros(inputs)
        modes = Modes.of(points, jnp.int32(0), edges if has_edges else None, jnp.zeros(LAWS))
        return replace(Mixture.standard(inputs, event_rank(inputs)), modes=modes)

    return jax.eval_shape(of_event if is_event else lambda: Mixture.standard(inputs, inputs))


def _no_walks(model: Model, rows: int) -> tuple[Sample, Any]:
    real = jnp.result_type(float)
    zeros: Any = np.zeros(rows, real)
    points, nothing = np.tile(zeros, (model.dimension, 1)), as_array(-np.inf, real)
    return Sample(as_array(points, real), zeros, nothing, zeros, zeros, zeros > 0), zeros
