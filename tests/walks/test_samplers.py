"""Chains that start in the target must stay in it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.samplers import Draws, Gaussian, InverseTail, Slice, Target

LANES = 20_000


def _score(u, shape):
    modes = jnp.maximum(abs(u[0]), 1.2 * abs(u[1]))
    return jax.lax.select_n(shape, u[0] + 0.2 * u[1] ** 2, modes, jnp.maximum(u[0], -u[1] - 1))


MODEL = rare.Model(_score, 3, params=0)


def exact(model, seed):
    states = np.random.default_rng(seed).normal(size=(60 * LANES, 3)).astype(np.float32)
    scores = np.asarray(model.evaluate(states, None)[0])
    return states[scores >= 2][:LANES], scores[scores >= 2][:LANES]


@jax.jit(static_argnames="sampler")
def wander(sampler, model, states, scores):
    target = Target(model, 1.0, 2.0, jnp.ones(LANES, bool), jnp.arange(LANES) % 2 == 1)
    draws = Draws.at(states, scores)
    tuning = sampler.tune(target, draws, sampler.init(draws))

    def move(carry, key):
        return sampler.move(key, target, *carry), None

    return jax.lax.scan(move, (draws, tuning), jax.random.split(jax.random.key(0), 40))[0]


def fit(sampler, shape):
    model = MODEL.with_params(shape)
    moved, tuning = wander(sampler, model, *exact(model, 0))
    assert moved.accepted.mean() > 8
    views = [
        np.column_stack([x, s, (x**2).sum(1)])
        for x, s in (exact(model, 1), (moved.states, moved.scores))
    ]
    return stats.ks_2samp(*views).pvalue.min(), tuning


@pytest.mark.parametrize("shape", range(3), ids=["curved", "four modes", "minor mode"])
@pytest.mark.parametrize("sampler", [Gaussian(), Slice()], ids=["gaussian", "slice"])
def test_the_target_is_kept(sampler, shape):
    p_value, tuning = fit(sampler, shape)
    assert p_value > 1e-4
    if sampler == Gaussian():
        assert tuning.fit.radial.all() == (shape == 1) or shape == 2


@pytest.mark.parametrize(("low", "high"), [(-1e-6, 1e-6), (1.0, 1.25)], ids=["radius", "axis"])
def test_the_best_states_of_a_thin_band_move_and_keep_its_law(low, high):
    best = max(low, 0)
    model = rare.Model(lambda u: jnp.where(u[0] < low, 0, 3 - abs(u[0] - best) / (high - best)), 1)
    law = stats.truncnorm(low, high)
    states = law.rvs((LANES, 1), random_state=0).astype(np.float32)
    scores = model.evaluate(states, None)[0]
    moved, tuning = wander(Gaussian(), model, states, scores)
    assert (tuning.fit.deviations < 0).all()
    assert moved.accepted[scores > 2.9].mean() > 20
    assert stats.kstest(np.ravel(moved.states), law.cdf).pvalue > 1e-4


@dataclasses.dataclass(frozen=True)
class NoMetropolisTest(Gaussian):
    def _plan(self, folds, tuning, products, uniforms):
        return super()._plan(folds, tuning, products, uniforms.at[2].set(1e-30))


def test_a_kernel_without_its_metropolis_test_is_rejected():
    assert fit(NoMetropolisTest(), 0)[0] < 1e-10


@pytest.mark.parametrize("level", [-1.0, 4.0, 30.0])
def test_inverse_tail_far_out(level):
    sampler = InverseTail(lambda x: jax.scipy.special.log_ndtr(-x))
    everyone = jnp.ones(4000, bool)
    target = Target(rare.Model(lambda u: u[0], 1), 1.0, level, everyone, everyone)
    start = Draws.at(jnp.full((4000, 1), level), jnp.full(4000, level))
    scores = np.asarray(sampler.move(jax.random.key(0), target, start, None)[0].scores, float)
    assert stats.kstest(stats.norm.logsf(level) - stats.norm.logsf(scores), "expon").pvalue > 1e-4


def test_inverse_tail_refuses_a_score_that_falls():
    with pytest.raises(ValueError, match="never falls"):
        InverseTail().check(rare.Model(lambda u: u[0] ** 2, 1))


def test_the_step_keeps_up_with_a_band_that_narrows():
    """With a step that lags, the error is half as large again, and the interval too often low."""
    model, truth = rare.Model(lambda u: abs(u[0]), 2), 2e-9 * stats.norm.pdf(0)
    runs = [rare.probability(seed, model, below=1e-9, method="splitting") for seed in range(24)]
    errors = np.array([run.relative_error for run in runs])
    distances = (np.array([run.value for run in runs]) / truth - 1) / errors
    assert np.median(errors) < 0.105 and abs(distances.mean()) < 4 / 24**0.5
