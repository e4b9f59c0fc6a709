"""Fitting a proposal to points of the target, and sharing its draws among its laws."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.models.outline import failed, rare_chances
from jaxrare.primitives import noise
from jaxrare.primitives.masks import sums
from jaxrare.proposals import clusters, shapes
from jaxrare.proposals.histograms import Histograms
from jaxrare.proposals.mixture import WIDE_SHARE, Mixture, log_normal
from jaxrare.proposals.modes import PARTS, SOFT, product
from jaxrare.proposals.sample import LARGE_RATIO, Sample

_TRAINING, _UPDATES = 2048, 12
_LEAST_GUARD, _SMALL_SAMPLE, _LEAST_GAIN = 0.12, 150, 0.7
_BINNED_SHARES = 0.0, 0.3, 0.9


def fit(key: Array, sample: Sample, first: Mixture, is_posterior: bool) -> Mixture:
    """A proposal with a component for each cluster, and the rank and modes of the ``first``."""
    number = min(_TRAINING, len(sample.weights) // 2)
    halves = sample.halves(number, noise.uniform(key, (), stream=1))
    mixture = clusters.find(key, halves, first.components.axes.shape[1], is_posterior)
    shares, _ = clusters.responsibilities(mixture, halves.points, not is_posterior)
    if not is_posterior:
        weights = (shares * halves.weights)[:, :number]
        points, family_weights = halves.points[:, :number], halves.family_weights[:number]
        mixture = shapes.fit(mixture, points, weights, family_weights, False)
    mixture = shapes.polish(mixture, halves, jnp.argmax(shares, axis=0)).evened()
    if first.modes is None:
        return _with_histograms(mixture, halves)
    return replace(mixture, modes=replace(first.modes, shares=0 * first.modes.shares))


def _with_histograms(mixture: Mixture, halves: Sample) -> Mixture:
    """Give them a share of the draws, if that clearly lowers the held-out second moment."""
    half = len(halves.weights) // 2
    bins, points = Histograms.of(halves.points[:, :half], halves.weights[:half]), halves.points
    shares, log_target = jnp.asarray(_BINNED_SHARES, float), halves.log_target - halves.log_total
    own, binned = (
        jnp.exp(jnp.minimum(logs - log_target[half:], 30))
        for logs in (mixture.log_own_density(points[:, half:]), bins.log_density(points[:, half:]))
    )
    ratios = 1 / (own + shares[:, None] * (binned - own) + 1 / LARGE_RATIO)
    moments = sums(halves.weights[half:] * ratios)[0].at[0].multiply(_LEAST_GAIN)
    share = shares[jnp.argmin(jnp.nan_to_num(moments, nan=jnp.inf))] * (1 - WIDE_SHARE)
    return replace(mixture, histograms=replace(bins, share=share))


def balance(mixture: Mixture, sample: Sample) -> tuple[Mixture, Array]:
    """Share the draws between the components and the modes, for the least second moment.

    That moment is the mean of ``r``, the target's density over the proposal's. It falls with a
    part's share at the rate ``E[r q_part / q]``, and is least where those rates are equal.

    Returns:
        The mixture, and the log of its density at the sample's points.
    """
    points, modes = sample.points, mixture.modes
    if modes is None:
        return mixture, mixture.log_density(points)
    if modes.edges is not None:
        # Each part fails about as often as it has in the sample.
        seen = product(failed(points, modes.edges).astype(float), sample.weights * ~sample.held)
        seen /= jnp.maximum(jnp.sum(sample.weights * ~sample.held), 1e-30)
        lean = 1 / (1 + sample.size / _UPDATES)
        usual = rare_chances(modes.edges)
        chances = (1 - lean) * jnp.maximum(seen - usual, 0) / (1 - usual)
        modes = replace(modes, part_chances=jnp.minimum(chances + lean * modes.part_chances, 0.9))
    logs = jnp.vstack(
        [modes.log_ratios(points) + log_normal(points), mixture.log_own_density(points)]
    )
    log_wide, log_target = mixture.log_wide_density(points), sample.log_target - sample.log_total
    parts = jnp.exp(jnp.minimum(logs - log_target, 30))
    # The points that the modes were read off flatter them, so they count for less.
    weights = sample.weights * jnp.where(sample.held, 1, 1 / 4)
    parts = jnp.where(weights > 0, parts, 0)
    rest = jnp.where(weights > 0, jnp.exp(jnp.minimum(log_wide - log_target, 30)), 0)

    def scaled(shares: Array) -> Array:
        return shares / shares.sum() * (1 - WIDE_SHARE)

    def moment(shares: Array) -> Array:
        return jnp.sum(weights / (product(shares, parts) + rest + 1 / LARGE_RATIO))

    def update(_: Array, shares: Array) -> Array:
        rates = product(parts, weights / (product(shares, parts) + rest + 1 / LARGE_RATIO) ** 2)
        return scaled(shares * (rates + 1e-20) ** 0.7)

    has_parts = False if modes.edges is None else modes.edges.any()
    present = jnp.stack([*[modes.size > 0] * PARTS, has_parts, mixture.size > 0]).astype(float)
    shares = jax.lax.fori_loop(0, _UPDATES, update, scaled(present))
    # Components that were fitted to all of the target are starved by modes that take a part of it,
    # as when a second mode lies behind a jump.
    alone = jnp.zeros_like(shares).at[-1].set(1 - WIDE_SHARE)
    shares = jnp.where(
        (present[-1] > 0) & (moment(shares) > _LEAST_GAIN * moment(alone)), alone, shares
    )
    # The wider laws keep the variance finite, and a small sample says little of what they are for.
    # The widest edge is wanted as far as the event bends out of its half-spaces.
    guard = jnp.maximum(1 / (1 + sample.size / _SMALL_SAMPLE), _LEAST_GUARD) * (modes.size > 0)
    outside = jnp.sum(sample.weights * (parts[0] == 0))
    shares = shares.at[SOFT].max(guard).at[SOFT - 1].max(guard * jnp.minimum(SOFT * outside, 1))
    shares = scaled(shares.at[PARTS].max(_LEAST_GUARD * has_parts))
    modes = replace(modes, shares=shares[:-1])
    log_density = jnp.logaddexp(jax.nn.logsumexp(logs + jnp.log(shares)[:, None], axis=0), log_wide)
    return replace(mixture, modes=modes, size=mixture.size * (shares[-1] > 0)), log_density
