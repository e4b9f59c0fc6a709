import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments.calibration import chains, hitting
from experiments.calibration.hitting import UP, share_of
from experiments.reporting import Calibration
from jaxrare import Status
from jaxrare.markov.hitting import run
from jaxrare.plot import paths as plots
from tests.checks import assert_near
from tests.markov.gaussian_chain import gaussian, quick_compilation


def ask(top, key=0, **options):
    return rare.hitting_probability(key, chains.queue(UP), share_of(top), **options)


def test_the_quick_experiment_is_unbiased_and_covers():
    (row,) = hitting.rows(60, (10,), 0)
    assert abs(row["bias, in s.e."]) < 4
    assert row["coverage"] >= 0.88
    assert 0.7 < row["reported error"] / row["real error"] < 1.4
    assert row["useful lanes"] > 0.8


def test_a_walk_at_one_in_a_trillion_and_its_reactive_paths(tmp_path):
    ask(40).save(tmp_path / "walk")
    estimate = rare.Estimate.load(tmp_path / "walk")
    assert_near(estimate, chains.ruin_probability(UP, 40))
    assert np.prod(estimate.details["stage_probabilities"]) == pytest.approx(
        estimate.value, abs=0, rel=1e-4
    )
    paths, times = estimate.samples, estimate.details["times"]
    assert np.all(paths[:, 0] == 1) and np.all(paths[:, -1] == 40) and paths.min() > 0
    assert np.all(abs(np.diff(paths)) <= np.diff(times))
    assert np.all((np.diff(paths) - np.diff(times)) % 2 == 0)
    np.testing.assert_allclose(estimate.weights, 1 / 16)
    drawn = plots.reactive_paths(estimate, plane=lambda n: (n, -n)).lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, -paths[0])
    assert plots.reactive_paths(estimate).lines[-1].get_ydata() == pytest.approx(1)


def test_a_horizon_matches_the_transition_matrix():
    top, horizon = 12, 21
    matrix = UP * np.eye(top + 1, k=1) + (1 - UP) * np.eye(top + 1, k=-1)
    matrix[[0, top]] = np.eye(top + 1)[[0, top]]
    truth = np.linalg.matrix_power(matrix, horizon)[1, top]
    study = Calibration.of(lambda key: ask(top, key, horizon=horizon), truth, 30)
    assert abs(study.row()["bias, in s.e."]) < 4
    assert max(estimate.details["times"].max() for estimate in study.estimates) == horizon


def test_controls(tmp_path):
    assert ask(10, relative_error=0.02).relative_error <= 0.02
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        short = ask(20, max_evaluations=300_000, checkpoint=tmp_path / "run")
    assert short.evaluations <= 300_000
    assert chains.ruin_probability(UP, 20) < short.interval()[1] < 0.1
    assert ask(20, checkpoint=tmp_path / "run").value == ask(20).value
    with pytest.raises(rare.StorageError, match="coordinate"):
        ask(21, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("devices", [2, 4])
def test_devices(devices):
    with quick_compilation():
        assert_near(ask(8, paths=1024, samples=0, devices=devices), chains.ruin_probability(UP, 8))


def ask_small(**numbers):
    with quick_compilation():
        options = {"paths": 64, "max_steps": 200, "max_levels": 4, "samples": 0}
        return rare.hitting_probability(0, gaussian(**numbers), jnp.asarray, **options)


@pytest.mark.parametrize(
    ("numbers", "status"),
    [
        ({"start": 1.5}, Status.STARTS_IN_TARGET),
        ({"start": 0.0}, Status.STARTS_AT_RETURN),
        ({"start": 0.5, "noise": 0.0}, Status.PATH_CUT_OFF),
        ({"start": 0.5, "noise": 0.0, "drift": -0.1}, Status.EXTINCT),
        ({"start": 0.1, "noise": 0.05, "drift": -0.02}, Status.TOO_MANY_LEVELS),
    ],
)
def test_trouble_gets_a_status(numbers, status):
    with pytest.warns(rare.UntrustedWarning):
        estimate = ask_small(**numbers)
    assert estimate.status == status
    assert estimate.interval()[1] > 0


def test_divergence_and_bad_arguments_are_errors():
    with pytest.raises(rare.NanScoreError, match="NaN"):
        ask_small(start=0.5, noise=0.1, nan_above=0.7)
    with pytest.raises(TypeError, match="one real number"):
        rare.hitting_probability(0, gaussian(), lambda z: jnp.array([z, z]))
    with pytest.raises(TypeError, match="must be a Chain"):
        rare.hitting_probability(0, dataclasses.asdict(gaussian()), jnp.asarray)
    with pytest.raises(ValueError, match="horizon"):
        ask(10, horizon=0)


def test_the_ends_can_be_given_in_the_units_of_the_coordinate():
    with quick_compilation():
        estimate = rare.hitting_probability(
            0, chains.queue(UP), jnp.negative, at_least=0, horizon=1
        )
        assert_near(estimate, 1 - UP)
        estimate = rare.hitting_probability(0, chains.queue(UP), jnp.abs, at_least=9, before=0)
    assert_near(estimate, chains.ruin_probability(UP, 9))
    assert np.all(estimate.details["coordinates"][:, -1] == 9)
    assert estimate.details["levels"].max() == pytest.approx(8)
    for options, message in [({"at_least": 9}, "by when"), ({"before": 0}, "needs at_least")]:
        with pytest.raises(ValueError, match=message):
            ask(9, **options)
    with pytest.raises(ValueError, match="below at_least"):
        ask(9, at_least=1, before=1)


def test_a_process_that_falls_back_to_splitting_is_replicated(monkeypatch):
    for name in ("solve", "hitting_terms"):
        monkeypatch.setattr(run, name, lambda *_, **__: None)
    monkeypatch.setattr(run, "can_learn", lambda _: True)
    monkeypatch.setattr(run, "learn_coordinate", lambda *_, **__: None)
    queue = rare.JumpProcess(
        lambda key: 1, lambda n: jnp.array([1.0, 2.0]), lambda n, event: n + 1 - 2 * event
    )
    ask = functools.partial(rare.hitting_probability, 0, queue, jnp.abs, at_least=16, before=0)
    refined, given = ask(), ask(paths=4096)
    assert_near(refined, 1 / (2**16 - 1))
    assert refined.relative_error < 0.03 and given.relative_error > 0.05
    assert ask(max_evaluations=2 * given.evaluations).ok
