"""What users stored with a released version opens whole, and resumes."""

import json
import shutil

import jax
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.runtime.checkpoint import Checkpoint
from tests import beam
from tests.checks import assert_near
from tests.released.runs import STORED_RUNS, simulated, simulated_with_params
from tests.released.store import DATA

STORED = [
    (int(file.parent.name[1:]), name)
    for name in STORED_RUNS
    for file in sorted(DATA.glob(f"v*/{name}.npz"))
]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_an_estimate_loads_whole(version, name):
    file = DATA / f"v{version}" / f"{name}.npz"
    estimate = rare.Estimate.load(file)
    assert_near(estimate, STORED_RUNS[name].truth)
    loaded = {np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(estimate)}
    with np.load(file) as arrays:
        assert json.loads(arrays["manifest"].tobytes())["version"] == version
        assert all(arrays[key].tobytes() in loaded for key in arrays if key != "manifest")


@pytest.mark.parametrize(
    "stored", sorted(DATA.glob("v*/*-checkpoint*.npz")), ids=lambda f: f"{f.parent.name}-{f.stem}"
)
def test_a_checkpoint_resumes(stored, tmp_path, monkeypatch, recwarn):
    for part in stored.parent.glob(f"{stored.name}*"):
        shutil.copy(part, tmp_path)
    file, name = tmp_path / stored.name, stored.stem.split("-")[0]
    restored, rebuild = [], Checkpoint.rebuild
    monkeypatch.setattr(
        Checkpoint, "rebuild", lambda *arguments: restored.append(1) or rebuild(*arguments)
    )
    estimate = STORED_RUNS[name].ask(checkpoint=file)
    assert_near(estimate, STORED_RUNS[name].truth)
    recalled = len(estimate.details.get("call_scores", ())) > estimate.evaluations
    # An earlier release's draws are made again, from its walks, and the run says so.
    redone = any("redone" in str(warning.message) for warning in recwarn)
    assert redone == (stored.parent.name < "v4" and ("draws" in stored.stem or name == "given"))
    assert restored or recalled


@pytest.mark.parametrize("stored", sorted(DATA.glob("v*/calls.csv")), ids=lambda f: f.parent.name)
def test_a_log_of_calls_is_read_whole(stored, tmp_path, recwarn):
    scores = np.loadtxt(stored, delimiter=",", skiprows=1, usecols=2)
    estimate = simulated(shutil.copy(stored, tmp_path), max_evaluations=32)
    np.testing.assert_array_equal(estimate.details["call_scores"][: len(scores)], scores)


@pytest.mark.parametrize("folder", [DATA / "v3", DATA / "v4"], ids=lambda f: f.name)
def test_a_log_with_params_is_read_whole(folder, tmp_path, recwarn):
    log = shutil.copy(folder / "calls-params.csv", tmp_path)
    scores = np.loadtxt(log, delimiter=",", skiprows=1, usecols=3)
    estimate = simulated_with_params(log, max_evaluations=32)
    np.testing.assert_array_equal(estimate.details["call_scores"][: len(scores)], scores)


@pytest.mark.parametrize("folder", [DATA / "v3", DATA / "v4"], ids=lambda f: f.name)
def test_an_edited_simulator_is_refused(folder, tmp_path):
    walks, calls = (
        shutil.copy(folder / f"{name}-checkpoint.npz", tmp_path)
        for name in ("outside", "surrogate")
    )
    with pytest.raises(rare.StorageError, match="score has changed"):
        simulated_with_params(shift=0.1, walks=512, checkpoint=walks)
    edited = rare.Model(rare.external(lambda x: x["strength"] - 1.1 * x["load"]), beam.INPUTS)
    with pytest.raises(rare.StorageError, match="score has changed"):
        rare.probability(0, edited, below=0.0, max_evaluations=200, checkpoint=calls)
