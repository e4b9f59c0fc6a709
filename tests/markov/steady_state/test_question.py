import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments.bisewski_cycles import efficiency
from experiments.calibration import chains, coordinates
from jaxrare import Status
from jaxrare.plot import paths as plots
from tests.checks import assert_near
from tests.markov.gaussian_chain import quick_compilation

UP = 1 / 3


def queue(length, up=UP, **options):
    return rare.steady_state_probability(
        0, chains.queue(up), jnp.asarray, at_least=length, **options
    )


def plane(rates, at_least, **options):
    chain = chains.ornstein_uhlenbeck(rates)
    return rare.steady_state_probability(0, chain, chains.first, at_least=at_least, **options)


def test_an_integer_queue_matches_its_closed_form(tmp_path):
    # At 2%, leaving out the entrance, or killing paths under the level, would be far outside.
    queue(12, relative_error=0.02).save(tmp_path / "queue")
    estimate = rare.Estimate.load(tmp_path / "queue")
    assert_near(estimate, chains.queue_tail(UP, 12))
    assert estimate.relative_error <= 0.02
    details = estimate.details
    assert details["recurrency_level"] == 0
    assert abs(details["cycle_rate"] * 6 - 1) < 4 * details["cycle_rate_error"]
    assert details["useful_share"] > 0.8
    assert len(plots.stage_probabilities(estimate).lines[0].get_xdata()) == len(details["levels"])


def test_an_event_that_is_not_rare():
    assert_near(queue(1), chains.queue_tail(UP, 1))


def test_the_error_bar_matches_the_spread_of_replicas():
    estimate = queue(8, replicas=48, relative_error=0.02)
    ratios, one = estimate.details["replicas"] / chains.queue_tail(UP, 8), estimate.details
    assert_near(estimate, chains.queue_tail(UP, 8))
    assert 0.6 < ratios.std() / np.hypot(one["time_error"], one["cycle_rate_error"]) < 1.5


def test_ornstein_uhlenbeck_at_one_in_ten_million():
    # With no rotation, the first component is the paper's 1-d process.
    row = efficiency.table_row(chains.rotation(0.0), 1e-7, replicas=1)
    assert row["status"] == Status.OK
    assert abs(row["estimate / truth"] - 1) < 4 * row["error"]
    assert row["efficiency"] > 1500
    assert chains.monte_carlo_cost(np.eye(1), 1e-7) == pytest.approx(1.401e8, rel=0.01)


def test_the_diagnostics_warn_under_fast_rotation():
    rates = chains.rotation(3.0)
    with pytest.warns(rare.UntrustedWarning, match="poor_coordinate"):
        estimate = plane(rates, chains.threshold(rates, 1e-6), learn=False)
    assert estimate.details["origin_shift"] > 0.7
    everywhere, highest = plots.origins(estimate).lines[1].get_data()
    assert np.ptp(highest) > 1.25 * np.ptp(everywhere)


@pytest.mark.parametrize(
    ("question", "status"),
    [
        (lambda: queue(10**6, up=1.0, max_steps=4000), Status.NO_RETURN),
        (lambda: queue(0, max_steps=4000), Status.NO_RETURN),
        (lambda: queue(1000, up=0.5, max_steps=4000), Status.NOT_STATIONARY),
        (lambda: queue(1000), Status.PILOT_DIED),
        (lambda: queue(40, up=0.4, max_steps=512, burn_in=100), Status.PATH_CUT_OFF),
        (lambda: queue(12, max_evaluations=100_000), Status.EVALUATION_LIMIT),
    ],
)
def test_trouble_gets_a_status(question, status):
    with pytest.warns(rare.UntrustedWarning):
        estimate = question()
    assert (estimate.status, estimate.interval()) == (status, (0, 1))


def test_a_run_resumes_within_its_budget(tmp_path):
    whole = queue(12)
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        part = queue(12, max_evaluations=whole.evaluations - 200_000, checkpoint=tmp_path / "run")
    assert whole.details["pilot_evaluations"] < part.evaluations <= whole.evaluations - 200_000
    assert queue(12, checkpoint=tmp_path / "run").value == whole.value


@pytest.mark.parametrize("devices", [2, 4])
def test_devices(devices):
    queue(5)
    with quick_compilation():
        estimate = queue(5, devices=devices)
    assert_near(estimate, chains.queue_tail(UP, 5))
    assert len(set(estimate.details["replicas"])) == devices


def test_divergence_and_bad_arguments_are_errors():
    with pytest.raises(rare.NanScoreError):
        plane(-300 * np.eye(2), 3.0)
    with pytest.raises(ValueError, match="below at_least"):
        queue(5, recurrency_level=5)
    with pytest.raises(ValueError, match="at_least must"):
        queue(np.nan)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(queue)(5)


def test_overshooting_the_levels_is_no_fault_of_the_coordinate():
    ideal, poor = coordinates.row(0.8, 0.0, 4), coordinates.row(0.9, 3.0, 4)
    assert ideal["ok"] >= 3 and ideal["real error"] < 0.2 and poor["ok"] <= 1
