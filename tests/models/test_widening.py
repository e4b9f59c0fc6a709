"""Scores whose traces hold float32 data: widened with all their digits, or not at all."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.models.widening import widened
from tests.models.test_precision import SMALL, N, clearance, in_float64


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_numpy_data_keep_their_digits(wrap):
    ends = np.array([1e7 + 4.3, 1e7 + 9])
    score = wrap(lambda u: (ends - (u[0] + 1e7)).min())
    model = rare.Model(score, 2)
    in_float64(rare.probability(0, model, below=0.0, method="splitting", **SMALL), N.sf(4.3))
    assert jax.jit(lambda u: score(u) * ends)(jnp.zeros(2)).dtype == np.float32


def _in_jit(gap):
    inner = jax.jit(gap)
    return lambda u: inner(u)


def _in_a_branch(gap):
    inner = jax.jit(gap)
    return lambda u: jax.lax.cond(u[0] > 99, jnp.min, inner, u)


def _called_before(gap):
    (compiled := jax.jit(gap))(jnp.zeros(2))
    return compiled


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("wrap", [_in_jit, _in_a_branch, _called_before, jax.checkpoint])
def test_data_that_jax_remembers_as_rounded_are_not_taken_for_exact(wrap, shape):
    end = np.full(shape, 1e7 + 4.3)
    model = rare.Model(wrap(lambda u: (end - (u[0] + 1e7)).min()), 2)
    with jax.enable_x64(), contextlib.suppress(TypeError):
        score = widened(model, anew=True).evaluate(jnp.zeros((1, 2)), jnp.ones(1, bool))[0]
        np.testing.assert_allclose(score, 4.3)


def test_nor_by_a_score_that_is_built_on_such_a_model():
    ends = np.array([1e7 + 4.3, 1e7 + 9])
    part = rare.Model(_in_jit(lambda u: (ends - u).min()), 2)

    def score(u):
        model = widened(part) if u.dtype == np.float64 else part
        return model.evaluate(u[None], jnp.ones(1, bool))[0][0]

    whole = rare.Model(score, 2)
    assert whole._score.widest.signature.wide
    with jax.enable_x64(), pytest.raises(TypeError, match="float64"):
        widened(whole, anew=True)


def test_such_data_give_a_status():
    ends = np.array([1e7 + 4.3, 1e7 + 9])
    model = rare.Model(_in_jit(lambda u: (ends - (u[0] + 1e7)).min()), 2)
    with pytest.warns(rare.UntrustedWarning, match="coarse_score"):
        rare.probability(0, model, below=0.0, method="splitting", **SMALL)


@pytest.mark.parametrize("wrap", [lambda f: f, _in_jit])
def test_data_that_were_given_in_float32_are_widened(wrap):
    ends = np.array([1e7 + 4, 1e7 + 9], np.float32)
    gap = wrap(lambda u: (ends - (u[0] + 1e7)).min())
    model = rare.Model(lambda u: jnp.clip(gap(u), max=np.float32(99)), 2)
    in_float64(rare.probability(0, model, below=0.0, method="splitting", **SMALL), N.sf(4))


def test_a_score_that_insists_on_float32():
    def score(x):
        return jax.lax.sub(x["hole"] - x["shaft"], np.float32(0))

    with pytest.warns(rare.UntrustedWarning, match="coarse_input"):
        rare.probability(0, clearance(1e7, lambda _: score), below=0.0, **SMALL)
