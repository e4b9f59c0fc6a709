import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments.calibration.bistable import (
    quartic,
    quartic_answers,
    three_wells,
    three_wells_answers,
)
from experiments.calibration.chains import first, ornstein_uhlenbeck
from jaxrare import Status
from jaxrare.markov import pilots
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.wells import search
from jaxrare.markov.wells.cores import TARGET
from jaxrare.markov.wells.weighing import Weighing
from jaxrare.primitives.counter import Counter
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.controls import Limits
from tests.checks import assert_near
from tests.markov.gaussian_chain import quick_compilation

SHALLOW_START = 0.03, -0.05, 1.0


def test_a_share_of_time_counts_the_deeper_well():
    """Within the well of the start, the share is some hundred times larger."""
    estimate = rare.steady_state_probability(0, quartic(*SHALLOW_START), jnp.asarray, at_least=1.2)
    assert_near(estimate, quartic_answers(*SHALLOW_START, 1.2)[0])
    np.testing.assert_allclose(estimate.details["wells"], [1, -1], atol=0.1)
    assert estimate.details["well_shares"][0] < 1e-2 and estimate.relative_error < 0.12


def test_a_mean_time_counts_the_stays_in_a_trap():
    estimate = rare.mean_hitting_time(0, quartic(*SHALLOW_START), jnp.asarray, at_least=1.5)
    assert_near(estimate, quartic_answers(*SHALLOW_START, 1.5)[1])


def _washboard(key, x):
    return x - 0.3 * jnp.sin(x) + 0.2 * jax.random.normal(key)


def test_too_many_wells_get_a_status():
    chain = rare.Chain(lambda key: 0.0, _washboard)
    with quick_compilation(), pytest.warns(rare.UntrustedWarning):
        estimate = rare.mean_hitting_time(0, chain, jnp.asarray, at_least=1.5)
    assert estimate.status == Status.OTHER_WELL


def _with_tallies(key, x):
    noise = jax.random.normal(key)
    return jnp.array([0.9 * x[0] + noise, x[1] + 1, x[2] + noise])


def test_a_clock_and_a_running_total_are_no_wells():
    chain = rare.Chain(lambda key: jnp.zeros(3), _with_tallies)
    run, target = pilots.ChainRun(10**6, 0, Limits()), TargetSet(lambda x: x[0], np.float32(12))
    with quick_compilation():
        assert len(search.WellSearch(run, run.key, chain, target, stops=False).wells) == 1


def _regimes(key, x):
    keys = jax.random.split(key)
    changes = jax.random.bernoulli(keys[0], jnp.where(x[1] > 0, 1e-5, 1e-6))
    level = 0.8 * x[0] + 0.4 * x[1] + 0.6 * jax.random.normal(keys[1])
    return jnp.array([level, jnp.where(changes, 1 - x[1], x[1])])


def test_a_regime_behind_one_rare_draw_is_a_well():
    chain = rare.Chain(lambda key: jnp.zeros(2), _regimes)
    run, target = pilots.ChainRun(10**6, 0, Limits()), TargetSet(first, np.float32(5))
    with quick_compilation():
        found = search.WellSearch(run, run.key, chain, target, stops=False)
    assert list(found.homes[:, 1]) == [0, 1]


def test_a_near_target_still_counts_the_few_paths_that_are_trapped():
    numbers = 0.03, -0.05, 0.5
    estimate = rare.mean_hitting_time(0, quartic(*numbers), jnp.asarray, at_least=0.8)
    assert_near(estimate, quartic_answers(*numbers, 0.8)[1])


def test_a_way_that_was_not_found_is_not_taken_for_none():
    """No third well lies between the start and the target, so nothing explains the failure."""
    run, target = pilots.ChainRun(10**6, 0, Limits()), TargetSet(jnp.asarray, np.float32(1.5))

    def split(model, towards, threshold, restarts):
        died = model.params.well == 0 and towards.place == TARGET
        return Outcome(1.0, 0.01, -25.0, Status.PILOT_DIED * died, Counter.of())

    found = search.WellSearch(run, run.key, quartic(*SHALLOW_START), target, stops=True)
    with pytest.raises(pilots.PilotStopped) as stop:
        Weighing(found, split, 0.05, None).outcome()
    assert stop.value.status == Status.OTHER_WELL


def test_a_way_through_a_middle_well():
    numbers = 0.035, 1.2
    estimate = rare.mean_hitting_time(0, three_wells(numbers[0]), jnp.asarray, at_least=numbers[1])
    assert_near(estimate, three_wells_answers(*numbers)[1])
    assert len(estimate.details["wells"]) == 3


def test_the_slope_of_a_well_is_seldom_taken_for_another():
    """That befalls 1 search in 250, and 1 in 6 if steady copies get no time to slide in."""
    chain, target = ornstein_uhlenbeck(np.eye(1)), TargetSet(first, np.float32(2.2))
    run = pilots.ChainRun(10**6, 0, Limits.of({}))
    found = [search.WellSearch(run, jax.random.key(s), chain, target, False) for s in range(60)]
    assert sum(len(each.wells) != 1 for each in found) <= 2
