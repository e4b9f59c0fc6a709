import numpy as np
import pytest

from experiments.calibration import counts, formulas
from experiments.walter_ties import formula_counts, formula_estimates

TAIL = formulas.exact_tail(formulas.small_formula())


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def quick(experiment):
    return experiment.main(["--quick"], standalone_mode=False)


def test_counts():
    (row,) = quick(counts)
    assert row["variables left"] == 18
    assert abs(row["bias, in s.e."]) < 3.5
    assert row["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


def test_figure5(tmp_path):
    chances = TAIL[1:] / TAIL[:-1]
    laws = {
        "strict": ((1 - chances).sum(), (chances * (1 - chances)).sum()),
        "non_strict": ((1 / chances - 1).sum(), ((1 - chances) / chances**2).sum()),
        "pure_poisson": (-np.log(chances).sum(), -np.log(chances).sum()),
    }
    for row in quick(formula_counts):
        mean, variance = laws[row["walk"]]
        # Gibbs draws are correlated, which up to doubles the variance of a mean.
        for column in ("mean", "law's mean"):
            assert abs(row[column] - mean) < 4 * np.sqrt(2 * variance / 256)
    assert (tmp_path / "results" / "formula_counts.png").exists()


def test_figure6(tmp_path):
    rows = quick(formula_estimates)
    assert [row["estimator"] for row in rows] == [
        "strict",
        "non_strict",
        "pure_poisson",
        "smoothed",
    ]
    for row in rows:
        assert abs(row["mean"] - TAIL[-1]) < 3.5 * row["standard error"] < 0.2 * TAIL[-1]
    assert (tmp_path / "results" / "formula_estimates.png").exists()
