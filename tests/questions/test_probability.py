import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration import reliability
from experiments.reporting import Calibration
from tests.checks import assert_near, deviation
from tests.scores import shaped

tail = stats.norm.sf
WALKS = 4096


def ask(model, seed=0, **arguments):
    return rare.probability(seed, model, walks=WALKS, method="splitting", **arguments)


def untrusted(model, **arguments):
    with pytest.warns(rare.UntrustedWarning):
        return ask(model, **arguments)


@pytest.mark.parametrize(
    ("model", "limit", "truth"),
    [
        (shaped(), {"above": 6}, tail(6)),
        (shaped(floor=1), {"above": 4.5}, tail(5)),
        (shaped(low=2), {"above": 5}, tail(5)),
        (shaped(low=3), {"above": 4}, tail(4)),
        (shaped(band=3), {"above": -1e-3}, tail(2.999) - tail(3.001)),
    ],
    ids=["plain", "floor", "atom", "deep atom", "thin band"],
)
def test_unbiased_with_honest_intervals(model, limit, truth):
    row = Calibration.of(lambda seed: ask(model, seed, **limit), truth, 40).row()
    assert abs(row["bias, in s.e."]) < 3.5
    assert row["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 40)
    assert 1 / 1.5 < row["reported error"] / row["real error"] < 1.5
    assert row["warned"] <= 2


@pytest.mark.parametrize(
    ("model", "limit", "truth"),
    [
        (shaped(floor=1), {"at_least": 3}, tail(3)),
        (shaped(floor=1), {"above": 3}, tail(4)),
        (shaped(floor=1), {"at_most": -4}, tail(3)),
        (shaped(floor=1), {"below": -4}, tail(4)),
        (shaped(floor=1), {"at_least": 0}, 0.5),
        (shaped(floor=1), {"above": 0}, tail(1)),
        (shaped(floor=1), {"below": 0}, 0.5),
        (shaped(high=0.1), {"at_least": 0.1}, tail(0.1)),
        (shaped(low=4), {"above": 5}, tail(5)),
        (shaped(), {"above": 15}, tail(15)),
        (shaped(cut=4, beyond=np.inf), {"at_least": np.inf}, tail(4)),
        (shaped(hole=2), {"above": 4}, tail(4)),
        (shaped(hole=2), {"above": -np.inf}, tail(2)),
    ],
)
def test_thresholds_atoms_and_infinities(model, limit, truth):
    assert_near(rare.probability(0, model, **limit), truth)


def test_a_certain_event_is_exactly_one():
    estimate = ask(shaped(low=1), at_least=1)
    assert (estimate.value, estimate.relative_error) == (1, 0)
    assert estimate.interval() == pytest.approx((0.025 ** (1 / WALKS), 1))


def test_a_threshold_within_rounding_of_much_probability_is_resolved_or_reported():
    almost = np.nextafter(np.float32(3), np.float32(0))
    model = shaped(high=almost, cut=3.5, beyond=3)
    assert_near(ask(model, at_least=3), tail(3.5))
    traced = jax.jit(
        lambda key: rare.probability(key, model, at_least=3, walks=WALKS, method="splitting")
    )
    assert traced(jax.random.key(0)).status == rare.Status.COARSE_SCORE


@pytest.mark.parametrize(
    ("model", "plateau"), [(shaped(low=1, high=1), 1), (shaped(high=3), tail(3))]
)
def test_an_event_above_a_plateau_ends_with_a_bound(model, plateau):
    estimate = untrusted(model, above=5, patience=10**6)
    assert estimate.status == rare.Status.NOT_REACHED
    assert estimate.value == estimate.interval()[0] == 0
    # Sixteen draws count as one trial. The bound adds two errors of the plateau's own estimate.
    exact = plateau * -np.log(0.025) / (10**6 / 16)
    assert abs(np.log(estimate.interval()[1] / exact) - 2 * 0.08) < 4 * 0.08


def test_an_event_above_a_peak_ends_with_a_bound():
    estimate = untrusted(shaped(band=1), above=5, patience=10**6)
    assert estimate.status == rare.Status.NOT_REACHED
    assert estimate.value == estimate.interval()[0] == 0 < estimate.interval()[1] < 1e-9


def test_bounds_hold_the_truth():
    unseen = untrusted(shaped(low=5), above=5.1, patience=10**5)
    too_deep = untrusted(shaped(), above=9, max_depth=15)
    assert (unseen.status, too_deep.status) == (rare.Status.NOT_REACHED, rare.Status.TOO_DEEP)
    assert unseen.interval()[1] > tail(5.1) and tail(9) < too_deep.interval()[1] < 1e-6


def test_curve_and_samples():
    estimate = ask(shaped(low=1), above=5)
    curve = estimate.curve
    assert (curve.levels[0], curve.levels[-1]) == (1, 5)
    assert curve.log_at_or_beyond[0] == 0
    assert curve.probabilities[-1] == pytest.approx(estimate.value)
    assert (
        abs(curve.log_beyond - np.log(tail(curve.levels))) < 4.5 * curve.relative_error + 0.03
    ).all()
    scores = estimate.samples.sum(1) / 2
    assert (scores > 5 - 1e-5).all() and estimate.weights.sum() == pytest.approx(1)
    assert estimate.weights @ scores == pytest.approx(stats.norm.pdf(5) / tail(5), abs=0.04)
    levels, kept = estimate.details["levels"], estimate.details["level_samples"]
    assert (np.maximum(kept.sum(2) / 2, 1) > levels[:, None] - 1e-5).all()
    assert np.isfinite(levels).all()


def test_the_curve_has_the_atoms_that_one_round_passes():
    curve = ask(shaped(floor=1), at_least=3).curve
    assert {-2, -1, 0, 1, 2} <= set(curve.levels)
    errors = curve.log_at_or_beyond - np.log(tail(curve.levels))
    assert (abs(errors) < 4.5 * curve.relative_error + 0.03).all()


@pytest.mark.parametrize("replicas", [1, 3])
def test_the_curve_of_a_lower_tail_and_of_replicas(replicas):
    curve = ask(shaped(floor=1), below=-3, replicas=replicas).curve
    assert (np.diff(curve.levels) < 0).all() and curve.levels[-1] == -3
    whole = curve.levels == curve.levels.round()
    errors = curve.log_beyond - np.log(tail(-np.ceil(curve.levels)))
    assert whole.sum() >= 3 and (abs(errors) < 4.5 * curve.relative_error + 0.03).all()


def test_a_nan_deep_in_the_run_shows_its_input():
    with pytest.raises(rare.NanScoreError, match="NaN at the input") as caught:
        ask(shaped(cut=5.5, beyond=np.nan), above=6)
    assert isinstance(caught.value, ValueError) and caught.value.input.sum() / 2 > 5.5


@pytest.mark.parametrize(("meaning", "truth"), [("safe", tail(3) - tail(3.2)), ("failed", tail(3))])
def test_nan_can_mean_safe_or_failed(meaning, truth):
    model = rare.Model(lambda u: jnp.where(u[0] > 3.2, jnp.nan, -u[0]), 1, nan=meaning)
    assert_near(ask(model, below=-3), truth)


def test_integer_and_boolean_scores_of_named_inputs():
    inputs = {"hits": stats.poisson(3), "bonus": 2}
    total = ask(rare.Model(lambda x: x["hits"] + x["bonus"], inputs), at_least=22)
    assert_near(total, stats.poisson.sf(19, 3))
    assert total.samples["hits"].dtype == np.int32 and (total.samples["hits"] >= 20).all()
    assert total.details["level_samples"].keys() == inputs.keys()
    assert_near(ask(rare.Model(lambda u: u[0] > 3, 1), at_least=True), tail(3))


def test_a_thousand_inputs():
    assert_near(ask(rare.Model(lambda u: u.sum() / 1000**0.5, 1000), above=3.5), tail(3.5))


def test_twenty_walks_are_unbiased_and_warn():
    study = Calibration.of(
        lambda seed: rare.probability(seed, shaped(), above=2, walks=20), tail(2), 100
    )
    assert deviation(study.ratios, 1) < 4
    assert {run.status for run in study.estimates} == {rare.Status.FEW_ANCESTORS}


def test_given_levels_and_plain_monte_carlo():
    assert_near(ask(shaped(floor=1), above=3, levels=[0, 1, 2]), tail(4))
    plain = ask(shaped(), above=1, levels=())
    assert_near(plain, tail(1))
    assert plain.evaluations == WALKS
    assert plain.relative_error**2 == pytest.approx((1 / plain.value - 1) / WALKS, rel=1e-2)
    missed = untrusted(shaped(), above=6, levels=())
    assert missed.status == rare.Status.EXTINCT
    assert missed.interval() == pytest.approx((0, -np.log(0.025) / WALKS))


@dataclasses.dataclass(frozen=True)
class Frozen(rare.samplers.Sampler):
    def move(self, key, target, draws, tuning):
        return target.offer(draws, draws.states, where=False), tuning


def test_chains_that_do_not_move_are_reported():
    assert untrusted(shaped(), above=2.5, sampler=Frozen()).status == rare.Status.STALLED


def test_a_nearly_missed_mode_is_reported():
    score, inputs, truth = reliability.PROBLEMS["RP110"]
    model = rare.Model(score, inputs)
    runs = Calibration.of(lambda seed: ask(model, seed, below=0), truth, 60).estimates
    assert sum(run.status == rare.Status.TAIL_JUMP for run in runs) >= 15
    misses = sum(run.ok and not run.interval()[0] < truth < run.interval()[1] for run in runs)
    assert misses <= stats.binom.ppf(0.999, 60, 0.05)


def test_a_resumed_run_keeps_the_size_that_its_first_budget_chose(tmp_path):
    run = {"above": 12, "method": "splitting", "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(rare.UntrustedWarning, match="evaluation_limit"):
        rare.probability(0, shaped(), **run, max_evaluations=50 * WALKS)
    assert rare.probability(0, shaped(), **run).value == ask(shaped(), above=12).value


def test_float64():
    with jax.enable_x64(True):
        estimate = ask(rare.Model(lambda u: 1 + 1e-9 * u[0], 1), above=1 + 5e-9)
    assert_near(estimate, tail(5))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "exactly one.*none"),
        ({"above": 1, "below": 2}, "above and below"),
        ({"above": np.nan}, "NaN"),
        ({"above": "1"}, "single number"),
        ({"above": 1, "walks": 1}, "walks must be.*at least 2"),
        ({"above": 1, "walks": 10, "batch": 10}, "batch must be less"),
        ({"above": 1, "ties": "none"}, "ties must be"),
        ({"above": 1, "levels": [2, 1]}, "towards the threshold"),
        ({"above": 1, "sampler": "gibbs"}, "Sampler subclass"),
        ({"above": 1, "sampler": rare.samplers.InverseTail()}, "one input"),
        ({"above": 1, "wakls": 5}, "wakls"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rare.probability(0, shaped(), **arguments)
