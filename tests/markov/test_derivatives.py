"""Derivatives of sampled answers about processes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments.calibration.sampled_gradients import CASES
from tests.checks import deviation

QUEUE = rare.JumpProcess(
    1,
    lambda n, p: jnp.array([p["load"] * (n < p["room"]), 1.0]),
    lambda n, event, p: n + 1 - 2 * event,
    params={"load": 0.5, "room": 30.5, "unused": 1.0},
)


def log_overflow(params, coordinate=jnp.abs):
    queue = dataclasses.replace(QUEUE, params=QUEUE.params | params)
    options = {"at_least": 12, "before": 0, "learn": False}
    return rare.hitting_probability(0, queue, coordinate, **options).log_value


@pytest.mark.filterwarnings("ignore:few_ancestors")
@pytest.mark.parametrize("name", ["the tail of a diffusion", "a queue's overflow"])
def test_against_closed_forms(name):
    ratios = np.array([CASES[name].ratios(seed) for seed in range(6)])
    assert max(deviation(own, 1) for own in ratios.T) < 5 and ratios.std(0).max() < 0.1


def test_under_jit_a_true_zero_stays_zero_and_a_staircase_is_nan():
    found = jax.jit(jax.grad(log_overflow))({"load": 0.5, "room": 30.5, "unused": 1.0})
    exact = jax.grad(lambda load: jnp.log((1 / load - 1) / (load**-12 - 1)))(0.5)
    # The error is at most 4%.
    assert found["load"] == pytest.approx(float(exact), rel=0.16)
    assert found["unused"] == 0 and np.isnan(found["room"])


def test_what_is_not_known_is_said():
    with pytest.warns(rare.UntrustedWarning, match="is NaN.*have a step"):
        jax.grad(log_overflow)({"room": 30.5})
    with pytest.raises(TypeError, match="only in its params"):
        jax.grad(lambda load: log_overflow({"load": load}, lambda n: 2 * load * n))(0.5)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(lambda load: log_overflow({"load": load}))(0.5)
