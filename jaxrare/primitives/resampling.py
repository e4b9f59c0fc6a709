"""Pick parents in proportion to their weights.

Weights are summed as integers. A float32 running sum is not monotone once XLA has reordered it,
and could then pick a parent whose weight is zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrare.primitives.fusion import unfused
from jaxrare.primitives.platforms import by_platform

_BLOCK = 8


def systematic(key: Array, weights: Float[Array, " parents"], size: int) -> Int[Array, " size"]:
    """Evenly spaced picks, in order: each parent gets its expected number, rounded up or down."""
    dither, shift = jax.random.uniform(key, (2,))
    totals = _integer_totals(weights, dither)
    scaled = (totals.astype(float) * (size / totals[-1].astype(float)) + shift).astype(jnp.int32)
    # The picks before edges[i] go to parents up to i. Rounding must not move the last edge.
    edges = jnp.where(totals == totals[-1], size, scaled)
    return _running_sum(
        jnp.zeros(size, jnp.int32).at[edges].add(1, mode="drop", wrap_negative_indices=False)
    )


def multinomial(key: Array, weights: Float[Array, " parents"], size: int) -> Int[Array, " size"]:
    """Independent picks."""
    uniforms = jax.random.uniform(key, (size + 1,))
    totals = _integer_totals(weights, uniforms[0])
    points = jnp.minimum((uniforms[1:] * totals[-1]).astype(jnp.int32), totals[-1] - 1)
    picks = jnp.searchsorted(totals, points, side="right")
    return picks.astype(jnp.int32)


SCHEMES: dict[str, Callable[[Array, Array, int], Array]] = {
    "systematic": systematic,
    "multinomial": multinomial,
}


def _integer_totals(weights: Array, dither: Array) -> Int[Array, " parents"]:
    """Running sums of the weights on a scale of 2**30, rounded at random so that none is lost."""
    total = weights.sum()
    return _running_sum((weights * jnp.where(total > 0, 2**30 / total, 0) + dither).astype("int32"))


def _running_sum(values: Int[Array, " size"]) -> Int[Array, " size"]:
    """``cumsum`` of values that are not negative."""
    return by_platform(lambda: unfused(_sum_in_blocks, values, values[0]), values.cumsum)


def _sum_in_blocks(values: Int[Array, " size"]) -> Int[Array, " size"]:
    """Ten times faster than ``cumsum`` on a CPU."""
    rows = jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK, 1)
    within = (rows * jnp.tri(_BLOCK, dtype=jnp.int32).T).sum(1, dtype=jnp.int32)
    _, before = jax.lax.scan(lambda total, row: (total + row, total), jnp.int32(0), within[:, -1])
    return (within + before[:, None]).ravel()[: len(values)]
