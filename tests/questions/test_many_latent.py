"""Evidences that are cooled by Hamiltonian moves."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxrare as rare
from experiments.calibration import latent_models, one_way
from jaxrare.integrals import integrate
from tests.checks import assert_near, deviation

# All models have as many inputs and walks, so that they share most programs.
INPUTS, WALKS = 70, 512
LOG_Z, POSTERIOR = INPUTS * stats.norm.logpdf(1, 0, 1.25**0.5), stats.norm(0.8, 0.2**0.5)
BELL = rare.Model(lambda u: norm.logpdf(1.0, u, 0.5).sum(), INPUTS)


def assert_log_near(fit, truth, most):
    assert fit.ok and abs(fit.log_value - truth) < 4 * fit.relative_error < 4 * most


def test_a_hierarchy_and_its_posterior():
    rows = one_way.group_data(INPUTS - 3)
    between, _, logs = one_way.group_masses(rows)
    fit = rare.evidence(0, rare.from_numpyro(latent_models.groups, rows), walks=WALKS)
    assert_log_near(fit, special.logsumexp(logs), 0.05)
    masses = special.softmax(logs)
    mean = np.sum(masses * between)
    spread = np.sqrt(np.sum(masses * (between - mean) ** 2))
    exported = (fit.to_arviz().posterior["between"].values.ravel() - mean) / spread
    own = (fit.samples["between"] - mean) / spread
    for power, truth in [(1, 0), (2, 1)]:
        error = np.linalg.norm(fit.weights * (own**power - truth))
        assert abs(fit.weights @ own**power - truth) < 4 * error < 0.8
        assert deviation(exported**power, fit.weights @ own**power) < 4


def test_the_information():
    fit = rare.evidence(0, BELL, walks=WALKS)
    assert_log_near(fit, LOG_Z, 0.01)
    truth = INPUTS * (0.2 + 0.8**2 - 1 - math.log(0.2)) / 2
    error = np.std(stats.norm.logpdf(1, fit.resample(0), 0.5).sum(1)) / fit.effective_size**0.5
    assert abs(fit.details["information"] - truth) < 4 * error


def test_a_spike_that_cooling_steps_over():
    model, truth = latent_models.two_peaks(INPUTS, 0.02, 0.0)
    assert_log_near(rare.evidence(0, model, walks=WALKS), truth, 0.02)


def test_a_run_that_is_cut_short_says_so_and_resumes(tmp_path):
    options = {"walks": WALKS, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(rare.UntrustedWarning, match=r"off by \d+.* Try max_seconds=60\."):
        short = rare.evidence(0, BELL, max_seconds=1e-3, **options)
    assert short.details["method"] == "cooling"
    assert abs(short.log_value - LOG_Z) < 2 * short.relative_error
    assert rare.evidence(0, BELL, **options).log_value == pytest.approx(
        rare.evidence(0, BELL, walks=WALKS).log_value, abs=1e-4
    )


def test_nested_walks_that_are_cut_short_allow_for_the_climb_that_is_left():
    with pytest.warns(rare.UntrustedWarning, match="Try max_evaluations=200_000"):
        short = rare.evidence(0, BELL, walks=WALKS, method="splitting", max_evaluations=20_000)
    assert 10 < LOG_Z - short.log_value < 2 * short.relative_error < math.inf


@pytest.mark.filterwarnings("ignore::jaxrare.UntrustedWarning")
def test_a_floor_that_holds_all_first_draws_is_left_to_nested_walks():
    model = rare.Model(lambda u: jnp.where(u[0] > 4, -(u[1] ** 2), -1e4), INPUTS)
    fit = rare.evidence(0, model, walks=WALKS, max_evaluations=300_000)
    assert fit.evaluations > 100_000 and not (fit.ok and fit.log_value < -100)


def test_two_devices():
    assert_log_near(rare.evidence(0, BELL, walks=2 * WALKS, devices=2), LOG_Z, 0.01)


def test_an_event_given_data():
    first = BELL.with_score(lambda u: u[0])
    after = rare.probability(0, first, below=-1.5, given=BELL, walks=WALKS)
    assert_near(after, POSTERIOR.cdf(-1.5))
    assert after.relative_error < 0.1 and after.samples[:, 0].max() < -1.5


def test_the_error_allows_for_a_tail_that_chains_and_draws_both_lack(monkeypatch):
    """The chains of a local level seldom reach a large drift, so its evidence is often low."""
    model, truth = latent_models.local_level(INPUTS - 2)
    rests, rest_of = [], integrate.rest_of
    monkeypatch.setattr(integrate, "rest_of", lambda *a: rests.append(rest_of(*a)) or rests[-1])
    fit = rare.evidence(0, model, walks=WALKS)
    sums = rests[-1].sums
    share = sums.values[0] * np.exp(sums.log_unit - fit.log_value)
    assert sums.error(sums.only(0))[0] > 0.49 * sums.values[0] and share > 0.003
    assert_log_near(fit, truth, 0.2)
