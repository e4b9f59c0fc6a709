import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare import tuning
from tests.checks import assert_near

# The least cost times variance for Pareto laws, with its number of walks.
BEST = {
    "geometric": {1.5: (4, 112.965), 2: (2, 9.89898), 3: (2, 1.24188)},
    "sequence": {1.5: (10, 76.6016), 2: (4, 8.15055), 3: (2, 1.02877)},
}


def identity(x):
    return x


@pytest.mark.parametrize("shape", [1.5, 2, 3])
@pytest.mark.parametrize("family", BEST)
def test_closed_forms_reach_the_optimum(family, shape):
    tuned = tuning.minimise(tuning.pareto(shape), family=family)
    assert (tuned.walks, tuned.cost_variance) == pytest.approx(BEST[family][shape], rel=1e-3)


@pytest.mark.parametrize(
    ("family", "shape"), [("geometric", 1.5), ("geometric", 3), ("sequence", 2)]
)
def test_a_pilot_comes_close(family, shape):
    tuned = rare.tune(0, rare.Model(identity, stats.pareto(shape)), family=family)
    true = tuning.log_cost_variance(
        tuning.pareto(shape), tuned.walks, tuned.rate, tuned.log_survival
    )
    assert 0.999 < np.exp(true) / BEST[family][shape][1] < 1.1


@pytest.mark.brief
def test_mean_accepts_the_result_and_has_the_predicted_variance():
    tuned = tuning.minimise(tuning.exponential(), family="sequence", walks=4)
    exact = rare.samplers.InverseTail(lambda level: -jnp.maximum(level, 0))
    estimate = rare.mean(
        0, rare.Model(identity, stats.expon()), truncation=tuned, budget=2e5, sampler=exact
    )
    assert_near(estimate, 1)
    assert (estimate.value * estimate.relative_error) ** 2 * 2e5 == pytest.approx(
        tuned.cost_variance, rel=0.1
    )


def test_any_optimiser():
    tuned = tuning.minimise(tuning.pareto(1.5), optimizer=optax.lbfgs(), steps=40)
    assert tuned.cost_variance == pytest.approx(112.965, rel=1e-3)


def test_the_objective_is_differentiable_and_stationary_at_the_optimum():
    slopes = jax.grad(lambda logs: tuning.log_cost_variance(tuning.pareto(1.5), *jnp.exp(logs)))
    assert abs(slopes(jnp.log(jnp.array([3.9755, 0.057524])))).max() < 1e-3
    assert abs(slopes(jnp.log(jnp.array([5, 0.057524])))).max() > 0.1
    assert tuning.log_cost_variance(tuning.pareto(1.5), 4, 1.0) == np.inf


def test_an_infinite_mean_cannot_be_tuned():
    with pytest.raises(ValueError, match="mean looks infinite"):
        rare.tune(0, rare.Model(identity, stats.pareto(0.8)))
    with pytest.raises(ValueError, match="shape must exceed 1"):
        tuning.pareto(1)
