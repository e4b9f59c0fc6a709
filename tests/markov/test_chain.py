import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments.calibration import chains
from experiments.walter_ties import diffusion
from jaxrare.primitives.streams import as_keys, new_seeds, offset
from tests.checks import deviation
from tests.markov.gaussian_chain import gaussian, quick_compilation


@pytest.fixture(autouse=True)
def small_runs():
    with quick_compilation():
        yield


def one_step(chain, lanes=20_000):
    seed, index = new_seeds(jax.random.key(0)), jnp.arange(lanes)
    return chain.advance(offset(seed, index, 1), chain.begin(offset(seed, index)))


@jax.jit
def maxima(model, active):
    seeds = model.sample(jax.random.key(0), len(active))
    return seeds, *model.evaluate(seeds, active)


def test_substeps_and_a_noise_matrix_give_the_euler_law():
    mixing = np.array([[1.0, 0.0, 0.5], [1.0, 2.0, 0.0]], np.float32)
    equation = rare.SDE(
        lambda key: {"pair": jnp.ones(2), "single": 0.0},
        lambda x: jax.tree.map(jnp.negative, x),
        lambda x: {"pair": mixing, "single": 3.0},
    )
    states = jax.jit(one_step)(equation.chain(dt=0.1, substeps=5))
    pair, gain = np.asarray(states["pair"]) - 0.9**5, 0.1 * sum(0.81**k for k in range(5))
    assert deviation(pair[:, 0], 0) < 4
    assert deviation(pair[:, 0] * pair[:, 1], gain) < 4
    assert deviation(pair[:, 1] ** 2, 5 * gain) < 4
    assert deviation(states["single"] ** 2, 9 * gain) < 4
    assert deviation(pair[:, 0] * states["single"], 0) < 4


def test_a_step_may_draw_poisson_numbers():
    arrivals = rare.Chain(lambda key: 0, lambda key, n: n + jax.random.poisson(key, 3.0))
    assert deviation(jax.jit(one_step)(arrivals), 3) < 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rare.Chain("empty", print), "start must be a frozen SciPy"),
        (lambda: rare.Chain(lambda key: 0, lambda key, z: z + 0.5), "start at 0.0"),
        (lambda: rare.Chain(lambda key: 0.0, lambda key, z: (z, z)), "step returned"),
        (lambda: rare.SDE(lambda key: 0, jnp.negative, 1.0).chain(0.1), "must be real"),
        (lambda: rare.SDE(lambda key: 0.0, jnp.negative, 1.0).chain(0), "dt must"),
        (lambda: rare.SDE(lambda key: 0.0, lambda x: (x, x), 1.0).chain(1), "drift must"),
    ],
)
def test_bad_chains_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(one_step, build())


def test_path_maxima_of_the_diffusion_do_not_depend_on_the_other_lanes():
    _, scores, broken = maxima(diffusion.model, np.ones(100_000, bool))
    assert not broken.any()
    assert deviation(scores >= 1, diffusion.PROBABILITY) < 4
    assert deviation(scores > scores.min(), 0.3956) < 4
    few = np.arange(100_000) % 97 == 5
    np.testing.assert_array_equal(np.asarray(maxima(diffusion.model, few)[1])[few], scores[few])


def test_a_coordinate_that_rounds_below_one_still_arrives():
    model = rare.PathMaximum(chains.queue(1.0), lambda n: n / 41, max_steps=40)
    assert np.all(maxima(model, np.ones(4, bool))[1] == 1)


@pytest.mark.parametrize(
    ("numbers", "error", "message"),
    [
        ({"noise": 0.0}, ValueError, "max_steps=50"),
        ({"noise": 0.2, "nan_above": 0.6}, rare.NanScoreError, "became NaN"),
    ],
)
def test_a_path_that_fails_is_an_error(numbers, error, message):
    model = rare.PathMaximum(gaussian(start=0.5, **numbers), jnp.asarray, max_steps=50)
    seeds, _, broken = maxima(model, np.ones(64, bool))
    with pytest.raises(error, match=message):
        model.raise_failure(seeds[broken.argmax()])


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: jax.random.gamma(key, 2.0),
        lambda key: jax.random.beta(key, 2.0, 3.0),
        lambda key: jax.lax.fori_loop(0, 2, lambda _, z: z + jax.random.t(key, 3.0), 0.0),
    ],
)
def test_draws_built_on_gamma_stay_vectorised(draw):
    """A loop over the lanes would compare its counter with their number."""

    def program(step):
        return jax.jit(step).lower(jnp.zeros((77, 2), jnp.uint32)).as_text()

    chain = rare.Chain(draw, lambda key, z: z)
    assert "dense<77> : tensor<i32>" in program(lambda seeds: jax.vmap(draw)(as_keys(seeds)))
    assert "dense<77> : tensor<i32>" not in program(chain.begin)
