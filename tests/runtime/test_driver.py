import contextlib
import functools
import io
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.primitives.counter import Counter
from jaxrare.runtime import driver, progress
from tests import beam, toy
from tests.checks import assert_near, deviation


def test_replicas_are_independent_and_averaged():
    result = toy.run(replicas=40)
    assert len(set(result.runs.mantissa)) == 40
    assert result.pooled.mantissa == pytest.approx(result.runs.mantissa.mean())
    assert result.pooled.evaluations.exact() == 40 * (5 + 20 * 8)
    assert len(result.details["steps"]) == driver.MOST_DETAILS


def test_traced_replicas_equal_those_of_the_host():
    traced = jax.jit(lambda key: toy.ask(key, replicas=3))(jax.random.key(0))
    assert traced.value == pytest.approx(toy.ask(replicas=3).value, rel=1e-5)


def test_a_tracer_in_the_closure_of_a_step_is_found():
    def scaled(factor):
        return toy.ask(shape=lambda x: factor * x).log_value

    logs = jax.vmap(scaled)(jnp.array([1.0, 2.0]))
    assert logs[1] - logs[0] == pytest.approx(np.log(2), rel=1e-4)


def test_stopping_at_a_relative_error_keeps_the_coverage():
    runs, target = 60, 0.08
    # A size of its own, since the shared one is compiled without the optimiser.
    ask = functools.partial(beam.failure, method="splitting", walks=2000)
    estimates = [ask(seed, relative_error=target) for seed in range(runs)]
    assert all(estimate.relative_error <= target for estimate in estimates)
    assert np.median([e.evaluations for e in estimates]) > 1.5 * ask().evaluations
    low, high = np.transpose([estimate.interval() for estimate in estimates])
    covered = np.mean((low <= beam.TRUTH) & (high >= beam.TRUTH))
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)
    assert deviation([estimate.value for estimate in estimates], beam.TRUTH) < 3.5


def test_it_stops_at_the_first_replica_that_is_accurate_enough():
    replicas = len(toy.run(relative_error=0.02).runs.status)
    assert toy.ask(replicas=replicas).relative_error <= 0.02
    assert toy.ask(replicas=replicas - 1).relative_error > 0.02


def test_an_accuracy_out_of_reach_says_so(monkeypatch):
    monkeypatch.setattr(driver, "MOST_REPLICAS", 5)
    result = toy.run(relative_error=1e-6)
    assert (result.pooled.status, len(result.runs.status)) == (rare.Status.ACCURACY_NOT_REACHED, 5)
    overflowing = toy.run(relative_error=0.1, shape=lambda x: 1e30 * x)
    assert overflowing.pooled.status == rare.Status.ACCURACY_NOT_REACHED
    assert len(overflowing.runs.status) == 1


@pytest.mark.parametrize("devices", [None, 4])
def test_max_evaluations_is_used_up_and_never_exceeded(devices):
    for limit in [20, 27, 164, 165, 166, 170, 500, 660, 661, 1500]:
        estimate = toy.ask(max_evaluations=limit, relative_error=1e-3, devices=devices)
        assert limit - 8 * (devices or 1) < estimate.evaluations <= limit
        assert estimate.status is rare.Status.EVALUATION_LIMIT


def test_a_budget_that_just_suffices_is_ok():
    assert toy.ask(max_evaluations=165).ok


def test_an_unfinished_replica_is_charged_but_not_averaged():
    cut = toy.ask(replicas=3, max_evaluations=2 * 165 + 50)
    assert cut.value == pytest.approx(toy.ask(replicas=2).value)
    assert cut.evaluations > 2 * 165


def test_max_evaluations_holds_under_jit():
    assert 350 < jax.jit(lambda: toy.ask(replicas=3, max_evaluations=400))().evaluations <= 400
    with pytest.raises(ValueError, match="first draws alone take 15"):
        jax.jit(lambda: toy.ask(replicas=3, max_evaluations=14))()


@pytest.mark.parametrize("limit", [2048, 3000, 10_000, 20_000])
def test_a_probability_cut_short_gives_a_bound(limit):
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        estimate = beam.failure(max_evaluations=limit)
    low, high = estimate.interval()
    assert estimate.evaluations <= limit
    assert low == 0 and beam.TRUTH < high <= 1


@pytest.mark.parametrize("endless", [{"steps": 2**30}, {"replicas": 10**6}])
def test_max_seconds_ends_a_run(endless):
    toy.ask()
    began = time.monotonic()
    estimate = toy.ask(max_seconds=0.3, **endless)
    assert 0.3 <= time.monotonic() - began < 10
    assert estimate.status is rare.Status.TIME_LIMIT
    assert abs(estimate.value - 1) < 0.5


def test_a_run_that_ends_in_time_is_ok():
    assert_near(toy.ask(max_seconds=600), 1)


@pytest.mark.parametrize("devices", [None, 4])
def test_evaluations_count_past_2_to_the_31(devices):
    cost, copies = 2**31 - 1, 3 * (devices or 1)
    options = {"cost": cost, "replicas": 3, "devices": devices}
    assert toy.ask(**options).evaluations == copies * (5 + 20 * cost)
    assert jax.jit(lambda: toy.ask(**options))().evaluations == copies * (5 + 20 * cost)
    assert 10**11 - 4 * cost < toy.ask(**options, max_evaluations=10**11).evaluations <= 10**11


def test_counters_sum_exactly_on_the_device():
    counts = np.random.default_rng(0).integers(2**44, size=2**15)
    assert Counter.of(counts).total().exact() == counts.sum()


@pytest.mark.parametrize("name", ["relative_error", "max_seconds", "checkpoint"])
def test_controls_of_the_host_are_refused_under_jit(name, tmp_path):
    value = tmp_path / "run" if name == "checkpoint" else 0.1
    with pytest.raises(ValueError, match=f"{name} acts between"):
        jax.jit(lambda: toy.ask(**{name: value}))()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("relative_error", 0),
        ("relative_error", np.nan),
        ("replicas", 1.5),
        ("replicas", True),
        ("max_evaluations", 4),
        ("max_evaluations", np.nan),
        ("max_seconds", "1h"),
        ("checkpoint", True),
        ("progress", "no"),
        ("devices", 99),
        ("devices", "cpu"),
        ("devices", []),
        ("max_evals", 100),
        ("key", 0.5),
    ],
)
def test_a_bad_control_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        toy.ask(**{name: value})


def test_every_style_of_key_gives_the_same_answer():
    assert len({toy.ask(k).value for k in (7, jax.random.key(7), jax.random.PRNGKey(7))}) == 1
    assert toy.ask(7 + 2**32).value != toy.ask(7).value


@pytest.mark.parametrize(
    ("terminal", "wanted", "delay", "shown"),
    [
        (True, None, 0, True),
        (True, None, 600, False),
        (False, None, 0, False),
        (False, True, 600, True),
        (True, False, 0, False),
    ],
)
def test_the_bar_shows_on_long_runs_in_a_terminal(terminal, wanted, delay, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(progress, "_DELAY_SECONDS", delay)
    with contextlib.redirect_stderr(stream):
        toy.ask(progress=wanted)
    text = stream.getvalue()
    assert ("100%" in text and "165 evaluations" in text) if shown else text == ""
