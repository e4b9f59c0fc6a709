from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrare.proposals.histograms import Histograms
from jaxrare.proposals.mixture import Mixture, log_normal
from jaxrare.proposals.modes import Modes, capacity
from jaxrare.proposals.repair import Repair
from tests.checks import deviation


@pytest.mark.parametrize(
    ("rank", "edges", "points"),
    [
        (1, None, [[2.0, 1.0, 0.0], [0.0, -0.4, 0.3], [0.0, 0.0, 0.0]] * 4),
        (3, [2.5, 0.0, -1.5], [[2.5, 0.0, -1.5], [0.0, 2.0, -1.5], [0.0, -1.0, 0.0]]),
    ],
)
def test_the_density_is_that_of_the_draws(rank, edges, points):
    """Weights then average to one, and so do the weighted squares."""
    random = np.random.default_rng(0)
    weights = jnp.array([0.7, 0.3, 0.0])
    plain = Mixture.of(jnp.array(random.normal(size=(3, 3))), weights, jnp.ones(3), rank, 1.5)
    parts = replace(
        plain.components,
        axes=np.linalg.qr(random.normal(size=(3, 3, 3)))[0][:, :rank],
        scales=random.uniform(0.3, 1.2, (3, rank + 1)),
        halo_scales=random.uniform(1, 2, (3, rank + 1)),
    )
    rows, shares = jnp.zeros((capacity(3), 3)).at[: len(points)].set(points), jnp.full(5, 0.15)
    shares = shares.at[-1].multiply(edges is not None)
    modes = Modes.of(rows, jnp.int32(len(points)), edges and jnp.array(edges), shares)

    @jax.jit
    def weighted(mixture):
        points, _ = mixture.draw(jax.random.key(0), 200_000)
        return points, jnp.exp(log_normal(points) - mixture.log_density(points))

    points, weights = weighted(replace(plain, components=parts, modes=modes))
    assert max(deviation(weights * square, 1) for square in (1, *points**2)) < 4


def test_histograms_have_the_density_of_their_draws():
    random = np.random.default_rng(0)
    seen = random.normal(size=(2, 512)) * 0.4 + random.choice([-1.5, 1.5], (2, 512))
    bins = Histograms.of(jnp.asarray(seen), jnp.full(512, 1 / 512))
    mixture = replace(Mixture.standard(2, 2), histograms=replace(bins, share=jnp.asarray(0.7)))
    points, _ = jax.jit(lambda key: mixture.draw(key, 200_000))(jax.random.key(0))
    weights = jnp.exp(log_normal(points) - jax.jit(mixture.log_density)(points))
    assert max(deviation(weights * square, 1) for square in (1, *points**2)) < 4
    log_density, controls = jax.jit(mixture.log_density_and_control)(points)
    np.testing.assert_allclose(np.exp(log_normal(points) - log_density), weights, rtol=1e-4)
    assert deviation(controls, 0) < 4


def test_a_short_cut_among_many_failures_takes_few_calls():
    point = jnp.full(200, 4.0)
    repair, calls = Repair.start(point, point > 0, point < 0, jnp.bool_(True)), 0
    move = jax.jit(lambda repair: repair.move(repair.trial[np.array([7, 90, 151])].all()))
    while repair.running:
        repair, calls = move(repair), calls + 1
    assert np.flatnonzero(repair.point).tolist() == [7, 90, 151] and calls < 80
