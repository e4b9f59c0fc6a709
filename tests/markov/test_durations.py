import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration import clocks
from tests.checks import assert_near


def test_fixed_repair_times():
    ask, truth = clocks.fixed_repairs()
    assert_near(ask(0), truth)


def _slowing(n):
    return 1.0 + n


def _walk(key, n):
    return jnp.maximum(n + 2 * jax.random.bernoulli(key, 1 / 3) - 1, 0)


def test_a_share_is_of_time_and_not_of_steps():
    chain, lengths = rare.Chain(0, _walk, duration=_slowing), np.arange(200)
    estimate = rare.steady_state_probability(0, chain, jnp.asarray, at_least=15)
    tails = (_slowing(lengths) * 0.5**lengths)[::-1].cumsum()[::-1] / 4
    assert_near(estimate, tails[15])
    curve = estimate.curve
    logs = np.log(tails[curve.levels.astype(int) + 1])
    assert len(logs) > 16 and np.all(abs(curve.log_beyond - logs) < 4 * curve.relative_error)


def _renewal(key, state):
    return {"count": state["count"] + 1, "wait": jax.random.exponential(key)}


def _count(state):
    return state["count"]


ARRIVALS = rare.Chain({"count": 0, "wait": stats.expon()}, _renewal, duration=lambda x: x["wait"])


def test_a_horizon_and_a_mean_are_in_time():
    hit = rare.hitting_probability(0, ARRIVALS, _count, at_least=12, horizon=2.5)
    assert_near(hit, stats.poisson.sf(11, 2.5))
    assert 2 < hit.details["times"].max() <= 2.5
    assert_near(rare.mean_hitting_time(0, ARRIVALS, _count, at_least=12), 12)


def test_a_chain_ends_where_its_duration_is_infinite():
    chain = rare.Chain(1, _walk, duration=lambda n: jnp.where(n > 0, 1.0, jnp.inf))
    assert_near(rare.hitting_probability(0, chain, jnp.asarray, at_least=10), 1 / 1023)
    with pytest.raises(ValueError, match="duration returned inf in the state 0"):
        rare.mean_hitting_time(0, chain, jnp.asarray, at_least=10)


def test_a_process_that_is_not_solved_is_sampled_up_to_a_time():
    process = clocks.molecules(0)
    estimate = rare.path_expectation(0, process, lambda n: n >= 22, time=1.0, paths=2)
    assert_near(estimate, stats.poisson.sf(21, -10 * np.expm1(-1)))


def test_bad_clocks_are_refused():
    with pytest.raises(TypeError, match="duration must be a function"):
        rare.Chain(0, _walk, duration=1.0)
    with pytest.raises(TypeError, match="only steps= for a Chain"):
        rare.path_expectation(0, ARRIVALS, _count, time=1.0)
    with pytest.raises(ValueError, match="time must be a positive"):
        rare.path_expectation(0, clocks.molecules(0), jnp.asarray, time=-1.0)
