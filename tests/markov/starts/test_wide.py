import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration import chains, clocks, starts
from jaxrare import Status
from jaxrare.markov.starts.wide import Widened
from jaxrare.primitives.streams import new_seeds
from tests.checks import assert_near, deviation


def still(start):
    return rare.Chain(start, lambda key, state: state)


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        (lambda key: 0, False),
        (jax.jit(lambda key: (jax.random.normal(key), 1.0)[1]), False),
        (np.zeros(3), False),
        (lambda key: {"n": 0, "dead": jax.random.bernoulli(key, 1e-30)}, True),
        ({"n": 0, "age": stats.expon()}, True),
    ],
)
def test_the_trace_tells_whether_a_start_is_random(start, expected):
    assert still(start).starts_at_random == expected


def _in_a_loop(key):
    return jax.lax.map(jax.random.exponential, jax.random.split(key, 3)).max()


def _one_key_twice(key):
    return jax.random.normal(key) * (jax.random.uniform(key) > 0.5)


@pytest.mark.parametrize(
    ("start", "level", "chance"),
    [
        (stats.norm(), 6.5, stats.norm.sf(6.5)),
        (stats.poisson(10), 50, stats.poisson.sf(50, 10)),
        (jax.random.normal, 6.5, stats.norm.sf(6.5)),
        (lambda key: jax.random.bernoulli(key, 1e-9), 0, 1e-9),
        (lambda key: jax.random.poisson(key, 3.0), 6, stats.poisson.sf(6, 3)),
        (lambda key: jax.random.gamma(key, 2.0), 20, stats.gamma.sf(20, 2)),
        (lambda key: jax.random.randint(key, (), 0, 4), 2, 1 / 4),
        (lambda key: jax.random.normal(key, (30,)).sum(), 30, stats.norm.sf(30**0.5)),
        (_in_a_loop, 15, 3 * np.exp(-15)),
        (_one_key_twice, 3.5, stats.norm.sf(3.5)),
    ],
)
def test_weights_give_back_a_far_tail(start, level, chance):
    wide = Widened.of(still(start), jax.random.key(0))
    states, rarity = jax.jit(Widened.first)(wide, new_seeds(jax.random.key(1), 4096))
    weights = np.exp(rarity.log_weights, dtype=float)
    assert deviation(weights, 1) < 4 and weights.max() <= 2.001
    terms = weights * (np.asarray(states) > level)
    assert deviation(terms, chance) < 4 and terms.std() < 20 * chance


@pytest.mark.parametrize("mean", [3.0, 30.0])
def test_a_tail_that_takes_many_draws_in_a_loop_is_seen(mean):
    wide = Widened(still(lambda key: jax.random.poisson(key, mean)))
    states, _ = jax.jit(Widened.first)(wide, new_seeds(jax.random.key(1), 4096))
    assert (states > stats.poisson.isf(1e-7, mean)).sum() >= 3


def test_a_start_may_be_undefined_where_no_plain_run_would_go():
    def rates(n):
        return jnp.array([0.1 * (40 - n), n])

    wide = Widened(rare.JumpProcess(stats.poisson(3), rates, clocks.up_or_down))
    states, rarity = wide.first(new_seeds(jax.random.key(1), 4096))
    assert states.max() == 40 and deviation(np.exp(rarity.log_weights), 1) < 4


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("overflow", "branch law"),
        ("jumps", "tail law"),
        ("still-high", "tail law"),
        ("share", "branch law"),
        ("wait", "branch law"),
    ],
)
def test_a_law_whose_rare_part_decides_the_answer(name, start):
    ask, truth = starts.CASES[name][0](1e-9, start)
    assert_near(estimate := ask(0), truth)
    assert estimate.relative_error < 0.15


def test_a_branch_beyond_float32_in_a_function_is_warned_of():
    ask, _ = starts.overflow(1e-9, "tail")
    with pytest.warns(rare.UntrustedWarning, match="give the start as a law"):
        estimate = ask(0, learn=False)
    assert estimate.status == Status.RARE_START


def test_precise_states_have_the_weights_of_those_that_they_replace():
    wide = Widened.of(still(lambda key: jax.random.bernoulli(key, 1e-7)), jax.random.key(0))
    states, rarity = jax.jit(Widened.first)(wide, new_seeds(jax.random.key(1), 2**14))
    assert deviation(np.exp(rarity.log_weights, dtype=float) * states, 1e-7) < 4 * 2**0.5


def test_a_rare_start_that_adds_a_little_is_kept_beside_a_learnt_coordinate():
    odds = np.array([2, 1 / 19])
    ask = clocks.asking(rare.hitting_probability, starts.queue(7e-8, "branch law", 1 / 3, 0.95))
    estimate = ask(0, coordinate=starts.length, at_least=20, before=0, relative_error=0.01)
    assert_near(estimate, (odds - 1) / (odds**20 - 1) @ [1, 7e-8])


def test_euler_may_blow_up_where_no_plain_run_would_start():
    chain = rare.SDE(jax.random.normal, lambda x: x - x**3, 0.5).chain(dt=0.05)
    assert_near(rare.path_expectation(0, chain, lambda x: x > 0, steps=20), 0.5)
    near = rare.hitting_probability(0, chain, lambda x: -abs(x), at_least=-0.1, horizon=20)
    assert near.ok and near.value > 2 * stats.norm.cdf(0.1) - 1


def test_a_rare_start_does_not_hide_a_rare_step():
    def step(key, state):
        return state | {"n": jax.random.bernoulli(key, jnp.where(state["faulty"], 0.5, 1e-5)) * 1}

    unit = rare.Chain({"n": 0, "faulty": stats.bernoulli(1e-9)}, step)
    with pytest.warns(rare.UntrustedWarning, match="rare_step"):
        rare.hitting_probability(0, unit, starts.length, at_least=1, horizon=3, learn=False)


def test_a_start_that_draws_from_its_key_is_never_solved():
    ask, _ = clocks.launch(as_law=False)
    with pytest.warns(rare.UntrustedWarning, match="give the start as a law"):
        assert not ask(0).details["solved"]


def test_an_everyday_start_is_trusted_and_traces_and_resumes(tmp_path):
    def start(key, up):
        return 1 + jax.random.bernoulli(key)

    chain = rare.Chain(start, chains.queue(1 / 3).step, 1 / 3)
    ask = clocks.asking(rare.hitting_probability, chain, jnp.asarray, at_least=12, before=0)
    assert_near(whole := ask(0), 2 / (2**12 - 1))
    assert_near(jax.jit(ask)(0), 2 / (2**12 - 1))
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        ask(0, max_evaluations=100_000, checkpoint=tmp_path / "run")
    assert ask(0, checkpoint=tmp_path / "run").value == whole.value
    assert set(whole.samples[:, 0]) == {1, 2} and np.all(whole.samples[:, -1] == 12)


def test_endless_kinds_of_start_are_warned_of():
    queue = starts.queue(1e-9, "tail law", 0.2, 0.45)
    with pytest.warns(rare.UntrustedWarning, match="rare_start"):
        rare.steady_state_probability(0, queue, starts.length, at_least=20, learn=False)


def test_classes_resume_from_a_checkpoint(tmp_path):
    ask, truth = clocks.CASES["slow from the start, from a key"]()
    assert_near(whole := ask(0), truth)
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        ask(0, max_evaluations=whole.evaluations - 200_000, checkpoint=tmp_path / "run")
    assert (tmp_path / "run").exists()
    assert ask(0, checkpoint=tmp_path / "run").value == whole.value
