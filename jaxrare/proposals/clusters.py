"""Find a sample's clusters: expectation-maximisation, with components added while they help."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.primitives import noise
from jaxrare.primitives.masks import count, positions, sums
from jaxrare.primitives.pytrees import choose, put, pytree, take, when
from jaxrare.proposals import shapes
from jaxrare.proposals.mixture import (
    MOST_COMPONENTS,
    Component,
    Mixture,
    Points,
    log_normal,
    product,
)
from jaxrare.proposals.sample import LARGE_RATIO, Sample

# Each size gets this many updates, and the search ends after this many sizes that did not help.
_UPDATES, _PATIENCE, _MOST_SIZES = 5, 2, 14
# What a component must gain, in nats of held-out loss.
_PRICE = 0.004


@pytree
class _Growth:
    mixture: Mixture
    best: Mixture
    least_loss: Array
    turn: Array
    best_turn: Array


def find(key: Array, sample: Sample, rank: int, full: bool) -> Mixture:
    """The mixture that suits the held-out half of ``Sample.halves`` best.

    The loss is the cross-entropy, which is steady, plus the log of the second moment of the
    weights, which notices a faint mode.

    Args:
        full: Each component has a full covariance, and ``rank`` is the number of inputs. Otherwise
            they are round, and at least as wide as the standard normal.
    """
    half = len(sample.weights) // 2
    points, weights, family_weights = (
        sample.points[:, :half],
        sample.weights[:half],
        sample.family_weights[:half],
    )
    log_target = sample.log_target - sample.log_total
    uniforms = noise.uniform(key, (MOST_COMPONENTS, half))

    def update(growth: _Growth) -> _Growth:
        mixture = growth.mixture
        shares, log_density = responsibilities(mixture, sample.points, not full)
        log_ratios = jnp.minimum(log_target - log_density, jnp.log(LARGE_RATIO))
        held = sample.weights * sample.held
        entropy, moment = sums(held * jnp.maximum(log_ratios, -50), held * jnp.exp(log_ratios))
        loss = entropy + jnp.log(moment) + _PRICE * (mixture.size + 8 * jnp.log(mixture.size))
        better = loss < growth.least_loss - _PRICE
        best = choose(better, (mixture, loss, growth.turn), _record(growth))
        parents = jnp.argmax(shares[:, :half], axis=0)
        mixture = _maximise(mixture, points, shares[:, :half] * weights, family_weights, full)
        mixture = when(
            growth.turn % _UPDATES == _UPDATES - 1,
            lambda m: _seed(m, points, weights, log_ratios[:half], parents, uniforms, full),
            mixture,
        )
        return _Growth(mixture, best[0], best[1], growth.turn + 1, best[2])

    def going(growth: _Growth) -> Array:
        idle = growth.turn // _UPDATES - growth.best_turn // _UPDATES
        return (idle <= _PATIENCE) & (growth.turn < _UPDATES * _MOST_SIZES)

    start = Mixture.standard(len(points), rank)
    growth = _Growth(start, start, jnp.asarray(jnp.inf, float), jnp.int32(0), jnp.int32(0))
    best = jax.lax.while_loop(going, update, growth).best
    square = jnp.sum(weights * points**2) / len(points)
    return replace(best, wide=jnp.sqrt(jnp.maximum(square, 1.0)))


def responsibilities(
    mixture: Mixture, points: Points, round: bool
) -> tuple[Float[Array, "components points"], Array]:
    """Each component's share of the density at each point, and the log of that density."""
    parts = mixture.components
    if round:
        scales = parts.scales[:, -1:]
        shift = product(parts.mean, points) - sums(parts.mean**2)[0][:, None] / 2
        logs = parts.log_weight[:, None] + shift / scales**2 + log_normal(points, scales)
    else:
        logs = mixture.map(
            lambda _, component: component.log_density(points),
            jnp.full((MOST_COMPONENTS, points.shape[1]), -jnp.inf, float),
        )
    top = logs.max(0)
    shares = jnp.exp(logs - top)
    (total,) = sums(shares, axis=0)
    return shares / total, top + jnp.log(total)


def _record(growth: _Growth) -> tuple[Mixture, Array, Array]:
    return growth.best, growth.least_loss, growth.best_turn


def _maximise(
    mixture: Mixture, points: Points, weights: Array, family_weights: Array, full: bool
) -> Mixture:
    """Fit each component to the points as it weighs them, and drop those left with none."""
    inputs = len(points)
    squares = sums(points**2, axis=0)[0]
    masses, coarseness, seconds = sums(weights, weights * family_weights, weights * squares)
    alive = (masses > 1e-9) & (jnp.arange(len(masses)) < mixture.size)
    masses = jnp.where(alive, masses, 1)
    means, sizes = product(weights, points.T) / masses[:, None], masses**2 / (coarseness + 1e-30)
    parts = replace(mixture.components, log_weight=jnp.log(masses * alive))
    if full:
        moved = replace(mixture, components=replace(parts, mean=means))
        parts = shapes.fit(moved, points, weights, family_weights, True).components
    else:
        # Noise in a mean costs a factor exp(inputs / size), so entries near zero shrink to it.
        kept = jnp.maximum(1 - 2 / (sizes[:, None] * means**2 + 1e-30), 0) * means
        variances = (seconds / masses + sums(kept * (kept - 2 * means))[0]) / inputs
        scales = jnp.sqrt(jnp.maximum(variances, 1))[:, None] * jnp.ones_like(parts.scales)
        parts = replace(parts, mean=kept, scales=scales, halo_scales=scales)
    return replace(mixture, components=take(parts, positions(alive)), size=count(alive))


def _seed(
    mixture: Mixture,
    points: Points,
    weights: Array,
    log_ratios: Array,
    parents: Array,
    uniforms: Array,
    full: bool,
) -> Mixture:
    """Add half as many components again, at points picked by their part in the second moment."""
    inputs, old = len(points), mixture.size
    size = jnp.minimum(old + (old + 1) // 2, MOST_COMPONENTS)

    def add(slot: Array, carry: tuple[Component, Array]) -> tuple[Component, Array]:
        parts, needs = carry
        pick = jnp.argmax(needs / -jnp.log(uniforms[slot] * 0.999))
        point, parent = points[:, pick], take(parts, jnp.minimum(parents[pick], old - 1))
        if full:
            distances = sums(
                (product(parent.axes / parent.scales[:-1, None], points - point[:, None])) ** 2,
                axis=0,
            )[0]
            square = jnp.sum((product(parent.axes, point - parent.mean) / parent.scales[:-1]) ** 2)
        else:
            scales = jnp.ones_like(parent.scales)
            parent = replace(parent, scales=scales, halo_scales=scales)
            distances = sums((points - point[:, None]) ** 2, axis=0)[0]
            square = jnp.sum((point - parent.mean) ** 2)
        # Most of one point's offset is noise, so the new mean goes only part of the way to it.
        way = jnp.clip(1 - inputs / square, 0.3, 1)
        child = replace(
            parent, mean=parent.mean + way * (point - parent.mean), log_weight=-jnp.log(size + 0.0)
        )
        child = _shortened(child, point) if full else child
        # The next seed avoids points that are about as near as two draws of one component.
        near = jax.nn.sigmoid((2 * inputs + way * square - distances) / (2 * inputs) ** 0.5)
        return put(parts, slot, child), needs * (1.01 - near)

    needs = weights * jnp.exp(log_ratios)
    parts, _ = jax.lax.fori_loop(old, size, add, (mixture.components, needs))
    total = jnp.log(jnp.exp(parts.log_weight).sum())
    return replace(
        mixture, components=replace(parts, log_weight=parts.log_weight - total), size=size
    )


def _shortened(component: Component, point: Array) -> Component:
    """Cut the long axes, and move to the point along them. Two modes make a long axis.

    The value does not need this, but ``mode_shares`` would merge four skewed modes into one.
    """
    scales = component.scales[:-1]
    usual = jnp.exp(jnp.log(scales).mean())
    along = product(component.axes, point - component.mean) * (scales > 1.3 * usual)
    scales = component.scales.at[:-1].set(jnp.minimum(scales, jnp.maximum(usual, scales / 4)))
    return replace(
        component,
        mean=component.mean + product(along, component.axes),
        scales=scales,
        halo_scales=shapes.posterior_halo(scales),
    )
