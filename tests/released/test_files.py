"""What users stored with a released version opens whole, and resumes."""

import json
import shutil

import jax
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.runtime.checkpoint import Checkpoint
from tests.checks import assert_near
from tests.released.runs import RUNS
from tests.released.store import DATA

STORED = [
    (int(file.parent.name[1:]), name)
    for name in RUNS
    for file in sorted(DATA.glob(f"v*/{name}.npz"))
]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_an_estimate_loads_whole(version, name):
    file = DATA / f"v{version}" / f"{name}.npz"
    estimate = rare.Estimate.load(file)
    assert_near(estimate, RUNS[name].truth)
    loaded = {np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(estimate)}
    with np.load(file) as arrays:
        assert json.loads(arrays["manifest"].tobytes())["version"] == version
        assert all(arrays[key].tobytes() in loaded for key in arrays if key != "manifest")


@pytest.mark.parametrize(
    "stored", sorted(DATA.glob("v*/*-checkpoint*.npz")), ids=lambda f: f"{f.parent.name}-{f.stem}"
)
def test_a_checkpoint_resumes(stored, tmp_path, monkeypatch):
    file, name = shutil.copy(stored, tmp_path), stored.stem.split("-")[0]
    restored = []
    restore = Checkpoint.restore
    monkeypatch.setattr(
        Checkpoint, "restore", lambda *arguments: restored.append(1) or restore(*arguments)
    )
    assert_near(RUNS[name].ask(checkpoint=file), RUNS[name].truth)
    # The search of version 2 is gone, so an event keeps its walks and draws afresh.
    redone = stored.parent.name == "v2" and stored.stem.endswith("-draws") and name != "evidence"
    assert restored or redone
