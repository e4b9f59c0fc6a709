import math
import multiprocessing
import os
import signal
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.results.answer import charged
from tests import beam
from tests.checks import assert_near

SCORE = rare.external(np.dot)
MODEL = rare.Model(SCORE, inputs=2, params=np.array([0.5, 0.75]))
DEVIATION = math.hypot(0.5, 0.75)
WALKS = 512


def ask(model=MODEL, **options):
    return rare.probability(0, model, above=3.0, walks=WALKS, **options)


@pytest.fixture
def use(monkeypatch):
    """Change what the one wrapper does, so that its program is compiled once."""

    def change(**settings):
        for name, value in settings.items():
            monkeypatch.setattr(SCORE, name, value)

    return change


@pytest.fixture
def watch(use):
    """Record the samples scored, and let ``event`` happen at one call."""

    def begin(at=None, event=None, pause=0.0):
        calls = []

        def score(sample, params):
            calls.append(sample)
            if at is not None and len(calls) > at:
                time.sleep(pause)
            if at is not None and len(calls) >= at and calls[at - 1] is sample:
                return event()
            return np.dot(sample, params)

        use(function=score)
        return calls

    return begin


def throw(error):
    raise error


@pytest.mark.parametrize("devices", [None, 2])
def test_evaluations_are_the_calls_made(watch, devices):
    calls = watch()
    estimate = ask(devices=devices)
    assert_near(estimate, stats.norm.sf(3 / DEVIATION))
    assert estimate.evaluations == len(calls)
    assert all(call.dtype == np.float64 and call.shape == (2,) for call in calls)


def test_max_evaluations_caps_the_calls(watch):
    calls = watch()
    with pytest.warns(rare.UntrustedWarning):
        estimate = ask(max_evaluations=2000)
    assert estimate.evaluations == len(calls) <= 2000


def test_float64_as_a_context():
    score = rare.external(lambda x, shift: x["a"] + x["n"] - shift, batched=True)
    with jax.enable_x64(True):
        model = rare.Model(score, {"a": stats.norm(1e9), "n": stats.randint(2, 3)}, params=1e9)
        assert_near(rare.probability(0, model, above=3.0, walks=beam.WALKS), stats.norm.sf(1))


def test_params_reach_the_function():
    assert_near(ask(MODEL.with_params(np.array([1.0, 0.0]))), stats.norm.sf(3))


@pytest.mark.parametrize("batched", [False, True])
def test_batches_and_threads_change_nothing(use, batched):
    use(function=lambda u, w: (u * w).sum(-1))
    serial = ask()
    use(batched=batched, chunk=50)
    beam.assert_same(ask(), serial)
    with ThreadPoolExecutor(3) as threads:
        use(executor=threads)
        beam.assert_same(ask(), serial)


def test_a_process_pool(use):
    use(batched=True)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        use(executor=pool)
        assert_near(ask(), stats.norm.sf(3 / DEVIATION))
        each = rare.Model(rare.external(itemgetter(1), executor=pool), inputs=2)
        assert each.evaluate(jnp.eye(2), jnp.ones(2, bool))[0].tolist() == [0, 1]


def test_a_subprocess(use):
    def simulate(samples, _):
        rows = "".join(f"{a} {b}\n" for a, b in samples)
        output = subprocess.check_output(["awk", "{print $1 + 0}"], input=rows, text=True)
        return np.array(output.split(), float)

    use(function=simulate, batched=True)
    assert_near(ask(), stats.norm.sf(3))


@pytest.mark.parametrize("batched", [False, True])
def test_masked_lanes_are_never_evaluated(batched):
    seen = []
    score = rare.external(lambda x: seen.extend(np.ravel(x["a"])) or x["a"], batched=batched)
    model, states = rare.Model(score, {"a": stats.norm()}), jnp.arange(4.0)[:, None]
    model.evaluate(states, jnp.zeros(4, bool))[0].block_until_ready()
    model.evaluate(states, jnp.arange(4) % 2 == 1)[0].block_until_ready()
    assert seen == pytest.approx([1, 3], rel=1e-4)


@pytest.mark.parametrize("at", [7, 1500])
@pytest.mark.parametrize("error", [KeyError("mesh"), KeyboardInterrupt(), SystemExit(3)])
def test_an_exception_comes_back_as_itself_and_ends_the_calls(watch, error, at):
    calls = watch(at, lambda: throw(error))
    with pytest.raises(type(error)) as caught:
        ask()
    assert caught.value is error and len(calls) == at
    assert not isinstance(error, Exception) or any(repr(calls[-1]) in n for n in error.__notes__)
    watch()
    assert ask().ok


def test_an_exception_cancels_the_waiting_tasks(watch, use):
    calls = watch(5, lambda: "diverged", pause=0.01)
    with ThreadPoolExecutor(2) as threads, pytest.raises(ValueError, match="got 'diverged'"):
        use(executor=threads)
        ask()
    assert len(calls) < WALKS / 2


@pytest.mark.parametrize("devices", [None, 2])
@pytest.mark.parametrize("at", [7, 1500])
def test_ctrl_c_stops_the_calls(watch, devices, at):
    calls = watch(at, lambda: os.kill(os.getpid(), signal.SIGINT) or 0.0, pause=0.02)
    with pytest.raises(KeyboardInterrupt):
        ask(devices=devices)
    made = len(calls)
    time.sleep(0.1)
    assert len(calls) == made < at + 100


def test_an_error_outside_a_run_does_not_spoil_the_next(watch):
    watch(1, lambda: throw(KeyError("old")))
    assert jax.jit(MODEL.evaluate)(jnp.eye(2), jnp.ones(2, bool))[1].all()
    watch(900, lambda: np.nan)
    with pytest.raises(rare.NanScoreError):
        ask()


def test_nan_shows_its_input(watch):
    calls = watch(1500, lambda: np.nan)
    with pytest.raises(rare.NanScoreError) as caught:
        ask()
    np.testing.assert_array_equal(caught.value.input, calls[1499])


def test_nan_can_mean_failed_but_an_exception_cannot(watch, use):
    model = rare.Model(SCORE, inputs=2, params=np.ones(2), nan="failed")
    use(function=lambda u, _: np.nan if u[0] > 2.5 else u[0])
    assert_near(ask(model), stats.norm.sf(2.5))
    watch(900, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ask(model)


def test_a_batch_of_the_wrong_shape_is_explained(use):
    use(function=lambda u, _: u.sum(), batched=True)
    with pytest.raises(ValueError, match=f"each of the {WALKS} samples; got shape"):
        ask()


def test_a_crashed_run_resumes(watch, tmp_path):
    unbroken = ask()
    watch(unbroken.evaluations - 1000, lambda: throw(OSError("licence server")))
    with pytest.raises(OSError, match="licence"):
        ask(checkpoint=tmp_path / "run")
    calls = watch()
    # One stored call is made again.
    beam.assert_same(ask(checkpoint=tmp_path / "run"), charged(unbroken, 1))
    assert len(calls) < unbroken.evaluations - WALKS


@pytest.mark.parametrize(
    ("question", "walks", "truth"), [("mean", 512, 0), ("evidence", 256, np.exp(DEVIATION**2 / 2))]
)
def test_integrals(watch, question, walks, truth):
    calls = watch()
    estimate = getattr(rare, question)(0, MODEL, walks=walks)
    assert_near(estimate, truth)
    assert estimate.evaluations == len(calls)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot pin a process to a core")
def test_large_batches_do_not_deadlock_on_one_core():
    program = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jaxrare as rare
model = rare.Model(rare.external(lambda u: u[:, 0], batched=True), inputs=200)
assert rare.probability(0, model, above=1.0, devices=2, method="splitting").ok
"""
    # XLA has a thread for each device, so an idle device would hide the deadlock.
    with beam.launch("-c", program, environment={"JAX_NUM_CPU_DEVICES": "2"}) as child:
        try:
            assert child.wait(timeout=120) == 0
        finally:
            child.kill()


@pytest.mark.parametrize("bad", [{"function": 3}, {"executor": 4}, {"chunk": 0}])
def test_bad_arguments_are_named(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        rare.external(**{"function": abs} | bad)
