import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxrare as rare
from experiments.chraibi_potentials import variances
from jaxrare import Status, potentials
from jaxrare.plot import paths as plots
from jaxrare.runtime import driver
from tests.checks import assert_near, deviation
from tests.markov.gaussian_chain import beyond, gaussian, quick_compilation

WALK = potentials.Autoregression(10, 15.0)


def ask(key=0, chain=None, level=15.0, strength=1.4, **options):
    options = {"log_potential": potentials.increment(strength), "paths": 8} | options
    return rare.path_expectation(key, chain or gaussian(), beyond(level), steps=10, **options)


def learn(key=0, chain=None, level=15.0, **options):
    with quick_compilation():
        return ask(key, chain, level, log_potential=None, **options)


def test_systematic_resampling_is_unbiased_and_covers():
    estimates = [ask(key) for key in range(100)]
    values, (low, high) = (
        [e.value for e in estimates],
        np.transpose([e.interval() for e in estimates]),
    )
    assert deviation(values, WALK.probability) < 4
    assert np.mean((low < WALK.probability) & (WALK.probability < high)) >= 0.9
    reported = np.mean([estimate.relative_error for estimate in estimates])
    assert 0.75 < reported * WALK.probability / np.std(values) < 1.35


def test_multinomial_variance_and_its_one_run_estimate_match_the_formula():
    potential = potentials.increment(1.4)
    row, exact = variances.measured(WALK, potential, 600), WALK.variance(potential)
    assert abs(row["variance"] - exact) < 4 * row["its error"] * row["variance"]
    assert abs(row["one-run variance"] - exact) < 4 * row["its error"] * row["variance"]
    assert abs(row["mean / truth"] - 1) < 4 * math.sqrt(exact / 2000 / 600) / WALK.probability


def test_ancestral_paths_are_bridges_to_the_event():
    paths = np.concatenate([ask(key).details["paths"][:1] for key in range(60)])
    assert np.all(paths[:, 0] == 0) and np.all(paths[:, -1] >= 15)
    assert deviation((paths[:, 5] - paths[:, -1] / 2) ** 2, 2.5) < 4
    estimate = ask()
    assert estimate.samples[estimate.weights > 0].min() >= 15
    assert estimate.details["effective_sizes"][0] == pytest.approx(10_000)
    assert len(plots.ancestry(estimate).lines) == 8
    assert len(plots.effective_sizes(estimate).lines[0].get_ydata()) == 10
    with pytest.raises(ValueError, match="no log_potential"):
        plots.learning(estimate)


def test_learnt_potentials_are_near_optimal(tmp_path):
    estimates = [learn(key) for key in range(5)]
    for estimate in estimates:
        assert_near(estimate, WALK.probability)
        assert estimate.evaluations == 10 * (10_000 + 4 * 4096)
    estimates[0].save(tmp_path / "learnt")
    tables = [
        e.details["potential"] for e in (rare.Estimate.load(tmp_path / "learnt"), *estimates[1:])
    ]
    variances = [WALK.variance(potentials.tabulated(**table)) for table in tables]
    assert np.mean(variances) < 1.5 * WALK.optimal_variance()
    assert len(plots.learning(estimates[0]).lines) == 4


def test_learning_from_a_rougher_chain_leaves_no_bias():
    assert_near(learn(pilot_chain=gaussian(noise=1.15), replicas=8), WALK.probability)


def test_the_default_traces_and_a_new_key_does_not_compile_again():
    traces = []

    def square(z):
        traces.append(None)
        return z**2 - 5

    @jax.jit
    @jax.vmap
    def question(key):
        return rare.path_expectation(key, gaussian(), square, steps=3, pilot_particles=256)

    with quick_compilation():
        question(jax.random.split(jax.random.key(0), 2))
        before = len(traces)
        estimates = question(jax.random.split(jax.random.key(1), 2))
    assert len(traces) == before
    assert np.all(abs(estimates.value + 2) < 4 * 2 * estimates.relative_error)


def test_a_new_key_level_or_chain_does_not_compile_again(caplog):
    learn()
    with jax.log_compiles():
        learn(1, gaussian(noise=0.9), level=12.0)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("devices", [2, 4])
def test_devices(devices):
    with quick_compilation():
        estimate = ask(devices=devices, paths=0)
    assert_near(estimate, WALK.probability)
    assert estimate.evaluations == 100_000
    assert estimate.weights.sum() == pytest.approx(1)


def test_limits_and_checkpoints(tmp_path):
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        assert learn(max_evaluations=50_000).evaluations <= 50_000
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        ask(max_evaluations=45_000, checkpoint=tmp_path / "run")
    assert ask(checkpoint=tmp_path / "run").value == ask().value
    with pytest.raises(rare.StorageError, match="log_potential"):
        ask(strength=1.2, checkpoint=tmp_path / "run")


def test_a_checkpoint_keeps_the_learnt_potential(tmp_path, monkeypatch):
    whole = learn()
    for budget in (100_000, 200_000):  # within the pilot, then after it
        with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
            learn(max_evaluations=budget, checkpoint=tmp_path / "run")
    engines, resume = [], driver.run
    monkeypatch.setattr(driver, "run", lambda *a: engines.append(a[0]) or resume(*a))
    resumed = learn(checkpoint=tmp_path / "run")
    assert (resumed.value, resumed.evaluations) == (whole.value, whole.evaluations)
    assert [type(engine).__name__ for engine in engines] == ["ParticleSystem"]
    with pytest.raises(rare.StorageError, match="pilot"):
        learn(checkpoint=tmp_path / "run", pilot_chain=gaussian(noise=1.15))


def test_an_observable_in_logs_does_not_underflow():
    with quick_compilation():
        tiny = rare.path_expectation(0, gaussian(), log_observable=lambda z: z - 176, steps=10)
    assert_near(tiny, math.exp(-171))
    assert tiny.relative_error < 0.05 and tiny.interval()[0] > 0


def test_an_event_never_seen_and_a_diverging_chain():
    with pytest.warns(rare.UntrustedWarning):
        unseen = learn(level=1e3)
    assert (unseen.status, unseen.value, unseen.interval()) == (Status.EXTINCT, 0, (0, 1))
    for question in (ask, learn):
        with pytest.raises(rare.NanScoreError):
            question(chain=gaussian(nan_above=8.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resampling": "residual"}, "resampling must"),
        ({"log_observable": jnp.abs}, "not both"),
        ({"particles": 1}, "particles must"),
        ({"coordinate": jnp.abs}, "one or the other"),
        ({"log_potential": Partial(lambda k, a, b: jnp.ones(2))}, "one real number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask(**options)


def test_a_state_of_many_numbers_needs_a_coordinate():
    pair = rare.Chain(lambda key: jnp.zeros(2), lambda key, z: z)
    with pytest.raises(ValueError, match="coordinate=lambda"):
        rare.path_expectation(0, pair, jnp.sum, steps=3)
