"""The quick modes of the experiments on walks, probabilities, means and evidence."""

import numpy as np
import pytest

from experiments.calibration import integrals, outputs, probabilities, reliability, steps, sweeps
from experiments.walter_means import heavy_spike, pareto, spike
from experiments.walter_ties import diffusion, diffusion_counts, diffusion_estimates


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def quick(experiment):
    return experiment.main(["--quick"], standalone_mode=False)


def test_figure3(tmp_path):
    for row in quick(diffusion_counts):
        assert abs(row["mean"] - row["law's mean"]) < 4 * np.sqrt(row["law's variance"] / 200)
        assert abs(row["variance"] / row["law's variance"] - 1) < 4 * np.sqrt(2 / 200)
    assert (tmp_path / "results" / "diffusion_counts.png").exists()


def test_figure4():
    rows = quick(diffusion_estimates)
    errors = [abs(row["mean"] - diffusion.PROBABILITY) / row["standard error"] for row in rows]
    assert max(errors[:3]) < 4 < 20 < min(errors[3:])
    assert all(abs(row["variance"] / row["theory"] - 1) < 4 * np.sqrt(2 / 200) for row in rows[:3])


@pytest.mark.parametrize("experiment", [probabilities, reliability, integrals])
def test_calibration(experiment):
    (row,) = quick(experiment)
    assert abs(row["bias, in s.e."]) < 4 and row["warned"] == 0


def test_a_random_simulator():
    (row,) = quick(outputs)
    assert row["and covered"] >= 3 and row["real error"] < 0.3


def test_a_sweep():
    (row,) = quick(sweeps)
    assert row["ok"] == 1 and row["over the rarest alone"] < 1.2


def test_a_derivative_through_a_rare_step():
    (row,) = quick(steps)
    assert row["worst"] < 0.05 and row["warned"] == 0


def test_the_default_rule_finds_the_spike_and_the_classical_one_does_not():
    default, classical = quick(spike)
    assert default["within 3 errors"] == 2
    assert abs(classical["mean error of log Z"] + np.log(101)) < 3 * classical["reported error"]


@pytest.mark.brief
def test_pareto():
    (row,) = quick(pareto)
    assert row["Monte Carlo"] == pytest.approx(0.75)
    assert row["geometric"].startswith("1.2418")


@pytest.mark.brief
def test_heavy_spike():
    classical, default = quick(heavy_spike)
    assert classical["greatest"] < 1e-3
    # With 300 walks, log Z has an error of about one.
    assert abs(np.log(default["median"])) < 4
