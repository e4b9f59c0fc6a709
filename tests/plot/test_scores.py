import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxrare as rare
from jaxrare import plot, tuning
from tests.scores import shaped


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def estimate():
    return rare.probability(0, shaped(low=1), above=5)


def test_the_tail_curve_shows_the_estimate_and_its_atom(estimate):
    ax = pyplot.subplots()[1]
    assert plot.tail_curve(estimate, ax=ax) is ax
    curve, atoms = ax.lines
    assert curve.get_ydata()[-1] == pytest.approx(estimate.value, rel=1e-4)
    assert atoms.get_xdata().tolist() == [1]


def test_samples_by_name_and_position(estimate):
    named = dataclasses.replace(estimate, samples={"load": estimate.samples}, details={})
    ax = plot.samples(named, "load[2]", 0)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load[2]", "load[0]")
    assert np.isin(ax.collections[0].get_offsets()[:, 0], estimate.samples[:, 2]).all()
    with pytest.raises(ValueError, match=r"no input 'wind'.*load\[0\]"):
        plot.samples(named, "wind")


def test_samples_skip_constants_by_default(estimate):
    first, second = estimate.samples.T[:2]
    inputs = {"area": np.ones_like(first), "load": first, "wind": second}
    named = dataclasses.replace(estimate, samples=inputs, details={})
    ax = plot.samples(named)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load", "wind")
    assert plot.samples(named, y="load").get_xlabel() == "wind"


def test_a_lower_tail_is_labelled_so(estimate):
    mirrored = dataclasses.replace(estimate.curve, levels=-estimate.curve.levels)
    assert plot.tail_curve(estimate).get_ylabel() == "P[score > level]"
    lower = dataclasses.replace(estimate, curve=mirrored)
    assert plot.tail_curve(lower).get_ylabel() == "P[score < level]"


def test_evidence_by_depth(estimate):
    with pytest.raises(ValueError, match="no dead points"):
        plot.evidence_by_depth(estimate)
    depths = np.linspace(0, 20, 5000)
    weights = stats.norm.pdf(depths, 7) / 250
    posterior = dataclasses.replace(estimate, weights=weights, details={"log_volume": -depths})
    tallest = max(plot.evidence_by_depth(posterior).patches, key=lambda bar: bar.get_height())
    assert tallest.get_x() == pytest.approx(7, abs=0.4)


def test_counts_estimators_and_tuning():
    bars = plot.counts([1, 1, 2, 4], law=[0, 0.5, 0.25, 0, 0.25]).patches
    assert [bar.get_height() for bar in bars] == [0.5, 0.25, 0, 0.25]
    boxes = plot.estimators({"a": [1, 2, 3], "b": [2, 3, 4]}, truth=2)
    assert [label.get_text() for label in boxes.get_xticklabels()] == ["a", "b"]
    tuned = tuning.minimise(tuning.pareto(1.5))
    np.testing.assert_array_equal(plot.tuning_trace(tuned).lines[0].get_ydata(), tuned.trace)
