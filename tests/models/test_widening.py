"""Scores whose traces hold float32 data. JAX forgets its programs in order to widen them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from tests.models.test_precision import SMALL, N, clearance, in_float64


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_numpy_data_keep_their_digits(wrap):
    ends = np.array([1e7 + 4.3, 1e7 + 9])
    score = wrap(lambda u: (ends - (u[0] + 1e7)).min())
    model = rare.Model(score, 2)
    in_float64(rare.probability(0, model, below=0.0, method="splitting", **SMALL), N.sf(4.3))
    assert jax.jit(lambda u: score(u) * ends)(jnp.zeros(2)).dtype == np.float32


def test_a_score_that_insists_on_float32():
    def score(x):
        return jax.lax.sub(x["hole"] - x["shaft"], np.float32(0))

    with pytest.warns(rare.UntrustedWarning, match="coarse_input"):
        rare.probability(0, clearance(1e7, lambda _: score), below=0.0, **SMALL)
