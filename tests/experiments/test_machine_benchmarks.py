import pytest

from experiments.benchmarks import device, scaling


@pytest.mark.brief
def test_scaling():
    (row,) = scaling.main(["--quick"], standalone_mode=False)
    assert abs(row["value / truth"] - 1) < 4 * row["error"]
    assert 4 * row["inputs"] < row["state bytes per walk"] < 100


def test_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (row,) = device.main(["--quick"], standalone_mode=False)
    assert abs(row["mean / truth"] - 1) < 4 * row["reported error"] / 6**0.5
    assert row["question"] in (tmp_path / "results" / "device.md").read_text()
