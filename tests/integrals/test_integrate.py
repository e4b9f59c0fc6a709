import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration.events import EVENTS
from experiments.reporting import Calibration
from tests.checks import assert_near
from tests.integrals.events import TRUTHS, ask, model, tail


def assert_calibrated(study):
    row, runs = study.row(), len(study.estimates)
    assert abs(row["bias, in s.e."]) < 3.5
    assert study.cost()["ok and missed"] <= stats.binom.ppf(0.999, runs, 0.05)
    assert 0.5 < row["reported error"] / row["real error"] < 2
    return row


@pytest.mark.parametrize("name", ["plane", "concave", "trapdoor"])
def test_unbiased_cheap_and_honest(name):
    study = Calibration.of(lambda seed: ask(name, seed), TRUTHS[name], 20)
    assert assert_calibrated(study)["warned"] == 0
    assert study.cost()["error² x evaluations"] < 30


@pytest.mark.parametrize("name", ["convex", "two sides", "corner", "shell", "steps", "far NaN"])
def test_draws_finish_any_shape(name):
    estimates = [ask(name, seed) for seed in range(3)]
    for estimate in estimates:
        assert_near(estimate, TRUTHS[name])
        assert estimate.details["method"] == "importance"
    # Now and then a run draws one large weight, and its error says so.
    assert np.median([estimate.relative_error for estimate in estimates]) < 0.025


def test_a_score_that_gives_no_hint():
    assert_near(ask("yes or no", patience=10**5), TRUTHS["yes or no"])


def test_walks_alone_miss_the_trapdoor():
    estimate = ask("trapdoor", method="splitting")
    assert estimate.details["method"] == "splitting"
    assert_near(estimate, TRUTHS["trapdoor"] / 2)


def test_setting_how_the_walks_work_means_splitting():
    assert ask("plane", moves=2).value == ask("plane", method="splitting").value
    assert ask("plane", moves=2, method="auto").value == ask("plane").value


def test_modes_curve_and_samples():
    estimate = ask("two sides")
    details, curve = estimate.details, estimate.curve
    assert details["reliability_index"] == pytest.approx(stats.norm.isf(estimate.value))
    expected = np.outer([2.5, -2.6], [1, 1, 1, 1, 0, 0])
    np.testing.assert_allclose(details["design_points"], expected, atol=0.03)
    assert details["mode_shares"][0] == pytest.approx(tail(5) / TRUTHS["two sides"], abs=0.03)
    np.testing.assert_allclose(details["importance_factors"], [0.25] * 4 + [0] * 2, atol=0.01)
    assert curve.probabilities[-1] == pytest.approx(estimate.value)
    exact = np.log(tail(curve.levels) + tail(curve.levels + 0.2))
    assert (abs(curve.log_beyond - exact) < 4.5 * curve.relative_error + 0.01).all()
    assert (abs(estimate.samples[:, :4].sum(1) / 2 + 0.1) > 5.1 - 1e-5).all()


def test_a_curve_that_the_walks_got_wrong_comes_from_the_draws():
    curve = ask("trapdoor").curve
    exact = np.log(tail(curve.levels + 1.5) + tail(6.5))
    assert len(curve.levels) > 4
    assert (abs(curve.log_beyond - exact) < 4.5 * curve.relative_error + 0.01).all()


def test_accuracy_buys_draws():
    usual, fine = ask("plane"), ask("plane", relative_error=0.001)
    assert_near(fine, TRUTHS["plane"])
    assert 0.0009 < fine.relative_error <= 0.001
    assert fine.evaluations < usual.evaluations + 3 / 0.001**2


def test_a_run_resumes_in_its_draws(tmp_path):
    run = {"walks": 8192, "checkpoint": tmp_path / "run.npz"}
    whole = ask("concave")
    short = ask("concave", max_evaluations=whole.evaluations - 20_000, **run)
    assert short.evaluations < whole.evaluations and short.value != whole.value
    assert ask("concave", **run).value == whole.value


@pytest.mark.parametrize("name", ["plane", "convex", "concave", "two sides"])
def test_five_thousand_calls(name):
    study = Calibration.of(lambda seed: ask(name, seed, max_evaluations=5000), TRUTHS[name], 20)
    row = assert_calibrated(study)
    assert row["real error"] < 0.15 and row["warned"] <= 4
    assert all(4500 < run.evaluations <= 5000 for run in study.estimates if run.ok)


@pytest.mark.parametrize("name", ["corner", "steps", "trapdoor", "yes or no"])
def test_five_thousand_calls_are_right_or_warned_of(name):
    study = Calibration.of(lambda seed: ask(name, seed, max_evaluations=5000), TRUTHS[name], 20)
    assert study.cost()["ok and missed"] <= 2


def test_five_thousand_calls_find_the_decade_of_a_score_with_no_slope():
    steps = EVENTS["floor(s) > 4.5"]
    with pytest.warns(rare.UntrustedWarning):
        values = [steps.estimate(seed, max_evaluations=5000).value for seed in range(9)]
    assert 0.5 < np.median(values) / steps.truth < 2


def test_thin_modes_side_by_side_are_each_searched_for():
    wavy = EVENTS["wavy"]
    study = Calibration.of(lambda seed: wavy.estimate(seed, max_evaluations=5000), wavy.truth, 40)
    # The second mode holds a quarter, and lies 22 degrees from the first.
    seconds = [e.details["mode_shares"][1:].sum() for e in study.estimates]
    assert np.mean(np.array(seconds) > 0.1) > 0.85
    assert abs(study.row()["bias, in s.e."]) < 4


def test_a_nan_that_matters_is_raised_without_walks_too():
    with pytest.raises(rare.NanScoreError, match="NaN at the input"):
        ask("near NaN", max_evaluations=5000)


def test_an_outside_score_may_fail_far_from_the_event():
    calls = []

    def margin(x):
        calls.append(x["strength"])
        if x["strength"] > 17:
            raise ArithmeticError("no solution")
        return np.log(x["strength"] / x["load"])

    inputs = {"strength": stats.lognorm(0.1, scale=9), "load": stats.lognorm(0.2, scale=3)}
    beam = rare.Model(rare.external(margin), inputs | {"span": 2.0})
    with pytest.warns(RuntimeWarning, match="no solution"):
        estimate = rare.probability(0, beam, below=0, max_evaluations=5000, method="importance")
    assert_near(estimate, tail(np.log(3) / np.hypot(0.1, 0.2)))
    assert len(calls) == estimate.evaluations and max(calls) > 17
    factors, points = estimate.details["importance_factors"], estimate.details["design_points"]
    assert factors == pytest.approx({"strength": 0.2, "load": 0.8, "span": 0}, abs=0.01)
    assert points["load"][0] == pytest.approx(3**1.8, rel=0.01)


def test_quantiles():
    def quantile(name, seed=0):
        return rare.quantile(seed, model(name), tail=1e-8, walks=8192)

    study = Calibration.of(lambda seed: quantile("plane", seed), stats.norm.isf(1e-8), 12)
    assert assert_calibrated(study)["real error"] < 3e-4
    assert quantile("steps").interval() == (5.5, 5.5)
    # An atom's tail may lie just on either side of the one that is asked.
    for factor, truth in (1.02, 5.5), (0.98, 6.5):
        found = rare.quantile(0, model("steps"), tail=factor * stats.norm.sf(6), walks=8192)
        assert found.value == truth


@pytest.mark.parametrize(
    ("subject", "method", "cause"),
    [
        (model("plane"), "form", "method must be"),
        (rare.Formula.from_clauses([[1]]), "importance", "needs a Model"),
    ],
)
def test_bad_methods(subject, method, cause):
    with pytest.raises(ValueError, match=cause):
        rare.probability(0, subject, above=1, method=method)
