import jax
import numpy as np
import pytest

from jaxrare.primitives.resampling import SCHEMES, systematic

WEIGHTS = np.array([0, 3, 0, 0.01, 7, 1, 0, 2.5, 0, 0.4, 0], np.float32)


@pytest.mark.parametrize("name", SCHEMES)
def test_picks_follow_the_weights(name):
    runs, size = 4000, 13
    keys = jax.random.split(jax.random.key(0), runs)
    picks = jax.jit(jax.vmap(lambda key: SCHEMES[name](key, WEIGHTS, size)))(keys)
    counts = (np.asarray(picks)[..., None] == np.arange(len(WEIGHTS))).sum(1)
    expected = size * WEIGHTS / WEIGHTS.sum()
    assert np.all(abs(counts.mean(0) - expected) <= 4 * np.sqrt(expected / runs))
    assert (abs(counts - expected).max() < 1) == (name == "systematic")


def test_a_large_population_never_picks_a_weight_of_zero():
    generator = np.random.default_rng(0)
    weights = generator.lognormal(0, 3, 300_000) * (generator.random(300_000) < 0.5)
    picks = jax.jit(systematic, static_argnums=2)(jax.random.key(0), weights, len(weights))
    assert weights[np.asarray(picks)].min() > 0
