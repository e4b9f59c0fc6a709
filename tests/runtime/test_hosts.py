import json
import shutil
import signal
import socket
import subprocess

from jaxrare.results import archive
from tests import beam
from tests.released.runs import RUNS


def two_processes(checkpoint, task, devices=1):
    """The exit status, answers and error text of each."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    options["environment"] = {"JAX_NUM_CPU_DEVICES": str(devices)}
    hosts = [
        beam.launch("-m", "tests.runtime.host", address, rank, checkpoint, task, **options)
        for rank in (0, 1)
    ]
    try:
        outputs, errors = zip(*(host.communicate(timeout=600) for host in hosts), strict=True)
    finally:
        for host in hosts:
            host.kill()
    assert all("{" in output for output in outputs), errors
    answers = [json.loads(output[output.index("{") :]) for output in outputs]
    return [host.returncode for host in hosts], answers, errors


def test_two_processes_agree_and_resume_after_one_dies(tmp_path):
    codes, (first, second), errors = two_processes(tmp_path / "run", "die")
    assert first == second
    assert first["late"] == "time_limit"
    assert codes[0] != 0 and codes[1] == -signal.SIGKILL
    assert "Lost contact with another process" in errors[0]

    # A second pair of files, in which one process has lost the replica that it had finished.
    shutil.copy(tmp_path / "run.0", tmp_path / "run-uneven.0")
    behind = archive.read(tmp_path / "run.1", "checkpoint") | {"finished": {}}
    archive.write(tmp_path / "run-uneven.1", "checkpoint", behind)

    codes, answers, errors = two_processes(tmp_path / "run", "resume")
    assert codes == [0, 0], errors
    assert answers == 2 * [
        {"resumed": first["unbroken"], "chunks": 15, "uneven": first["unbroken"]}
    ]


def test_two_processes_answer_every_question_on_four_devices(tmp_path):
    codes, (first, second), errors = two_processes(tmp_path / "run", "questions", devices=2)
    assert codes == [0, 0], errors
    assert first == second
    assert first.keys() == RUNS.keys()
    for name, (value, error, ok) in first.items():
        assert ok and abs(value / RUNS[name].truth - 1) <= 4 * error, name
