import dataclasses
import functools
import signal
import time

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxrare as rare
from tests import beam, toy


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.npz"


def stop_early(file, **options):
    with pytest.warns(rare.UntrustedWarning):
        return beam.failure(checkpoint=file, max_evaluations=10_000, **options)


def test_a_killed_run_resumes_to_the_unbroken_answer(file):
    program = """
import sys, time
from tests import beam
beam.failure(replicas=12, checkpoint=sys.argv[1])
time.sleep(300)
"""
    with beam.launch("-c", program, file) as child:
        deadline = time.monotonic() + 300
        while not file.exists() and child.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        time.sleep(0.02)
        child.kill()
    assert child.returncode == -signal.SIGKILL and file.exists()
    # This process may hold programs that other tests compiled with other flags.
    program = """
import sys
from tests import beam
beam.assert_same(beam.failure(replicas=12, checkpoint=sys.argv[1]), beam.failure(replicas=12))
"""
    with beam.launch("-c", program, file) as child:
        assert child.wait(300) == 0
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("devices", [None, 4])
@pytest.mark.parametrize("chunks", [3, 5, 6, 12])
def test_ctrl_c_repeats_no_saved_chunk(file, chunks, devices, monkeypatch):
    options = {"steps": 5, "replicas": 3, "devices": devices}
    unbroken = toy.run(**options)
    saves = toy.after_each_save(
        lambda saved: saved == chunks and signal.raise_signal(signal.SIGINT), monkeypatch.setattr
    )
    with pytest.raises(KeyboardInterrupt):
        toy.run(**options, checkpoint=file)
    resumed = toy.run(**options, checkpoint=file)
    beam.assert_same(dataclasses.astuple(resumed), dataclasses.astuple(unbroken))
    assert len(saves) == 15


@pytest.mark.parametrize(("method", "error"), [("auto", 0.0005), ("splitting", 0.05)])
def test_limits_and_accuracy_may_change_between_starts(file, method, error):
    ask = functools.partial(beam.failure, method=method)
    stop_early(file, method=method)
    beam.assert_same(ask(checkpoint=file), ask())
    for _ in range(2):
        beam.assert_same(ask(checkpoint=file, relative_error=error), ask(relative_error=error))


def other_model(score=lambda x, extra: jnp.log(x["strength"] / x["load"]), **changes):
    return rare.Model(score, beam.INPUTS | changes, params=0.0)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("key", lambda: {"key": 1}),
        ("key", lambda: {"key": jax.random.key(0, impl="rbg")}),
        ("below", lambda: {"below": 0.1}),
        ("at_most", lambda: {"below": None, "at_most": 0.0}),
        ("walks", lambda: {"walks": 2049}),
        ("moves", lambda: {"moves": 5}),
        ("ties", lambda: {"ties": "strict"}),
        ("sampler", lambda: {"sampler": rare.samplers.Gaussian(long_moves=False)}),
        ("devices", lambda: {"devices": 2}),
        ("params", lambda: {"model": beam.MODEL.with_params(1e-7)}),
        ("inputs", lambda: {"model": other_model(load=stats.lognorm(0.21, scale=3))}),
        ("score", lambda: {"model": other_model(lambda x, _: x["strength"] - x["load"])}),
    ],
)
def test_another_run_is_refused_by_name(file, name, change):
    stop_early(file)
    before = file.read_bytes()
    with pytest.raises(rare.StorageError, match=f"run.npz .* differs in {name}"):
        beam.failure(checkpoint=file, **change())
    assert file.read_bytes() == before


def test_another_precision_is_refused(file):
    toy.run(checkpoint=file)
    with jax.enable_x64(), pytest.raises(rare.StorageError, match="precision"):
        toy.run(checkpoint=file)


@pytest.mark.parametrize("damage", [lambda b: b[:-40], lambda b: b"", lambda b: b[:99] + b[100:]])
def test_a_damaged_checkpoint_is_refused_and_kept(file, damage):
    toy.run(checkpoint=file)
    file.write_bytes(damaged := damage(file.read_bytes()))
    with pytest.raises(rare.StorageError, match=r"run\.npz is damaged"):
        toy.run(checkpoint=file)
    assert file.read_bytes() == damaged


def test_an_estimate_is_not_taken_for_a_checkpoint(file):
    toy.ask().save(file)
    with pytest.raises(rare.StorageError, match="holds a jaxrare estimate"):
        toy.run(checkpoint=file)


@pytest.mark.parametrize(("name", "cause"), [("absent/run.npz", "no folder"), (".", "a folder")])
def test_an_unusable_path_fails_before_the_work(tmp_path, name, cause):
    calls = []
    model = rare.Model(rare.external(calls.append), inputs=1)
    with pytest.raises(OSError, match=cause):
        rare.probability(0, model, above=3.0, checkpoint=tmp_path / name)
    assert not calls


def test_a_half_written_file_is_cleared_away(file):
    (file.parent / ".run.npz.0123abcd.partial").touch()
    toy.run(checkpoint=file)
    assert list(file.parent.iterdir()) == [file]
