import dataclasses
import signal

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrare.runtime.controls import Limits, as_key
from jaxrare.runtime.run import Run
from tests import beam, toy


def two_stages(steps=4, **controls):
    key, plan = as_key(0), Limits.of(controls)
    stages = Run(key, plan, dict, None)
    pilot = stages.stage("pilot", toy.Toy(np.int32(3), np.int32(1), jnp.abs), key, plan.for_pilot())
    engine = toy.Toy(np.int32(stages.setting("steps", steps)), np.int32(1), jnp.abs)
    return [dataclasses.astuple(result) for result in (pilot, stages.stage("", engine, key, plan))]


@pytest.mark.parametrize("devices", [None, 2])
@pytest.mark.parametrize("chunks", [2, 5])
def test_no_stage_is_repeated(chunks, devices, tmp_path, monkeypatch):
    unbroken = two_stages(devices=devices)
    saves = toy.after_each_save(
        lambda saved: saved == chunks and signal.raise_signal(signal.SIGINT), monkeypatch.setattr
    )
    controls = {"devices": devices, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt):
        two_stages(**controls)
    beam.assert_same(two_stages(steps=4 if chunks < 4 else 9, **controls), unbroken)
    assert len(saves) == 7
