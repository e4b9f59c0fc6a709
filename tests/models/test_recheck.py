"""Stored calls are trusted only for the score that made them, and no call goes unreported."""

import gc
import itertools
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.models.recheck import Focus
from tests import beam
from tests.checks import assert_near

TRUTH = stats.norm.sf(3)
WAYS = {"surrogate": {"max_evaluations": 200}, "walks": {"walks": 512}}


def ask(function, log=None, executor=None, params=None, **options):
    """The estimate of a score above 3, and the calls that were made for it."""
    seen = []
    score = rare.external(lambda *x: seen.append(x) or function(*x), log=log, executor=executor)
    return rare.probability(0, rare.Model(score, 2, params=params), above=3.0, **options), len(seen)


def first(u):
    return u[0]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kept_in", ["log", "checkpoint", "log and checkpoint"])
def test_one_call_confirms_a_file_and_an_edit_in_the_tail_is_refused(kept_in, way, tmp_path):
    files = {name: tmp_path / name for name in kept_in.split(" and ")}
    whole, made = ask(first, **files, **WAYS[way])
    again, repeated = ask(first, **files, **WAYS[way])
    assert whole.value == again.value == ask(first, **WAYS[way])[0].value and repeated == 1
    assert (
        made
        < again.evaluations
        == whole.evaluations + 1
        <= WAYS[way].get("max_evaluations", np.inf)
    )
    before = [file.read_bytes() for file in files.values()]
    with pytest.raises(rare.StorageError, match=r"score has changed .* file has 3.* new file"):
        ask(lambda u: max(u[0], 2 * u[0] - 2.5), **files, **WAYS[way])
    assert [file.read_bytes() for file in files.values()] == before


@pytest.mark.parametrize("kept_in", ["log", "checkpoint"])
def test_a_noisy_score_resumes(kept_in, tmp_path):
    noise, options = np.random.default_rng(0), {kept_in: tmp_path / "file"} | WAYS["surrogate"]
    whole, _ = ask(lambda u: u[0] + 0.01 * noise.normal(), **options)
    again, repeated = ask(lambda u: u[0] + 0.01 * noise.normal(), **options)
    assert again.value == whole.value and 1 < repeated <= 8 and again.evaluations <= 200
    with pytest.raises(rare.StorageError, match="new calls gave"):
        ask(lambda u: u[0] + 0.3 + 0.01 * noise.normal(), **options)


@pytest.mark.parametrize(("edit", "least", "most"), [(0, 0, 4), (10, 980, 1000)])
def test_noise_is_seldom_taken_for_an_edit_or_an_edit_for_noise(edit, least, most):
    noise = np.random.default_rng(1)
    stored = (Focus().witnesses(np.ones((1, 1)), noise.normal(size=1))[0] for _ in range(1000))
    refused = sum(bool(witness.refuted_by(lambda _: edit + noise.normal())) for witness in stored)
    assert least <= refused <= most


@pytest.mark.parametrize("style", ["{:.4g}", "{:.2f}"])
def test_printed_digits_are_no_edit(style):
    def margin(x):
        return 40 * x[0] - 13 * x[1]

    for seed in range(50):
        exact = np.random.default_rng(seed).lognormal([1, 2], 0.3, (30, 2))
        printed = np.vectorize(lambda x: float(style.format(x)))
        table = printed(exact), printed(margin(exact.T))
        witness = Focus(0.0).witnesses(*table)[0].as_printed(*table)
        assert not witness.refuted_by(margin) and witness.refuted_by(lambda x: margin(x) + 5)


def test_a_log_resumes_with_params_under_either_name(tmp_path):
    options = {"log": (file := tmp_path / "calls.csv"), "params": {"k": 1.0}} | WAYS["surrogate"]
    whole, _ = ask(lambda u, p: p["k"] * u[0], **options)
    for name in ("params.k", "params[0].k"):
        file.write_text(file.read_text().replace("params.k", name))
        again, repeated = ask(lambda u, p: p["k"] * u[0], **options)
        assert (again.value, repeated) == (whole.value, 1)


def test_calls_that_fail_far_out_are_reported():
    with pytest.warns(RuntimeWarning, match="calls gave no score. One raised ZeroDivisionError"):
        estimate, _ = ask(lambda u: u[0] if u[1] < 4.5 else 1 / 0, **WAYS["surrogate"])
    assert estimate.details["failed_calls"] > 0


def test_a_passing_nan_is_called_again(tmp_path):
    turns, options = itertools.count(), {"log": tmp_path / "calls.csv"} | WAYS["walks"]
    with pytest.raises(rare.NanScoreError):
        ask(lambda u: np.nan if next(turns) == 700 else u[0], **options)
    assert_near(ask(first, **options)[0], TRUTH)


def test_a_result_that_is_no_number_costs_no_other_call(tmp_path):
    turns, finished = itertools.count(), []

    def solver(u):
        if next(turns) == 3:
            return "diverged"
        finished.append(time.sleep(0.2))
        return u[0]

    with ThreadPoolExecutor(6) as pool, pytest.raises(ValueError, match="'diverged'"):
        ask(solver, tmp_path / "calls.csv", pool, **WAYS["walks"])
    assert len((tmp_path / "calls.csv").read_text().splitlines()) - 1 == len(finished) >= 3


@pytest.mark.parametrize("threads", [0, 2])
@pytest.mark.parametrize(("way", "calls"), [("surrogate", 30), ("walks", 100), ("walks", 1500)])
def test_no_call_begins_after_the_deadline_and_none_is_lost(
    way, calls, threads, tmp_path, monkeypatch
):
    whole, needed = ask(first, **WAYS[way])
    seen, now = [], time.time
    monkeypatch.setattr(time, "time", lambda: now() + 1e4 * (len(seen) >= calls))
    options = {"checkpoint": tmp_path / "run"} | WAYS[way]
    with ThreadPoolExecutor(2) as pool, pytest.warns(rare.UntrustedWarning, match="time_limit"):
        executor = pool if threads else None
        cut, made = ask(
            lambda u: seen.append(u) or u[0], None, executor, max_seconds=1e3, **options
        )
    low, high = cut.interval()
    assert calls <= made == cut.evaluations <= calls + threads and low <= TRUTH <= high
    resumed, rest = ask(first, **options)
    assert resumed.value == whole.value and made + rest == needed + 1


@pytest.mark.parametrize("question", [rare.quantile, rare.mean, rare.evidence])
def test_a_deadline_before_any_call_gives_no_bound(question):
    model = rare.Model(rare.external(lambda u: 1 / 0), 2)
    asked = {"tail": 1e-3} if question is rare.quantile else {}
    with pytest.warns(rare.UntrustedWarning, match="time_limit"):
        estimate = question(0, model, walks=512, max_seconds=1e-9, **asked)
    assert estimate.evaluations == 0 and estimate.interval()[1] == np.inf


def test_a_simulator_is_freed_with_its_model_or_with_the_last_program_that_calls_it():
    def simulator():
        mesh = np.zeros(3)
        return rare.Model(rare.external(lambda u: u[:, 0] + mesh[0], batched=True), 2), weakref.ref(
            mesh
        )

    def failure(key):
        model, alive["compiled"] = simulator()
        return rare.probability(key, model, above=3.0, walks=512, method="splitting")

    model, asked = simulator()
    alive = {"asked": asked}
    beam.failure(model=model, walks=512)
    program = jax.jit(failure).lower(jax.random.key(0)).compile()
    del model
    gc.collect()
    assert alive["asked"]() is None
    assert_near(jax.device_get(program(jax.random.key(0))), TRUTH)


@pytest.mark.parametrize("kept_in", ["log", "checkpoint"])
@pytest.mark.parametrize("least", [1, 3])
def test_a_yes_or_no_is_confirmed_on_both_sides_of_its_boundary(least, kept_in, tmp_path, recwarn):
    def fails(least):
        log = tmp_path / "calls.csv" if kept_in == "log" else None
        score = rare.external(lambda x: x["parts"].sum() >= least, log=log)
        model = rare.Model(score, {"parts": stats.bernoulli([1e-3] * 3)})
        file = tmp_path / "run" if kept_in == "checkpoint" else None
        return rare.probability(0, model, above=0, max_evaluations=3000, checkpoint=file)

    assert fails(2).value == fails(2).value
    with pytest.raises(rare.StorageError, match="score has changed"):
        fails(least)


@pytest.mark.parametrize("kept_in", ["log", "checkpoint"])
def test_a_mean_is_confirmed_where_its_loss_lies(kept_in, tmp_path, recwarn):
    def mean(payout):
        files = {"log": None, "checkpoint": None} | {kept_in: tmp_path / "file"}
        loss = rare.external(lambda u: payout(u[:, 0]), batched=True, log=files.pop("log"))
        return rare.mean(0, rare.Model(loss, 2), walks=512, max_evaluations=20_000, **files)

    assert mean(lambda x: x * (x > 1)).value == mean(lambda x: x * (x > 1)).value
    with pytest.raises(rare.StorageError, match="score has changed"):
        mean(lambda x: x * (x > 2.5))
