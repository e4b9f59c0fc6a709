"""Give each component a shape: first by its covariance, then by descent on the variance itself."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import choose
from jaxrare.proposals.mixture import Component, Mixture, Points, product
from jaxrare.proposals.sample import LARGE_RATIO, Sample

# With more inputs a covariance is too noisy and too dear, and the one axis is that of the mean.
MOST_INPUTS = 128
_MOST_RANK = 8
_STEPS, _RATE = 24, 0.07
_LEAST_HALO, _MOST_HALO = 0.12, 0.95
# With a halo narrower than 1 / sqrt(2), a direction in which an event is unbounded would give an
# infinite variance. A wider one seldom lands in a corner, which is narrow in many directions.
_NARROWEST_HALO = 0.75


def event_rank(inputs: int) -> int:
    """How many axes a component for an event has."""
    return min(inputs, _MOST_RANK) if inputs <= MOST_INPUTS else 1


def posterior_halo(scales: Array) -> Array:
    """A halo's deviations. In many inputs, a much wider one would not overlap its core."""
    return scales * (1 + 1.5 / (scales.shape[-1] - 1) ** 0.5)


def fit(
    mixture: Mixture, points: Points, weights: Array, family_weights: Array, is_posterior: bool
) -> Mixture:
    """Set axes and scales from the points, with a row of ``weights`` for each component."""

    def shape(k: Array, old: Component) -> Component:
        own = weights[k] / jnp.maximum(weights[k].sum(), 1e-30)
        size = 1 / (jnp.sum(own * family_weights) / jnp.maximum(weights[k].sum(), 1e-30) + 1e-30)
        return _shaped(old, points, own, jnp.maximum(size, 1), is_posterior)

    return replace(mixture, components=mixture.map(shape, mixture.components))


def _shaped(
    old: Component, points: Points, weights: Array, size: Array, is_posterior: bool
) -> Component:
    rank, inputs = old.axes.shape
    centre = old.mean if is_posterior else product(points, weights)
    offsets, mean = points - centre[:, None], old.mean
    # Few points say little about many directions, so the old shape counts as some more of them.
    lean = (inputs / 2 + 2) / (size + inputs / 2 + 2)
    if inputs > MOST_INPUTS:
        length = jnp.linalg.norm(old.mean)
        axes = jnp.where(length > 0, old.mean / length, old.axes)
        lean = 2 / (size + 2)
    else:
        covariance = product(offsets * weights, offsets.T)
        if is_posterior:
            covariance += lean / (1 - lean) * product(old.axes.T * old.scales[:-1] ** 2, old.axes)
        values, vectors = jnp.linalg.eigh(covariance, symmetrize_input=False)
        axes = vectors.T
        if rank < inputs:
            ratios = jnp.sqrt(jnp.maximum(values, 0)) / old.scales[-1]
            axes = axes[jax.lax.top_k(jnp.abs(ratios - 1), rank)[1]]
    # Measuring along the axes keeps the digits that a small eigenvalue loses.
    (along,) = sums(weights * product(axes, offsets) ** 2)
    rest = (jnp.sum(weights * offsets**2) - along.sum()) / max(inputs - rank, 1)
    variances = jnp.append(along, jnp.maximum(rest, 0))
    if is_posterior:
        before = sums((product(axes, old.axes.T) * old.scales[:-1]) ** 2)[0]
        scales = jnp.sqrt((1 - lean) * variances + lean * jnp.append(before, 1))
        halo_scales = posterior_halo(scales)
    else:
        # Sampling alone spreads the deviations over this band (Marchenko and Pastur).
        band = jnp.sqrt(jnp.append(jnp.full(rank, min(inputs, MOST_INPUTS)), 4 / inputs) / size)
        ratios = jnp.sqrt(variances) / old.scales[-1]
        differs = (jnp.abs(ratios - 1) > 1.1 * band) & (ratios > 0)
        scales = old.scales[-1] * jnp.where(differs, ratios ** (1 - lean), 1)
        # Along a narrow axis, the mean must be the points' own to the last digit.
        shifts = axes * differs[:-1, None]
        mean = centre + (mean - centre - product(product(shifts, mean - centre), shifts))
        halo_scales = jnp.maximum(scales, _NARROWEST_HALO)
    return replace(old, mean=mean, axes=axes, scales=scales, halo_scales=halo_scales)


def polish(mixture: Mixture, sample: Sample, owners: Array) -> Mixture:
    """Descend on the second moment of the weights, and keep the step that does best held out.

    That moment is the mean over the target of its density over the proposal's. The free numbers
    are each component's weight, halo share, core scales and shift along its axes. A point moves
    only its owner, so a step costs the same with one component as with all.
    """
    parts, rank = mixture.components, mixture.components.axes.shape[1]
    repeats = parts.multiplicities

    def locate(k: Array, component: Component, found: Array) -> Array:
        along, rest = component.coordinates(sample.points)
        return jnp.where(owners == k, jnp.vstack([along, rest * (repeats[-1] > 0)]), found)

    found = mixture.each(locate, jnp.zeros((rank + 1, len(owners))))
    mine = (owners == jnp.arange(len(parts.log_weight))[:, None]).astype(float)
    odds = (parts.halo_share - _LEAST_HALO) / (_MOST_HALO - parts.halo_share)

    def changed(free: Array) -> tuple[Array, Array, Array, Array]:
        """Log weights, halo shares, log core scales and shifts, from a row for each component."""
        logs = jax.nn.log_softmax(parts.log_weight + free[:, 0])
        halo = _LEAST_HALO + (_MOST_HALO - _LEAST_HALO) * jax.nn.sigmoid(jnp.log(odds) + free[:, 1])
        scales = jnp.log(parts.scales) + free[:, 2 : rank + 3] / (2 * repeats.clip(min=1)) ** 0.5
        return logs, halo, scales, free[:, rank + 3 :] * parts.scales[:, :-1] / 2

    def log_owner(free: Array) -> Array:
        logs, halo, scales, shifts = changed(free)
        logs, wide = jnp.maximum(logs, -80), jnp.log(parts.halo_scales)
        columns = [
            (logs + jnp.log1p(-halo) - (repeats * scales).sum(1))[:, None],
            (logs + jnp.log(halo) - (repeats * wide).sum(1))[:, None],
            jnp.exp(-2 * scales),
            jnp.exp(-2 * wide),
            shifts,
        ]
        rows = product(jnp.hstack(columns).T, mine)
        heights, core, outer, shifts = jnp.split(rows, [2, rank + 3, 2 * rank + 4])
        squares = jnp.vstack([(found[:-1] - shifts) ** 2, found[-1]])
        return jnp.logaddexp(
            heights[0] - (core * squares).sum(0) / 2, heights[1] - (outer * squares).sum(0) / 2
        )

    start = jnp.zeros((len(parts.log_weight), 2 * rank + 3))
    log_density = mixture.log_density(sample.points)
    log_ratios = sample.log_target - sample.log_total - log_density
    log_density -= jnp.log(mixture.own_share)
    first = log_owner(start)
    others = jnp.maximum(1 - jnp.exp(first - log_density), 1e-3)

    def moments(free: Array) -> tuple[Array, Array]:
        gain = others + jnp.exp(jnp.minimum(log_owner(free) - log_density, 30))
        ratios = 1 / (gain * jnp.exp(-log_ratios.clip(-30, 30)) + 1 / LARGE_RATIO)
        fitted, held = jnp.log((sample.weights * ratios).reshape(2, -1).sum(1))
        return fitted, held

    optimizer = optax.adam(optax.linear_schedule(_RATE, _RATE / 4, _STEPS), b1=0.7)

    def step(_: Array, carry: Any) -> Any:
        free, memory, best = carry
        (_, held), gradient = jax.value_and_grad(moments, has_aux=True)(free)
        changes, memory = optimizer.update(gradient, memory)
        return free + changes, memory, choose(held < best[1], (free, held), best)

    first_step = start, optimizer.init(start), (start, jnp.asarray(jnp.inf, float))
    logs, halo, scales, shifts = changed(jax.lax.fori_loop(0, _STEPS, step, first_step)[2][0])
    mean = parts.mean + sums(shifts[:, :, None] * parts.axes, axis=1)[0]
    parts = replace(parts, log_weight=logs, halo_share=halo, scales=jnp.exp(scales), mean=mean)
    return replace(mixture, components=parts)
