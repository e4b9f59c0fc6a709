"""A probability from 200 calls. Every model has two inputs, so that the programs are shared."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.task import Rows
from jaxrare.models.log_columns import columns_of
from jaxrare.models.rounding import Basis
from jaxrare.primitives.counter import Counter
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.hardware import Hardware
from jaxrare.surrogates import few_calls, learning
from jaxrare.surrogates.calls import Calls
from jaxrare.surrogates.inversion import normals_of
from tests import beam
from tests.checks import assert_near

INPUTS = {"strength": stats.lognorm(0.1, scale=12), "load": stats.lognorm(0.2, scale=3)}
RATIO = stats.lognorm(np.hypot(0.1, 0.2), scale=4)
INCOMPLETE = rare.Status.SEARCH_INCOMPLETE


def ask(function, log=None, nan="raise", question=rare.probability, **options):
    seen = []
    score = rare.external(lambda x: seen.append(x) or function(x), log=log)
    model = rare.Model(score, INPUTS, nan=nan)
    return question(0, model, **{"max_evaluations": 200} | options), seen


def margin(x):
    return x["strength"] - x["load"]


def test_a_run_is_right_and_goes_on_from_its_log(tmp_path):
    made, file = [], tmp_path / "calls.csv"

    def interrupted(x):
        if len(made) == 60:
            raise KeyboardInterrupt
        made.append(x)
        return margin(x)

    with pytest.raises(KeyboardInterrupt):
        ask(interrupted, file, below=0.0)
    estimate, seen = ask(margin, file, below=0.0)
    assert_near(estimate, RATIO.cdf(1))
    assert estimate.relative_error < 0.05 and estimate.details["batches"] <= 15
    assert len(seen) + 60 == estimate.evaluations <= 200
    assert estimate.details["method"] == "surrogate"
    assert abs(margin(estimate.details["design_points"])[0]) < 0.05
    assert np.mean(margin(estimate.samples) < 0) > 0.97
    assert len(rare.plot.calls(estimate).lines) == 3
    assert rare.plot.calls(estimate, "strength").get_ylabel() == "load"

    # Five digits, as a spreadsheet may leave them, still teach another question.
    rows = [line.split(",") for line in file.read_text().splitlines()]
    rounded = [[f"{float(cell):.5g}".replace(".", ",") for cell in row[:3]] for row in rows[1:]]
    file.write_text("\n".join(";".join(row) for row in [rows[0][:3], *rounded]))
    with pytest.warns(rare.UntrustedWarning, match="search_incomplete"):
        other, calls = ask(margin, file, at_most=0.0, max_evaluations=32)
    new = len(file.read_text().splitlines()) - len(rows)
    # The medians need no more digits, so the log answers that one call.
    assert rounded[0][:2] == ["3", "12"]
    assert len(other.details["call_scores"]) == len(rounded) + new + 1
    assert new < len(calls) == other.evaluations - 1 < 32
    assert other.value == pytest.approx(RATIO.cdf(1), rel=0.05)


def test_a_score_in_jax_on_a_device_without_float64(monkeypatch):
    monkeypatch.setattr(Hardware, "has_float64", False)
    estimate = rare.probability(0, rare.Model(margin, INPUTS), below=0.0, max_evaluations=200)
    assert_near(estimate, RATIO.cdf(1))
    assert (estimate.details["method"], estimate.details["precision"]) == ("surrogate", "float32")


def test_a_quantile_with_calls_that_fail():
    def fragile(x):
        if x["strength"] > 15:
            raise OSError("The mesh is too coarse.")
        return x["strength"] / x["load"]

    with pytest.warns(RuntimeWarning, match="mesh is too coarse.* count as safe"):
        estimate, _ = ask(fragile, nan="safe", question=rare.quantile, tail=1e-7, lower=True)
    assert_near(estimate, RATIO.ppf(1e-7))
    low, high = estimate.interval()
    assert low < estimate.value < high < 1.02 * low


def test_a_mode_behind_a_jump_is_covered_or_warned_of(recwarn):
    weak = INPUTS["strength"].isf(RATIO.cdf(1))
    estimate, _ = ask(lambda x: -9.0 if x["strength"] > weak else margin(x), below=0.0)
    low, high = estimate.interval()
    assert not estimate.ok or low < 2 * RATIO.cdf(1) < high


def test_a_jump_that_is_smoothed_over_is_warned_of(recwarn):
    storm = stats.norm.isf(1e-6)
    model = rare.Model(rare.external(lambda u: u[0] + 4.0 * (u[1] > storm)), 2)
    truth = 1e-6 * stats.norm.sf(2) + stats.norm.sf(6)
    for seed in range(2):
        estimate = rare.probability(seed, model, above=6.0, max_evaluations=200)
        low, high = estimate.interval()
        assert not estimate.ok or low < truth < high


def test_a_yes_or_no_goes_to_the_other_methods_with_the_calls_that_are_left(recwarn):
    estimate, seen = ask(lambda x: margin(x) < 5, above=0, max_evaluations=5000)
    assert estimate.details["method"] != "surrogate" and len(seen) == estimate.evaluations <= 5000


def test_a_stepped_score_gets_a_value_from_1000_calls(recwarn):
    estimate, _ = ask(lambda x: np.floor(margin(x)), below=0.0, max_evaluations=1000)
    assert estimate.details["method"] == "surrogate"
    low, high = estimate.interval(0.999)
    assert 0 < low < RATIO.cdf(1) < high < 1e-6


def test_insisting_needs_a_budget():
    with pytest.raises(ValueError, match="needs max_evaluations"):
        ask(margin, below=0.0, method="surrogate", max_evaluations=None)


def test_a_clipped_score_and_a_fixed_number_for_collapse_are_no_steps():
    def clipped(x):
        return -9999.0 if margin(x) < -0.5 else min(margin(x), 8.0)

    estimate, _ = ask(clipped, below=0.0)
    assert_near(estimate, RATIO.cdf(1))
    assert estimate.relative_error < 0.05
    assert np.isin([8.0, -9999.0], estimate.details["call_scores"]).all()


def test_a_code_that_one_call_returns_does_not_bend_the_fit():
    codes = iter([-1e30])
    estimate, _ = ask(lambda x: next(codes, margin(x)) if margin(x) < 0 else margin(x), below=0.0)
    assert_near(estimate, RATIO.cdf(1))
    assert estimate.relative_error < 0.05 and -1e30 in estimate.details["call_scores"]


def test_a_score_with_few_digits_is_not_taken_for_steps():
    estimate, _ = ask(lambda x: round(x["strength"] / x["load"], 2), below=1.0)
    assert_near(estimate, RATIO.cdf(0.995))
    assert len(np.unique(estimate.details["call_scores"])) < 150


def test_fifty_calls_give_a_value_but_too_few_scouts_to_be_ok():
    with pytest.warns(rare.UntrustedWarning, match="search_incomplete"):
        estimate, seen = ask(margin, below=0.0, max_evaluations=50)
    assert len(seen) <= 50 and estimate.value == pytest.approx(RATIO.cdf(1), rel=0.1)


@pytest.mark.parametrize("opens", [-np.inf, 4.15], ids=["across the boundary", "in a pocket"])
def test_a_valve_that_spares_a_part_of_the_event_is_covered_or_warned_of(opens, recwarn):
    model = rare.Model(rare.external(lambda u: 99.0 if min(u - [opens, 0.5]) > 0 else 4 - u[0]), 2)
    truth = stats.norm.sf(4) - stats.norm.sf(max(opens, 4)) * stats.norm.sf(0.5)
    for seed in range(3):
        estimate = rare.probability(seed, model, below=0.0, max_evaluations=200)
        low, high = estimate.interval()
        assert not estimate.ok or low < truth < high


def test_the_quantile_of_a_rounded_score_is_covered(recwarn):
    def rounded(x):
        return round(x["strength"] / x["load"], 2)

    low, high = ask(rounded, question=rare.quantile, tail=1e-7, lower=True)[0].interval()
    assert 0.95 * high < low < round(RATIO.ppf(1e-7), 2) < high


def test_far_calls_may_all_break_down_once_others_have_worked():
    model = rare.Model(rare.external(lambda u: u[0] if u @ u < 20 else np.nan), 2)
    calls = Calls(model, 1.0, Limits.of({"max_evaluations": 32}))
    with pytest.raises(rare.NanScoreError):
        calls.make(np.full((3, 2), 5.0), far=True)
    calls.make(np.eye(2), far=True)
    assert np.isnan(calls.make(np.full((3, 2), 5.0), far=True)).all()


@pytest.mark.parametrize("kept_in", ["log", "checkpoint", "log and checkpoint"])
def test_calls_that_another_release_would_not_choose_are_still_used(kept_in, tmp_path, monkeypatch):
    made, where = [], {name: tmp_path / name for name in kept_in.split(" and ")}

    def interrupted(x):
        if len(made) == 80:
            raise KeyboardInterrupt
        made.append(margin(x))
        return made[-1]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(learning, "_CANDIDATES", 100)
        ask(interrupted, below=0.0, **where)
    estimate, seen = ask(margin, below=0.0, **where)
    # A checkpoint has only the batches that ended.
    kept = np.isin(made, estimate.details["call_scores"]).sum()
    assert kept >= (80 if "log" in kept_in else 60) and len(seen) + kept <= 200
    # Only the origin is chosen twice.
    assert len(estimate.details["call_scores"]) <= len(seen) + kept + 1
    assert_near(estimate, RATIO.cdf(1))


def test_a_checkpoint_needs_a_budget_that_a_surrogate_can_use(tmp_path, recwarn):
    ask(margin, below=0.0, max_evaluations=32, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="at least 32; got 10"):
        ask(margin, below=0.0, max_evaluations=10, checkpoint=tmp_path / "run")


def _answer(value, error, status):
    outcome = Outcome(value, error, 0.0, np.int32(status), Counter.of(100))
    return rare.Estimate("probability", outcome)


def _after_the_surrogate(estimate, axis):
    states = np.random.default_rng(0).normal(size=(500, 4)) + 5 * np.eye(4)[axis]
    basis = Basis("tail", 0.01, Rows(states, states[:, axis], np.ones(500)))
    first = Attempt(_answer(2e-7, 1e-7, INCOMPLETE), basis)
    learner = SimpleNamespace(upsets=[np.array([0, 9.0, 0, 0])])
    return few_calls.review(first, learner, 1.0, Attempt(estimate, basis)).estimate


def test_the_fallback_must_explain_what_the_scouts_saw():
    statuses = [_after_the_surrogate(_answer(1e-7, 1e-9, 0), axis).status for axis in (1, 0)]
    assert statuses == [rare.Status.OK, INCOMPLETE]


@pytest.mark.parametrize(("found", "stands"), [(0.0, 2e-7), (1e-7, 2e-7), (4e-7, 4e-7)])
def test_where_both_warn_the_surrogate_stands_unless_the_fallback_found_more(found, stands):
    estimate = _after_the_surrogate(_answer(found, found / 10, INCOMPLETE), 0)
    assert (estimate.value, estimate.status) == (stands, INCOMPLETE)


def test_a_logged_row_has_the_same_normals_however_long_the_log():
    with jax.enable_x64():
        model = rare.Model(rare.external(margin), beam.INPUTS)
        normals = np.array([[0.3, -0.2], [1.0, 0.5], [7.0, -9.0]])
        rows = columns_of(jax.device_get(model.variables(normals)), None)[1]
        np.testing.assert_allclose(whole := normals_of(model, rows), normals, atol=1e-6)
        np.testing.assert_array_equal(whole[:2], normals_of(model, rows[:2]))
