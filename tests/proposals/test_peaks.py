from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.proposals.peaks import Peaks


@pytest.mark.parametrize(("gap", "complete"), [(0.1, True), (5.0, False)])
def test_the_highest_peak_has_settled_if_any_climb_to_it_has(gap, complete):
    engine = Peaks(
        rare.Model(jnp.sum, 2), np.zeros((2, 2), np.float32), -np.inf, 10**5, 2, 2, False
    )
    state = engine.init(jax.random.key(0))
    best = replace(state.best, points=jnp.array([[0, 0], [gap, 0]]), heights=jnp.array([0, -0.1]))
    state = replace(state, best=best, steps=jnp.array([2.0, 0.01]), turns=jnp.int32(1000))
    assert jax.jit(Peaks.report)(engine, state)[1].saw_enough == complete
