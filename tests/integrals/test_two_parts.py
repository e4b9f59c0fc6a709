"""The draws count what their law covers, and the walks the rest."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration import trees
from experiments.reporting import Calibration
from jaxrare import Status
from jaxrare.integrals import integrate
from jaxrare.primitives.pytrees import take
from tests.checks import assert_near
from tests.integrals.events import TRUTHS, ask, tail


@pytest.fixture
def one_sided(monkeypatch):
    """A proposal that sits on the likelier of two modes, and has no tail."""
    propose = integrate.propose

    def blind(*arguments):
        found, fitted, integrand = propose(*arguments)
        modes = dataclasses.replace(fitted.mixture.modes, rows=abs(fitted.mixture.modes.rows))
        mixture = dataclasses.replace(fitted.mixture, modes=modes, wide=jnp.ones(()))
        return found, dataclasses.replace(fitted, mixture=mixture), integrand

    monkeypatch.setattr(integrate, "propose", blind)


def test_a_mode_that_the_proposal_lacks_is_counted_by_the_walks(one_sided):
    study = Calibration.of(lambda seed: ask("two sides", seed), TRUTHS["two sides"], 20)
    row = study.row()
    assert abs(row["bias, in s.e."]) < 3.5 and row["warned"] == 0
    assert 0.5 < row["reported error"] / row["real error"] < 2
    runs = [ask("two sides", seed) for seed in range(8)]
    lower = [run.weights @ (run.samples[:, :4].sum(1) < 0) for run in runs]
    assert np.mean(lower) == pytest.approx(tail(5.2) / TRUTHS["two sides"], abs=0.04)


def test_the_draws_alone_would_lose_that_mode(one_sided, monkeypatch):
    rest_of = integrate.rest_of

    def without_walks(*arguments):
        rest = rest_of(*arguments)
        sums = dataclasses.replace(rest.sums, values=0 * rest.sums.values)
        return dataclasses.replace(rest, sums=sums)

    monkeypatch.setattr(integrate, "rest_of", without_walks)
    assert ask("two sides").value == pytest.approx(tail(5), rel=0.01)


def test_a_thin_band_gets_a_thin_proposal():
    estimate = rare.probability(0, rare.Model(lambda u: abs(u[0]), 2), below=1e-9)
    assert_near(estimate, 2e-9 * stats.norm.pdf(0))
    assert estimate.relative_error < 0.02


def test_a_tree_with_too_many_cut_sets_to_list():
    model, truth = trees.TREES["modules"]()
    estimate = rare.probability(0, model, above=0)
    assert_near(estimate, truth)
    assert estimate.relative_error < 0.1 and estimate.evaluations < 5e6


_STATES = np.array(list(itertools.product([False, True], repeat=5)))


def _down(b):
    return (b[0] & b[1] & b[2]) | (b[3] & ~b[2] & b[4])


@pytest.mark.parametrize("likely", [0.3, 0.7])
def test_cut_sets_with_a_likely_and_a_negated_part(likely):
    chances = np.array([1e-3, 2e-3, likely, 1e-4, 1e-2])
    masses = np.where(_STATES, chances, 1 - chances).prod(1) * _down(_STATES.T)
    model = rare.Model(lambda x: _down(x > 0), stats.bernoulli(chances))
    estimate = rare.probability(0, model, above=0)
    assert_near(estimate, masses.sum())
    details, masses = estimate.details, masses / masses.sum()
    np.testing.assert_allclose(details["part_shares"], masses @ _STATES, atol=0.02)
    shares = dict(zip(details["cut_sets"], details["cut_shares"], strict=True))
    for cut in ([0, 1, 2], [3, 4]):
        share = shares[tuple(f"x[{part}]" for part in cut)]
        assert share == pytest.approx(masses @ _STATES[:, cut].all(1), abs=0.02)
    assert ("x[0]", "x[1]") not in shares


_LOSS = rare.Model(
    lambda u, p: p[0] * u[1] + p[1] * jnp.maximum(u[0] - p[2], 0) + p[3] * (u[0] > p[2]),
    2,
    params=np.zeros(4),
)


@pytest.mark.parametrize(
    "params",
    [(0, 1, 7, 0), (0, 0, 6, -3), (1, 0, 5.5, 1e9)],
    ids=["a far call", "a rare loss", "a catastrophe beside noise"],
)
def test_a_loss_that_hardly_ever_happens(params):
    _, slope, level, jump = params
    estimate = rare.mean(0, _LOSS.with_params(np.array(params, float)))
    assert_near(estimate, slope * stats.norm.pdf(level) + (jump - slope * level) * tail(level))
    assert estimate.relative_error < 0.01 and estimate.evaluations < 1e6


def test_a_quantile_beyond_a_plateau_that_the_walks_cannot_leave():
    model = _LOSS.with_params(np.array([0, 1, 6, 0.0]))
    assert_near(rare.quantile(0, model, tail=tail(6.5)), 0.5)
    assert rare.quantile(0, model, tail=1e-8).interval() == (0, 0)


def test_a_shortfall_with_a_plateau_at_its_quantile_has_the_right_samples():
    estimate = rare.mean(0, _LOSS.with_params(np.array([0, 0, 6, 1.0])), tail=4 * tail(6))
    assert_near(estimate, 0.25)
    assert estimate.details["quantile"] == 0
    assert estimate.weights @ (estimate.samples[:, 0] > 6) == pytest.approx(0.25, abs=0.01)


def test_the_top_of_a_capped_score_and_a_hidden_top():
    capped = rare.Model(lambda u: jnp.minimum(u[0], 3.0), 2)
    assert rare.quantile(0, capped, tail=1e-4).interval() == (3, 3)
    hidden = rare.Model(lambda u: jnp.where(u[0] > 5, 40.0, u[1] - 4), 2)
    assert rare.quantile(0, hidden, tail=1e-9).interval() == (40, 40)
    assert_near(rare.mean(0, hidden, tail=1e-9), 40)


def test_an_infinite_loss_that_only_the_draws_meet():
    with pytest.warns(rare.UntrustedWarning, match="infinite_mean"):
        rare.mean(0, rare.Model(lambda u: jnp.where(u[0] > 6, jnp.inf, 0.0), 2))


def test_a_shortfall_has_the_right_samples():
    estimate = rare.mean(0, _LOSS.with_params(np.array([1, 0, 0, 0.0])), tail=tail(5))
    values = take(estimate.samples, np.s_[:, 1])
    assert values.min() == pytest.approx(5, abs=0.02)
    assert estimate.weights @ values == pytest.approx(stats.norm.pdf(5) / tail(5), abs=0.02)


def test_a_score_with_no_slope_leaves_the_search_incomplete_without_walks():
    with pytest.warns(rare.UntrustedWarning, match="search_incomplete"):
        assert ask("yes or no", max_evaluations=5000).status is Status.SEARCH_INCOMPLETE


def test_a_simulator_that_drifts_makes_the_methods_disagree():
    drift = [0.0]

    def simulator(u):
        """The first input that is out of range, a scout, spoils every later answer."""
        drift[0] = 0.5 if abs(u).max() > 7 else drift[0]
        return u[:, 0] - drift[0]

    model = rare.Model(rare.external(simulator, batched=True), 2)
    with pytest.warns(rare.UntrustedWarning, match="methods_disagree"):
        assert rare.probability(0, model, above=4.0, walks=2048).status is Status.METHODS_DISAGREE
