"""Scores with several limit states."""

import collections
import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration.outputs import (
    ALL_MEMBERS,
    ANY_MEMBER,
    MEMBER_CHANCES,
    MEMBERS,
    members,
)
from jaxrare import plot
from jaxrare.models.outputs import Form
from jaxrare.models.systems import System
from tests.beam import assert_same
from tests.checks import assert_near

NAMES = "stress", "sag", "buckling"
FRAME = rare.Model(members, MEMBERS, params=1.0)
FEW = {"below": 0.0, "system": "series", "max_evaluations": 200}


def assert_shares(estimate):
    shares, errors = (estimate.details[name] for name in ("state_shares", "state_share_errors"))
    for name, chance in zip(NAMES, MEMBER_CHANCES, strict=True):
        assert abs(shares[name] - chance / ANY_MEMBER) < 4 * errors[name] < 0.12


def outside(function=members, log=None):
    seen = []
    return rare.Model(
        rare.external(lambda x: seen.append(x) or function(x), log=log), MEMBERS
    ), seen


def test_a_series_system_in_any_units(tmp_path):
    first, second = (
        rare.probability(0, FRAME.with_params(unit), below=0.0, system="series")
        for unit in (1.0, 2.0**20)
    )
    assert_near(first, ANY_MEMBER)
    assert_shares(first)
    assert first.relative_error < 0.01 and first.curve is None
    assert first.details["mode_states"] == ["stress", "buckling", "sag"]
    assert_same(first, second)
    first.save(tmp_path / "frame")
    assert rare.Estimate.load(tmp_path / "frame").details["mode_states"][0] == "stress"
    bars = plot.state_shares(first).get_yticklabels()
    assert [bar.get_text() for bar in bars] == ["sag", "buckling", "stress"]


def test_a_parallel_system():
    estimate = rare.probability(0, FRAME, below=0.0, system="parallel")
    assert_near(estimate, ALL_MEMBERS)
    assert estimate.details["state_shares"] == dict.fromkeys(NAMES, 1)


def test_each_state_has_its_threshold_and_its_derivative():
    def log_risk(limit):
        limits = {"stress": -1e9, "sag": -1.0, "buckling": limit}
        return rare.probability(0, FRAME, below=limits, system="series").log_value

    margin, (value, slope) = stats.norm(5.5, 1.25**0.5), jax.value_and_grad(log_risk)(0.5)
    assert value == pytest.approx(margin.logcdf(0.5), abs=0.02)
    assert slope == pytest.approx(margin.pdf(0.5) / margin.cdf(0.5), rel=0.06)


def test_a_surrogate_for_each_state_with_a_log_that_resumes(tmp_path):
    model, seen = outside(log=(file := tmp_path / "calls.csv"))
    whole = rare.probability(0, model, **FEW)
    assert_near(whole, ANY_MEMBER)
    assert_shares(whole)
    header, *rows = csv.reader(file.read_text().splitlines())
    assert header[-4:] == ["buckling", "sag", "stress", "run"]
    assert len(rows) == len(seen) == whole.evaluations < 200
    assert whole.details["call_scores"]["stress"].tolist() == [float(row[-2]) for row in rows]

    file.write_text("".join(file.read_text().splitlines(keepends=True)[:101]))
    model, seen = outside(log=file)
    assert rare.probability(0, model, **FEW).value == whole.value
    assert len(seen) == len(rows) - 100 + 2
    other = rare.probability(0, model, **FEW | {"below": dict.fromkeys(NAMES, 0) | {"sag": 1e-3}})
    assert other.ok and other.value > 1.04 * whole.value
    edited, _ = outside(lambda x: members(x) | {"sag": 1.01 * members(x)["sag"]}, file)
    with pytest.raises(rare.StorageError, match="score has changed"):
        rare.probability(0, edited, **FEW)


def test_an_outside_system_counts_its_calls_and_resumes(tmp_path):
    options = FEW | {"method": "importance", "max_evaluations": 10_000}
    options["checkpoint"] = tmp_path / "run"
    model, seen = outside()
    whole = rare.probability(0, model, **options)
    assert_near(whole, ANY_MEMBER)
    assert_shares(whole)
    assert len(seen) == whole.evaluations <= 10_000
    seen.clear()
    again = rare.probability(0, model, **options)
    assert again.value == whole.value and len(seen) == 2
    assert again.details["state_shares"] == whole.details["state_shares"]
    with pytest.raises(rare.StorageError, match="differs in limits"):
        rare.probability(0, model, **options | {"below": 1e-9})


def test_a_state_that_rounding_would_hide():
    model = rare.Model(lambda x: members(x) | {"buckling": members(x)["buckling"] + 1e9}, MEMBERS)
    limits = {"stress": 0, "sag": 0, "buckling": 1e9}
    assert_near(rare.probability(0, model, below=limits, system="series"), ANY_MEMBER)


def test_states_that_never_move_are_no_doubt():
    model, _ = outside(lambda x: {"stress": members(x)["stress"], "spare": 1.0, "off": -np.inf})
    estimate = rare.probability(
        0, model, **FEW | {"below": {"stress": 0, "spare": 0, "off": -np.inf}}
    )
    assert_near(estimate, MEMBER_CHANCES[0])


def test_a_mode_of_failed_parts_is_named_by_its_state():
    parts = stats.bernoulli([1e-3, 1e-3, 1e-4, 5e-3])
    model = rare.Model(lambda x: {"pumps": x[0] & x[1], "power": x[2] & x[3]}, parts)
    details = rare.probability(0, model, above=0, system="series", max_evaluations=15_000).details
    assert details["mode_states"] == ["pumps", "power"]
    assert details["design_points"].tolist() == [[1, 1, 0, 0], [0, 0, 1, 1]]


@pytest.mark.parametrize("word", ["above", "at_least", "below", "at_most"])
@pytest.mark.parametrize("nan", ["safe", "failed"])
def test_the_margin_passes_just_where_the_states_do(word, nan):
    values = np.array([-np.inf, -1, 0, 1e-20, 1, np.inf, np.nan], np.float32)
    outputs = np.stack(np.meshgrid(values, values, values), -1).reshape(-1, 3)
    limits = np.array([0, 1, np.inf])
    compare = {"above": np.greater, "at_least": np.greater_equal, "below": np.less}
    passed = compare.get(word, np.less_equal)(outputs, limits)
    passed = np.where(np.isnan(outputs), nan == "failed", passed)
    for kind, join in (("series", np.any), ("parallel", np.all)):
        plain = System.of(kind, Form.of(np.zeros(3)), word, limits, nan)
        for pilot in ([1e9, 1e-9, 0], [0, 1, np.inf], [np.nan] * 3):
            system = plain.scaled(np.array([pilot]))
            for scores in (system.score(outputs), jax.jit(System.score)(system, outputs)):
                np.testing.assert_array_equal(system.passed(scores), join(passed, axis=1))


@pytest.mark.parametrize(
    ("limits", "flat"),
    [
        (1, [1, 1, 1, 1, 1]),
        ({"b": 2, "a": 1}, [1, 1, 1, 2, 2]),
        ({"a": [1, 2, 3], "b": np.array([4, 5])}, [1, 2, 3, 4, 5]),
        (collections.namedtuple("Limits", "b a")(2, 1), [1, 1, 1, 2, 2]),
        ({"a": 1}, None),
        ({"a": [1, 2], "b": 0}, None),
        ({"a": np.nan, "b": 0}, None),
        ([1, 2, 3, 4, 5], None),
        ("1", None),
    ],
)
def test_thresholds_in_the_form_of_the_score(limits, flat):
    form = Form.of({"a": np.zeros(3), "b": (0.0, True)})
    if flat:
        assert form.spread("above", limits).tolist() == flat
    else:
        with pytest.raises(ValueError, match="above must be one number, or numbers in the form"):
            form.spread("above", limits)


@pytest.mark.parametrize("score", [lambda u: u, lambda u: {"a": u[0]}, lambda u: (u[0], u)])
@pytest.mark.parametrize("wrap", [lambda score: score, rare.external])
def test_several_outputs_need_a_system(score, wrap):
    with pytest.raises(ValueError, match=r"\.sum\(\).*system='series'"):
        rare.probability(0, rare.Model(wrap(score), 4), above=3.0, max_evaluations=200)


def test_bad_systems_are_refused():
    with pytest.raises(ValueError, match="system must be 'series' or 'parallel'"):
        rare.probability(0, FRAME, below=0.0, system="any")
    changing, _ = outside(lambda x: members(x) if x["load"] == 0 else [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="as it first did"):
        rare.probability(0, changing, **FEW)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda key: rare.probability(key, changing, **FEW))(jnp.uint32(0))
