import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration import chains
from experiments.calibration.processes import MOLECULES
from jaxrare.markov.jump_process import quick_steps
from jaxrare.primitives.streams import new_seeds
from tests.checks import assert_near, deviation
from tests.markov.gaussian_chain import quick_compilation


def _rates(n, at_three):
    return jnp.where(n == 3, at_three, jnp.array([1.0, 2.0 * (n > 0)]))


def queue(at_three=(1.0, 2.0)):
    return rare.JumpProcess(_one, _rates, _move, np.array(at_three, np.float32))


def _one(key, at_three):
    return 1


def _move(n, event, at_three):
    return n + 1 - 2 * event


def sixths(n):
    return n / 6


@pytest.fixture(autouse=True)
def small_runs():
    with quick_compilation():
        yield


def test_the_sampled_chain_has_the_law_of_the_process():
    chain, (first, second) = MOLECULES.process.chain(0.5), new_seeds(jax.random.key(0), 2, 20_000)
    counts, survival = jax.jit(chain.advance)(second, chain.begin(first))[:, 0], np.exp(-0.5)
    assert deviation(counts, 10) < 4
    assert deviation((counts - 10) ** 2, 10 * (1 - survival) * (1 + survival)) < 4


def test_splitting_gives_a_share_of_time_and_not_of_jumps():
    options = {"at_least": 18, "learn": False, "relative_error": 0.04}
    estimate = rare.steady_state_probability(0, MOLECULES.process, chains.first, **options)
    assert_near(estimate, stats.poisson.sf(17, 10))  # Over jumps it is 1.5 times that.
    assert not estimate.details["tilted"]


def test_it_splits_under_jit_and_a_horizon_is_a_time():
    generator = np.diag([0, *[1.0] * 5], 1) + np.diag([*[2.0] * 5, 0], -1)
    truth = jax.scipy.linalg.expm(3 * (generator - np.diag(generator.sum(1))))[1, 6]
    ask = jax.jit(lambda key: rare.hitting_probability(key, queue(), sixths, horizon=3.0))
    estimate = ask(jax.random.key(0))
    assert_near(estimate, truth)
    assert 0 < estimate.details["times"].max() <= 3 and np.all(estimate.samples[:, -1] == 6)


QUESTIONS = {
    "solved": lambda process: rare.hitting_probability(0, process, sixths),
    "split": lambda process: rare.hitting_probability(0, process, sixths, learn=False, samples=0),
    "mean time": lambda process: rare.mean_hitting_time(0, process, sixths, at_least=1),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(
    ("rates", "message"),
    [((-1, 2), "not negative"), ((np.nan, 2), "must be finite"), ((0, 0), "3 has no way out")],
)
def test_bad_rates_are_named(question, rates, message):
    with pytest.raises(ValueError, match=message):
        QUESTIONS[question](queue(rates))


@pytest.mark.parametrize(
    ("rates", "message"), [((-1, 2), "not negative"), ((1e9, 1), "smaller dt")]
)
def test_bad_rates_in_a_sampled_chain_are_named(rates, message):
    options = {"steps": 4, "log_potential": rare.potentials.increment(0.5), "particles": 256}
    with pytest.raises(ValueError, match=message):
        rare.path_expectation(0, queue(rates).chain(0.5), sixths, **options)


@pytest.mark.parametrize(("shift", "status"), [(-1, "starts_at_return"), (5, "starts_in_target")])
def test_a_start_in_either_set_gets_a_status(shift, status):
    coordinate = jax.tree_util.Partial(_shifted_sixths, np.int32(shift))
    with pytest.warns(rare.UntrustedWarning, match=status):
        rare.hitting_probability(0, queue(), coordinate, samples=0)


def _shifted_sixths(shift, n):
    return (n + shift) / 6


def test_bad_arguments():
    with pytest.raises(TypeError, match="rates must be a function"):
        rare.JumpProcess(_one, [1.0, 2.0], _move)
    with pytest.raises(TypeError, match="vector with a rate for each event"):
        rare.hitting_probability(0, rare.JumpProcess(lambda key: 1, jnp.abs, jnp.add), sixths)
    halves = rare.JumpProcess(lambda key: 1, lambda n: [1, 2], lambda n, event: n / 2)
    with pytest.raises(TypeError, match="jump returned float32"):
        rare.hitting_probability(0, halves, sixths)
    with pytest.raises(TypeError, match=r"time= for a JumpProcess"):
        rare.path_expectation(0, queue(), sixths, steps=3)
    with pytest.raises(ValueError, match="dt must"):
        queue().chain(0)
    with pytest.raises(ValueError, match="horizon must"):
        rare.hitting_probability(0, queue(), sixths, horizon=-1.0)


def test_quick_steps_take_each_event_by_its_rate():
    rates, paths = np.array([0, 1, 0, 3, 0.04, 0]), 2**16
    process = rare.JumpProcess(lambda key: 0, lambda _: rates, lambda _, event: event)
    events = quick_steps(process).advance(
        new_seeds(jax.random.key(0), paths), jnp.zeros(paths, int)
    )
    expected = paths * rates / rates.sum()
    assert np.all(abs(np.bincount(events, minlength=6) - expected) <= 4 * np.sqrt(expected))


def test_quick_steps_keep_the_chances_of_very_many_rare_events():
    rates, paths = np.append(61440, np.full(16384, 0.25)), 2**10
    chain = quick_steps(rare.JumpProcess(0, lambda _: rates, lambda _, event: event))
    step = jax.jit(lambda seeds: chain.advance(seeds, jnp.zeros(paths, int)))
    events = np.concatenate([*map(step, new_seeds(jax.random.key(0), 32, paths))])
    assert deviation(events > 0, 1 / 16) < 4
