import functools

import anesthetic
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from scipy import special, stats

import jaxrare as rare
from experiments.calibration.posteriors import POSTERIORS
from experiments.calibration.regressions import Regression
from experiments.reporting import Calibration
from tests.checks import assert_near

USUAL = dict(
    width=0.1, across=0.1, weight=1.0, shift=0.0, edge=-np.inf, outside=-np.inf, top=np.inf
)


def _log_likelihood(u, p):
    turned = jnp.array([u[0] + u[1], u[0] - u[1]]) / 2**0.5
    peak = densities.norm.logpdf(turned, 0, jnp.array([p["width"], p["across"]])).sum()
    return jnp.where(
        u[0] > p["edge"], p["shift"] + jnp.minimum(p["weight"] * peak, p["top"]), p["outside"]
    )


_MODEL = rare.Model(_log_likelihood, 2, params=USUAL)


def ask(seed=0, method="splitting", **changes):
    model = _MODEL.with_params(USUAL | changes)
    return rare.evidence(seed, model, walks=1024, patience=10**5, method=method)


def gaussian(*widths):
    return np.prod(stats.norm.pdf(0, 0, np.hypot(1, widths)))


# With the log-likelihood capped at 0, the flat top has squared radius below this.
_TOP = 0.02 * np.log(1 / (0.02 * np.pi))
CASES = {
    "gaussian": ({}, gaussian(0.1, 0.1)),
    "narrow and correlated": ({"across": 1e-4}, gaussian(0.1, 1e-4)),
    "zero on half": ({"edge": 0.0}, gaussian(0.1, 0.1) / 2),
    "flat top": ({"top": 0.0}, -np.expm1(-_TOP / 2) + np.exp(-_TOP / 2) / 101),
}


@pytest.mark.parametrize("case", CASES)
def test_unbiased_with_honest_intervals(case):
    changes, truth = CASES[case]
    row = Calibration.of(lambda seed: ask(seed, **changes), truth, 24).row()
    assert abs(row["bias, in s.e."]) < 3.5 and row["warned"] <= 1
    assert row["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 24)
    assert 1 / 1.5 < row["reported error"] / row["real error"] < 1.5


@pytest.mark.parametrize("case", CASES)
def test_anesthetic_reads_the_export(case):
    estimate = ask(**CASES[case][0])
    details = estimate.details
    run = anesthetic.NestedSamples(
        estimate.samples, logL=details["death"], logL_birth=details["birth"]
    )
    assert len(run) == len(estimate.weights)
    assert abs(run.logZ() - np.log(CASES[case][1])) < 4 * run.logZ(100).std()
    assert run.D_KL() == pytest.approx(details["information"], abs=0.25)


def test_the_posterior_and_its_information():
    estimate, variance = ask(), 0.01 / 1.01
    second = estimate.weights @ estimate.samples**2
    assert (abs(second / variance - 1) < 4 * np.sqrt(2 * 2 / estimate.effective_size)).all()
    information = variance - 1 - np.log(variance)
    assert estimate.details["information"] == pytest.approx(
        information, abs=4 * estimate.relative_error
    )


def test_thinned_dead_points_keep_their_evidence(monkeypatch):
    monkeypatch.setattr("jaxrare.questions.evidence.MOST_DEAD_POINTS", 4096)
    estimate = ask()
    details = estimate.details
    assert 1024 < len(estimate.weights) <= 4096
    run = anesthetic.NestedSamples(
        estimate.samples, logL=details["death"], logL_birth=details["birth"]
    )
    assert abs(run.logZ() - np.log(gaussian(0.1, 0.1))) < 4 * run.logZ(100).std()


def test_everything_stays_in_logs():
    estimate = ask(shift=-5000.0)
    assert abs(estimate.log_value + 5000 - np.log(gaussian(0.1, 0.1))) < 4 * estimate.relative_error
    assert estimate.log_interval()[0] < estimate.log_value < estimate.log_interval()[1]


def test_constant_mostly_zero_and_nan_likelihoods():
    # A constant cannot be told from a floor that hides a narrow peak.
    with pytest.warns(rare.UntrustedWarning, match="flat_score"):
        assert ask(weight=0.0, shift=-3.0).log_value == pytest.approx(-3)
    with pytest.warns(rare.UntrustedWarning, match="flat_score"):
        ask(edge=6.0, outside=-1e4)
    assert_near(ask(weight=0.0, edge=3.0), stats.norm.sf(3))
    with pytest.warns(rare.UntrustedWarning):
        assert ask(edge=np.inf).status == rare.Status.NOT_REACHED
    with pytest.raises(rare.NanScoreError):
        ask(edge=-2.0, outside=np.nan)


@functools.cache
def finished(case, seed):
    return ask(seed, "auto", **CASES[case][0])


@pytest.mark.parametrize("case", CASES)
def test_draws_finish_it(case):
    study = Calibration.of(lambda seed: finished(case, seed), CASES[case][1], 8)
    row = study.row()
    assert abs(row["bias, in s.e."]) < 4 and row["real error"] < 0.01 and row["warned"] == 0
    assert study.cost()["ok and missed"] <= 2


def test_the_draws_are_a_posterior_sample():
    estimate, variance = ask(method="auto"), 0.01 / 1.01
    weights, even = estimate.details["draw_weights"], estimate.resample(0, 200)
    second = weights @ estimate.details["draws"] ** 2
    assert (abs(second / variance - 1) < 4 * np.sqrt(2 * weights @ weights)).all()
    assert even.shape == (200, 2) and (abs((even**2).mean(0) / variance - 1) < 4 * 0.12).all()
    dead = np.isfinite(estimate.details["death"])
    deaths = np.array([_log_likelihood(u, USUAL) for u in estimate.samples[dead][::500]])
    np.testing.assert_allclose(deaths, estimate.details["death"][dead][::500], 1e-4, 1e-4)
    assert (abs(estimate.weights @ estimate.samples**2 - second) < 0.2 * variance).all()


@pytest.mark.parametrize("method", ["splitting", "auto"])
@pytest.mark.parametrize("shift", [-1e9, -1e14, 1e7])
def test_a_likelihood_with_too_few_digits(method, shift):
    if shift == -1e14:
        with pytest.warns(rare.UntrustedWarning, match="coarse_likelihood.*Subtract a constant"):
            ask(method=method, shift=1e3 * shift)
    else:
        estimate, plain = ask(method=method, shift=shift), ask(method=method)
        error = np.hypot(estimate.relative_error, plain.relative_error)
        assert estimate.ok and abs(estimate.log_value - shift - plain.log_value) < 4 * error


@pytest.mark.brief
def test_a_narrow_second_mode_on_a_budget():
    model, truth = POSTERIORS["narrow second mode, 5 inputs"]
    estimate = rare.evidence(0, model, max_evaluations=200_000)
    assert_near(estimate, truth)
    assert estimate.relative_error < 0.02 and 190_000 < estimate.evaluations <= 200_000
    assert estimate.details["mode_shares"] == pytest.approx([0.5, 0.5], abs=0.04)
    assert sorted(estimate.details["modes"].mean(1)) == pytest.approx([-4, 4], abs=0.5)


def test_a_narrow_second_mode_that_one_draw_in_ten_thousand_slopes_to():
    model, truth = POSTERIORS["narrow second mode, 10 inputs"]
    for seed in range(3):
        assert_near(rare.evidence(seed, model), truth)


def test_peaks_on_the_seam_of_six_angles():
    model = rare.Model(lambda x: 30 * (jnp.cos(x) - 1).sum(), stats.uniform(np.zeros(6), 2 * np.pi))
    estimate = rare.evidence(0, model, walks=4096)
    assert_near(estimate, special.i0e(30) ** 6)
    assert estimate.relative_error < 0.02


def test_skewed_modes():
    model, truth = POSTERIORS["LogGamma, 6 inputs"]
    estimate = rare.evidence(0, model, walks=4096)
    assert_near(estimate, truth)
    assert estimate.relative_error < 0.02
    assert estimate.details["mode_shares"][:4] == pytest.approx([0.25] * 4, abs=0.04)


@pytest.mark.filterwarnings("ignore::jaxrare.UntrustedWarning")
def test_draws_recover_from_walks_that_stick_behind_a_floor():
    """Few families last in so thin a wedge, which the status may say. Draws are good to 1%."""
    model, truth = POSTERIORS["6 in order"]
    estimate = rare.evidence(0, model, walks=4096)
    assert estimate.details["method"] == "importance" and abs(estimate.value / truth - 1) < 4 * 0.01


def test_a_control_variate_takes_out_most_of_the_error():
    """The reported error takes no credit for it, so plain draws would give a mean square of 1."""
    runs = [finished("gaussian", seed) for seed in range(16)]
    pulls = [(run.value / gaussian(0.1, 0.1) - 1) / run.relative_error for run in runs]
    assert np.mean(np.square(pulls)) < stats.chi2.ppf(0.005, 16) / 16


@pytest.mark.filterwarnings("ignore:A derivative is noisy")
def test_a_gradient_is_as_fine_as_all_of_the_draws():
    """The score's slope in its width has a deviation of 14, so 512 samples would give 0.6."""
    slope = jax.grad(lambda width: ask(method="auto", width=width).log_value)(0.1)
    draws = ask(method="auto").evaluations / 4
    assert abs(slope + 0.1 / 1.01) < 4 * 14 / draws**0.5 < 0.3


def test_a_faint_twin_of_a_thin_ridge_is_found():
    model, truth = POSTERIORS["sinusoid"]
    estimate = rare.evidence(0, model)
    assert_near(estimate, truth)
    # The prior cuts the peak at a phase of zero, and 0.7% of it lies just below a full turn.
    twin = estimate.details["draws"][:, 2] > 6
    assert estimate.details["draw_weights"][twin].sum() == pytest.approx(0.007, abs=0.003)


@pytest.mark.brief
def test_the_first_proposal_lies_on_the_bulk_of_a_regression():
    """The noise has its peak far below its bulk. A law on the peak would be rough."""
    fit = rare.evidence(0, Regression("linear", 30, rows=100).model, max_evaluations=600_000)
    assert_near(fit, 1.0)
    assert fit.relative_error < 0.004


def test_walks_that_left_a_dear_floor_keep_their_families():
    def score(x):
        return jnp.where((jnp.diff(x) > 0).all(), densities.norm.logpdf(x, 0.5, 0.05).sum(), -1e30)

    model = rare.Model(score, stats.uniform(np.zeros(7)))
    assert_near(rare.evidence(0, model, method="splitting", walks=4096), 1 / 5040)
