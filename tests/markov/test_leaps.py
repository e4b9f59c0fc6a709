import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare import Status
from jaxrare.markov.draws import with_extreme_draw
from tests.checks import assert_near
from tests.markov.gaussian_chain import quick_compilation


def _draws(key):
    first, second = jax.random.split(key)
    normals = jax.lax.cond(True, jax.random.normal, lambda key: 0.0, first)
    return jnp.array([normals, jax.random.gamma(second, 3.0)])


def test_each_draw_is_moved_alone_into_each_tail():
    def forced(pick, depth):
        return with_extreme_draw(_draws, pick, depth, jax.random.key(0))[0]

    found = jax.jit(jax.vmap(forced))(jnp.arange(5), jnp.array([20.0] * 4 + [0.0]))
    plain, tail = _draws(jax.random.key(0)), 2.0**-20
    np.testing.assert_allclose(
        found[:, 0], [*stats.norm.isf([1 - tail, tail]), *[plain[0]] * 3], 0.01
    )
    gammas = stats.gamma.isf([1 - tail, tail], 3)
    np.testing.assert_allclose(found[:, 1], [plain[1], plain[1], *gammas, plain[1]], 0.1)


def _step(key, x, numbers):
    """A walk down, with a claim of a power tail and a rare disaster."""
    keys = jax.random.split(key, 3)
    x += jnp.where(jax.random.bernoulli(keys[0], 1 / 3), 1, -1)
    x += jnp.floor(numbers["claim"] * jax.random.pareto(keys[1], 4.0))
    return x + numbers["disaster"] * jax.random.bernoulli(keys[2], 1e-6)


def _one(key, numbers):
    return 1.0


def overflow(claim=0.0, disaster=0.0):
    chain = rare.Chain(_one, _step, {"claim": claim, "disaster": disaster})
    with quick_compilation():
        return rare.hitting_probability(0, chain, jnp.asarray, at_least=50, before=0, samples=0)


def test_a_chain_without_leaps_is_trusted():
    assert_near(overflow(), 1 / (2**50 - 1))


@pytest.mark.parametrize("numbers", [{"claim": 0.2}, {"disaster": 25.0}])
def test_a_leap_that_no_path_made_is_warned_of(numbers):
    with pytest.warns(rare.UntrustedWarning):
        assert overflow(**numbers).status == Status.RARE_STEP
