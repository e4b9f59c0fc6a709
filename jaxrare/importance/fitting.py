"""Fitting a proposal to points of the target, and forecasting its error on held-out points."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.importance import clusters, shapes
from jaxrare.importance.mixture import Mixture
from jaxrare.importance.sample import Forecast, Sample
from jaxrare.importance.tally import in_units
from jaxrare.primitives import noise
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import when

_TRAINING = 2048


def fit(key: Array, sample: Sample, first: Mixture, spread: Array, is_event: bool) -> Mixture:
    """A proposal with a component for each cluster of the sample.

    It has the rank of the ``first`` proposal, and refines that one's table. Components are shaped
    only once ``spread``, the deviation of the normal law aimed at, has fallen to 1.
    """
    number = min(_TRAINING, len(sample.weights) // 2)
    halves = sample.halves(number, noise.uniform(key, (), stream=1))
    rank = first.components.axes.shape[1]
    floor = spread if is_event else None

    def shape(mixture: Mixture) -> Mixture:
        shares, _ = clusters.responsibilities(mixture, halves.points, floor is not None)
        if floor is not None:
            weights = (shares * halves.weights)[:, :number]
            points, grains = halves.points[:, :number], halves.grains[:number]
            mixture = shapes.fit(mixture, points, weights, grains, floor)
        return shapes.polish(mixture, halves, jnp.argmax(shares, axis=0))

    mixture, table = clusters.find(key, halves, rank, floor), first.table
    if table is not None:
        table = table.fitted(halves.points, halves.weights * ~halves.held)
    return when(spread == 1, shape, replace(mixture, table=table)).evened()


def forecast(both: Sample, drawn: Sample, walks: Sample, mixture: Mixture) -> Forecast:
    """The worst forecast from the held-out draws, the held-out walks, and the other walks."""
    log_ratios = both.log_target - both.log_total - mixture.log_density(both.points)
    of_walks = jnp.arange(len(log_ratios)) >= len(drawn.weights)
    groups = jnp.stack([~of_walks & both.held, of_walks & both.held, of_walks & ~both.held])
    weights = both.weights * groups
    masses = in_units(jnp.stack([drawn.log_total, *2 * [walks.log_total]]), both.log_total)
    # A group stands for the whole target, unless its source found much less than the other did.
    weights *= (jnp.minimum(2 * masses, 1) / jnp.maximum(sums(weights)[0], 1e-30))[:, None]
    each = jax.vmap(Forecast.of, (None, 0))(log_ratios, weights)
    return jax.tree.map(lambda leaf: leaf.max(0), each)
