import json
import math
import os
import time
from functools import partial

import pytest

from experiments.benchmarks import device, scaling
from experiments.benchmarks.device_cases import Reading
from experiments.benchmarks.device_worker import Lost, Side, Worker
from tests.experiments.stand_ins import answer


@pytest.mark.brief
def test_scaling():
    (row,) = scaling.main(["--quick"], standalone_mode=False)
    assert abs(row["value / truth"] - 1) < 4 * row["error"]
    assert 4 * row["inputs"] < row["state bytes per walk"] < 100


@pytest.mark.brief
def test_device(tmp_path):
    with pytest.raises(SystemExit, match="False"):
        device.main(["--quick", "--runs", "1", "--out", tmp_path], standalone_mode=False)
    row = json.loads((tmp_path / "device.jsonl").read_text())
    assert row["sizes"] == "20,000 particles" and row["error"] < row["CPU: error"]
    assert "| particles | 20,000 particles | ok |" in (tmp_path / "device.md").read_text()


def test_a_device_case_that_breaks_costs_only_its_row():
    def case(*reading):
        return partial(partial, answer, Reading(*reading))

    cases = {
        "crashes": partial(os._exit, 3),
        "raises": partial(next, iter(())),
        "far": case("ok", math.nan, 0.1, 5),
        "right": case("ok", -3.9, 0.1, 5),
    }
    rows = list(device.measure(cases, Side(), runs=1, jobs=2, limit=300))
    assert [row["status"] for row in rows] == [
        "crashed with exit code 3",
        "StopIteration: ",
        "ok",
        "ok",
    ]
    assert list(map(device.passed, rows)) == [False, False, False, True]
    with pytest.raises(Lost, match="no answer in 1 s"):
        Worker(partial(time.sleep, 1000), Side()).ask(1, "run", 0)
