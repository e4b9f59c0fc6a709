"""The pieces of the tail curve that each generation of walks adds."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives.masks import ratio, sums
from jaxrare.results.curve import TailCurve
from jaxrare.walks.record import Generation, Volume

_POINTS_A_ROUND = 9


def last_point(volume: Volume) -> TailCurve:
    """The curve at the level passed last."""
    point = (volume.level, volume.log_tail, volume.log_at_least, jnp.sqrt(volume.variance))
    return TailCurve(*(value[None] for value in point))


def segment(generation: Generation, threshold: Array) -> TailCurve:
    """The curve from the level passed last towards the next, or up to the threshold."""
    scores, volume = generation.walks.scores, generation.volume
    lowest = jnp.where(scores > -jnp.inf, scores, jnp.inf).min()
    way, top = np.linspace(0, 1, _POINTS_A_ROUND - 1), jnp.fmin(generation.level, threshold)
    # Even steps move up to the nearest score, so that they land on the atoms between two levels.
    steps = (lowest + (top - lowest) * way)[:, None]
    levels = jnp.where(way < 1, jnp.where(scores >= steps, scores, jnp.inf).min(axis=1), top)
    # The next level itself waits until its ties have been resolved.
    known = (levels < generation.level) & (levels <= top)
    beyond, at_or_beyond = sums(scores > levels[:, None], scores >= levels[:, None])
    # The new step is taken to be as far from ideal as the steps so far.
    inflation = jnp.nan_to_num(volume.variance / volume.ideal_variance, nan=1.0)
    variance = volume.variance + inflation * (1 / beyond - 1 / scores.size)
    last = last_point(volume)
    return TailCurve(
        jnp.append(last.levels, jnp.where(known, levels, jnp.nan)),
        jnp.append(last.log_beyond, volume.log_tail + jnp.log(ratio(beyond, scores.size))),
        jnp.append(
            last.log_at_or_beyond, volume.log_tail + jnp.log(ratio(at_or_beyond, scores.size))
        ),
        jnp.append(last.relative_error, jnp.sqrt(jnp.maximum(variance, 0))),
    )
