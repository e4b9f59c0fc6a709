import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.reporting import Calibration
from jaxrare.walks.goals.quantile import LOG_OFFSETS, quantile_error
from tests.checks import assert_near
from tests.scores import shaped


def ask(model, seed=0, **arguments):
    return rare.quantile(seed, model, walks=4096, method="splitting", **arguments)


@pytest.mark.parametrize("tail", [1e-9, 0.3])
def test_unbiased_with_honest_intervals(tail):
    row = Calibration.of(
        lambda seed: ask(shaped(), seed, tail=tail), stats.norm.isf(tail), 60
    ).row()
    assert abs(row["bias, in s.e."]) < 3.5
    assert row["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)
    assert 1 / 1.5 < row["reported error"] / row["real error"] < 1.5


@pytest.mark.parametrize("tail", [1e-6, [1e-3, 1e-6]])
def test_the_whole_estimate_can_be_returned_from_jit(tail):
    program = jax.jit(lambda seed: ask(shaped(), seed, tail=tail)).lower(0)
    assert program.out_info._outcome.status.shape == np.shape(tail)


def test_so_can_that_of_a_score_with_an_argmax():
    model = rare.Model(lambda u: u[u.argmax()], shaped().dimension)
    assert (
        jax.jit(lambda seed: ask(model, seed, tail=1e-6)).lower(0).out_info.question == "quantile"
    )
    assert shaped()._score.widest.fits_in_float32


def test_the_lower_tail_with_replicas():
    estimate = ask(shaped(), tail=1e-6, lower=True, replicas=4)
    assert_near(estimate, stats.norm.ppf(1e-6))
    low, high = estimate.interval()
    assert high - low == pytest.approx(4 * estimate.relative_error * -estimate.value, rel=0.3)
    assert low < estimate.value < high


@pytest.mark.parametrize("replicas", [1, 3])
def test_a_quantile_on_an_atom_is_that_atom(replicas):
    estimate = ask(shaped(floor=1), tail=1e-4, replicas=replicas)
    assert (estimate.value, estimate.interval()) == (3, (3, 3))


def test_a_top_plateau():
    assert ask(shaped(high=2), tail=1e-3, patience=10**5).value == 2
    with pytest.warns(rare.UntrustedWarning):
        unknown = ask(shaped(high=2), tail=1e-12, patience=10**5)
    assert (unknown.value, unknown.interval()) == (2, (2, np.inf))


@pytest.mark.parametrize("tail", [0, 1, -0.1, np.nan, "0.1"])
def test_bad_tails(tail):
    with pytest.raises(ValueError, match="tail must be"):
        ask(shaped(), tail=tail)


@pytest.mark.parametrize("error", [0.0, 1e-6, 9e-5, 1e-3, 0.5])
def test_the_error_of_an_exponential_quantile_is_that_of_the_log_of_its_tail(error):
    quantiles = -LOG_OFFSETS.astype(np.float32)
    assert quantile_error(quantiles, np.float32(error)) == pytest.approx(error, rel=1e-5)
