import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration import clocks
from jaxrare import plot
from jaxrare.markov.hitting import run

MOLECULES = clocks.molecules(stats.poisson(10))


def test_a_solved_steady_state_has_its_whole_tail():
    curve = rare.steady_state_probability(0, MOLECULES, jnp.asarray, at_least=40).curve
    assert len(curve.levels) == 41
    np.testing.assert_allclose(curve.probabilities, stats.poisson.sf(curve.levels, 10), 1e-4)
    at_or_beyond = stats.poisson.logsf(np.ceil(curve.levels) - 1, 10)
    np.testing.assert_allclose(curve.log_at_or_beyond, at_or_beyond, atol=1e-4)


def test_a_solved_hit_has_both_curves_and_keeps_them(tmp_path):
    estimate = rare.hitting_probability(0, MOLECULES, jnp.asarray, at_least=30, horizon=2.0)
    pickle.loads(pickle.dumps(estimate)).save(tmp_path / "hit")
    estimate = rare.Estimate.load(tmp_path / "hit")
    by_level, by_time = estimate.curve, estimate.time_curve
    assert len(by_level.levels) > 16 and by_time.levels[-1] == 2
    truths = [clocks.molecules_reach(int(level) + 1, 2.0) for level in by_level.levels]
    np.testing.assert_allclose(by_level.probabilities, truths, 1e-4)
    truths = [clocks.molecules_reach(30, time) for time in by_time.levels]
    np.testing.assert_allclose(by_time.probabilities, truths, 1e-4)
    np.testing.assert_allclose(plot.time_curve(estimate).lines[0].get_ydata(), truths, 1e-4)
    assert plot.tail_curve(estimate).lines[0].get_ydata()[-1] == pytest.approx(estimate.value)


def test_a_level_counts_if_it_is_reached_by_the_last_jump():
    """Each call is the last with the chance one half."""

    def jump(state, event):
        return jnp.array([state[0] + 1, event])

    calls = rare.JumpProcess(np.array([0, 1]), lambda x: x[1] * jnp.ones(2), jump)
    curve = rare.hitting_probability(0, calls, lambda x: x[0], at_least=12).curve
    np.testing.assert_allclose(curve.probabilities, 0.5 ** np.floor(curve.levels), 1e-5)


@pytest.mark.parametrize("name", ["a walk's highest point", "its time to the top"])
def test_the_bands_of_a_split_hit_cover(name):
    row = clocks.curve_row(name, 30)
    assert row["points"] > 600 and 0.88 < row["covered"] < 0.995


def test_tilted_paths_give_the_curve_against_time(monkeypatch):
    monkeypatch.setattr(run, "solve", lambda *_, **__: None)
    estimate = rare.hitting_probability(0, MOLECULES, jnp.asarray, at_least=30, horizon=2.0)
    curve = estimate.time_curve
    logs = np.log([clocks.molecules_reach(30, time) for time in curve.levels])
    assert estimate.details["tilted"] and len(logs) > 16
    assert np.all(abs(curve.log_beyond - logs) < 4 * curve.relative_error)
