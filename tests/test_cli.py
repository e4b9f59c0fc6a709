import json
import math
import subprocess
import sys

import pytest
from click.testing import CliRunner

import jaxrare as rare
from jaxrare.cli import main
from tests import beam

KEYS = {
    "value",
    "log_value",
    "relative_error",
    "interval",
    "log_interval",
    "evaluations",
    "ok",
    "status",
}
BEAM = f"run model.py:MODEL --below 0 --walks {beam.WALKS}"
FILES = {
    "model.py": "from tests.beam import MODEL\nprint('loading')\nnumber = 3\n",
    "syntax.py": "def broken(:\n",
    "raises.py": "\n{}['stiffness']\n",
    "exits.py": "import sys\nsys.exit(0)\n",
    "interrupted.py": "raise KeyboardInterrupt\n",
    "vector.py": "import jaxrare\nm = jaxrare.Model(lambda u: u, 2)\n",
    "four.cnf": "p cnf 3 2\n1 2 0\n-1 3 0\n",
    "broken.cnf": "p cnf 3 1\n1 x 0\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def invoke(line, status=0, **options):
    result = CliRunner().invoke(main, line, catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result


def answer(line, status=0, **options):
    stdout = invoke(f"{line} --json", status, **options).stdout
    return json.loads(stdout, parse_constant=pytest.fail)


def near(found, truth):
    return found["ok"] and abs(found["value"] / truth - 1) < 4 * found["relative_error"]


def test_demo():
    found = answer("demo")
    assert found.keys() == KEYS | {"method", "truth", "tie_blind"}
    assert near(found, 2.8665e-7) and found["truth"] == pytest.approx(2.8665e-7, rel=1e-4)
    assert found["tie_blind"] > 100 * found["truth"]
    text = invoke("demo").stdout
    assert all(word in text for word in ("probability", "95% interval", "truth", "tie blind"))


def test_count_from_a_file_and_from_standard_input():
    found = answer("count four.cnf")
    assert found.keys() == KEYS and (found["value"], found["relative_error"]) == (4, 0)
    assert answer("count -", input=FILES["four.cnf"]) == found


def test_a_formula_shown_unsatisfiable_counts_0(folder):
    found = answer("count - --plot none.png", input="p cnf 3 2\n1 1 0\n-1 -1 0\n")
    assert (found["ok"], found["interval"], found["log_value"]) == (True, [0, 0], None)
    assert (folder / "none.png").exists()


def test_a_count_beyond_float64_that_stops_early_exits_with_1_and_a_bound():
    path = "".join(f"{-k} {-k - 1} 0\n" for k in range(1, 20))
    found = answer("count - --walks 256 --max-evaluations 256", 1, input=f"p cnf 1100 19\n{path}")
    assert found["interval"] == [0, None]
    assert math.log(17711 << 1080) < found["log_interval"][1] < 1101 * math.log(2)


def test_run_gives_what_the_library_gives(folder):
    found = answer(f"{BEAM} --seed 5 --save beam.npz --plot beam.png")
    assert near(found, beam.TRUTH) and found["value"] == beam.failure(5).value
    assert found["value"] != answer(BEAM)["value"]
    assert found["interval"] == list(rare.Estimate.load("beam.npz").interval())
    assert (folder / "beam.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_cut_short_exits_with_1_and_resumes():
    result = invoke(f"{BEAM} --max-evaluations 1e4 --checkpoint run.npz", 1)
    assert "evaluation_limit" in result.stdout and "Warning" in result.stderr
    assert answer(f"{BEAM} --checkpoint run.npz") == answer(BEAM)
    assert "differs in key" in invoke(f"{BEAM} --checkpoint run.npz --seed 1", 2).stderr


def test_ctrl_c_exits_with_130():
    assert invoke("run interrupted.py:m --above 1", 130).stderr == "Interrupted.\n"


def test_what_a_model_prints_stays_out_of_the_result(folder):
    (folder / "noisy.py").write_text(
        "import os, pickle\nfrom tests.beam import MODEL\nos.system('echo meshing')\n"
        "def task(): pass\npickle.dumps(task)\n"
    )
    line = ["run", f"{folder}/noisy.py:MODEL", "--below=0", f"--walks={beam.WALKS}", "--json"]
    with beam.launch(
        "-m", "jaxrare", *line, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        stdout, stderr = child.communicate()
    assert child.returncode == 0 and near(json.loads(stdout), beam.TRUTH)
    assert "meshing" in stderr and "%|" not in stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("count absent.cnf", "absent.cnf"),
        ("count .", "irectory"),
        ("count broken.cnf", "line 2"),
        ("count -", "empty"),
        ("count four.cnf --walks 1", "walks"),
        ("count four.cnf --seed x", "--seed"),
        (f"count four.cnf --seed {2**70}", "seed"),
        ("count four.cnf --relative-error -1", "relative_error"),
        ("count four.cnf --max-evaluations nan", "max_evaluations"),
        ("count four.cnf --devices 99", "devices"),
        ("count four.cnf --save absent/e.npz", "no folder"),
        ("count four.cnf --checkpoint absent/c.npz", "no folder"),
        ("count four.cnf --checkpoint four.cnf", "not a jaxrare checkpoint"),
        ("count four.cnf --plot curve.docx", ".png"),
        ("run model.py:MODEL", "exactly one"),
        ("run model.py:MODEL --above 1 --below 0", "exactly one"),
        ("run model.py:MODEL --above nan", "NaN"),
        ("run model.py --above 1", "FILE.py:NAME"),
        ("run absent.py:m --above 1", "no file"),
        ("run model.py:other --above 1", "Models there: MODEL"),
        ("run model.py:number --above 1", "not a Model"),
        ("run syntax.py:m --above 1", "line 1"),
        ("run raises.py:m --above 1", "raises.py, line 2: KeyError"),
        ("run exits.py:m --above 1", "exits.py, line 2: SystemExit"),
        ("run vector.py:m --above 1", "scalar"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(line, cause):
    result = invoke(line, 2)
    assert cause in result.stderr and "Traceback" not in result.stderr
    assert result.stdout == ""
