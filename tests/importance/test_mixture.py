from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrare.importance.mixture import Mixture, log_normal
from jaxrare.importance.sample import Forecast
from jaxrare.importance.table import Table
from tests.checks import deviation


@pytest.mark.parametrize("rank", [1, 3])
def test_the_density_is_that_of_the_draws(rank):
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
    mixture = replace(plain, components=parts, table=Table.of(jnp.array([2.5, 0.0, -3.0])))

    @jax.jit
    def weighted(mixture):
        points, _ = mixture.draw(jax.random.key(0), 200_000)
        return points, jnp.exp(log_normal(points) - mixture.log_density(points))

    points, weights = weighted(mixture)
    assert max(deviation(weights * square, 1) for square in (1, *points**2)) < 4


def test_a_forecast_counts_what_no_draw_reaches_as_a_bias():
    forecast = Forecast.of(jnp.log(jnp.array([3.0, 1e15])), jnp.array([0.99, 0.01]))
    assert forecast.error(1e6) == pytest.approx(0.01, rel=0.02)
    assert forecast.error(100) == pytest.approx(np.sqrt(2.07 / 100 + 1e-4), rel=0.02)
