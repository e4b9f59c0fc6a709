"""No call is lost or made twice, whatever has been done to the file."""

import csv
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.models.call_log import CallLog
from jaxrare.models.log_columns import columns_of
from jaxrare.models.probe import scores_at
from tests import beam

INPUTS = {"=load": stats.norm(1, 1), "größe": stats.norm(np.zeros(2), 1)}
POINTS = np.random.default_rng(0).normal(size=(3, 6)).astype(np.float32)


def margin(x):
    return x["=load"] / 3 - x["größe"].sum()


def called(file, points=POINTS, function=margin, **options):
    """The scores, and how many calls they took. One of them confirms a log that has rows."""
    seen = []
    score = rare.external(lambda x: seen.append(x) or function(x), log=file, **options)
    return np.asarray(scores_at(rare.Model(score, INPUTS), np.float32(1), points)), len(seen)


def test_every_call_is_kept_by_name_and_never_repeated(tmp_path):
    scores, calls = called(file := tmp_path / "calls.csv")
    rows = list(csv.reader(file.read_text("utf-8").splitlines()))
    assert rows[0] == ["'=load", "größe[0]", "größe[1]", "score", "run"] and calls == 6
    numbers = np.array([row[:4] for row in rows[1:]], float)
    assert (numbers[:, 3] == numbers[:, 0] / 3 - (numbers[:, 1] + numbers[:, 2])).all()
    again, calls = called(file)
    assert calls == 1 and (again == scores).all()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
        lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: ("sep=,\n" + text + ",,,,\n").replace("'", "").encode(),
        lambda text: text.rstrip().encode(),
        lambda text: ("\ufeff" + text).encode("utf-16-be"),
        lambda text: ("Runs of May\n\n" + text.upper().replace("SS", "ß")).encode(),
        lambda text: ("# " + text.replace(",", " ")).encode(),
        lambda text: (
            "".join(
                f'{n - 1 if n else ""},{line},"seen, and\n checked"\n'
                for n, line in enumerate(text.splitlines())
            )
            .replace("seen, and\n checked", "note", 1)
            .encode()
        ),
    ],
)
def test_a_spreadsheet_may_save_it(save, tmp_path):
    called(file := tmp_path / "calls.csv")
    file.write_bytes(saved := save(file.read_text("utf-8")))
    assert [called(file)[1], called(file, POINTS + 1)[1], called(file, POINTS + 1)[1]] == [1, 7, 1]
    assert file.read_bytes().startswith(saved)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("header", ["a,b,score,run", "a,b,score", "score;b;why;a", "a,b,score,why"])
def test_a_row_torn_anywhere_stays_and_is_never_a_call(header, encoding, tmp_path):
    names, file = ["a", "b"], tmp_path / "calls.csv"
    rows, scores = np.array([[1.0, 0.0], [25.125, 1e-7], [3.0, 4.0]]), [0.5, 1.234567e-5, 7.0]
    file.write_text(f"{header}\n", encoding)
    CallLog(file).append(names, rows[:1], scores[:1], "q0123abcd-00")
    start = len(file.read_bytes())
    CallLog(file).append(names, rows[1:2], scores[1:2], "q0123abcd-00")
    whole = file.read_bytes()
    for end in range(start + 1, len(whole)):
        file.write_bytes(whole[:end])
        CallLog(file).append(names, rows[2:], scores[2:])
        inputs, found, _ = CallLog(file).table(names, np.zeros(2))
        kept = [0, 2] if len(found) == 2 else [0, 1, 2]
        assert (
            inputs == pytest.approx(rows[kept], rel=1e-14)
            and file.read_bytes()[:end] == whole[:end]
        )
        assert found == pytest.approx(np.take(scores, kept), rel=1e-14)
        assert len(kept) == 2 or end > len(whole) - 28


@pytest.mark.parametrize("last", ["4,6,pilot", "4,6,", "4,6,-"])
def test_a_typed_last_row_needs_no_line_end(last, tmp_path):
    (file := tmp_path / "calls.csv").write_text(f"wind,score,run\n1,3,\n{last}")
    CallLog(file).append(["wind"], np.array([[1.5]]), [2.5])
    assert CallLog(file).table(["wind"], np.zeros(1))[1].tolist() == [3, 6, 2.5]


@pytest.mark.parametrize(
    ("rows", "numbers"),
    [
        ('"70,000",0.5', [70_000, 0.5]),
        ('"1,070,000.5",1.250', [1_070_000.5, 1.25]),
        ("70.000;0,5", [70_000, 0.5]),
        ("1,250;3", [1.25, 3]),
        ("1 070,5;\u22122E-3", [1070.5, -0.002]),
        ("1.5D+02,TRUE", [150, 1]),
    ],
)
def test_marks_of_thousands_and_decimals(rows, numbers, tmp_path):
    header = "e;score" if ";" in rows else "e,score"
    (file := tmp_path / "calls.csv").write_text(f"{header}\n{rows}\n", "utf-8")
    inputs, scores, _ = CallLog(file).table(["E"], np.zeros(1))
    assert [*inputs[0], *scores] == numbers


def test_writers_in_several_processes_keep_every_row(tmp_path):
    program = """
import sys, numpy as np
from jaxrare.models.call_log import CallLog
log = CallLog(sys.argv[1])
print(flush=True), input()
for row in range(60):
    log.append(["a", "b"], np.array([[float(sys.argv[2]), row]]), [row])
"""
    file, pipes = tmp_path / "calls.csv", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    one, two = (beam.launch("-c", program, file, rank, **pipes) for rank in (0, 1))
    with one, two:
        assert one.stdout.readline() == two.stdout.readline()
        for child in (one, two):
            print(file=child.stdin, flush=True)
    inputs = CallLog(file).table(["a", "b"], np.zeros(2))[0]
    assert sorted(inputs.tolist()) == [[a, b] for a in (0, 1) for b in range(60)]


def test_many_params_are_a_digest_and_earlier_columns_of_them_still_read(tmp_path):
    file, field = tmp_path / "calls.csv", np.arange(100.0)
    columns = [f"params[0][{index}]" for index in range(100)]
    file.write_text(f"a,{','.join(columns)},score,run\n1,{','.join(map(str, field))},7,-\n")
    for path in (file, tmp_path / "new.csv"):
        names, rows = columns_of({"a": np.ones(1)}, field + 1)
        CallLog(path).append(names, rows, [8.0])
        assert CallLog(path).find(names, rows) == [8]
        assert CallLog(path).find(*columns_of({"a": np.ones(1)}, field)) == [
            7 if path == file else None
        ]
    assert len(path.read_text()) < 80


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("=load,size,größe[1],score\n1,2,3,4\n", r"'size'.* lacks 'größe\[0\]'"),
        ("=load,größe[0],größe[1],größe[2],score\n", r"has the unknown 'größe\[2\]'"),
        ("=load,größe[0],größe[1],params,score\n", "has the unknown 'params'"),
        ("=load\tgröße[0]\tgröße[1]\tscore\n1\t2,500\t3\t4\n", r"line 2, größe\[0\] is '2,500'"),
        ('=load,größe[0],größe[1],score,why\n1,2,3,4,"odd\n1,2,4,5,\n', "line 2 .* quotation"),
        ("=load,größe[0],größe[1],score\n1,two,3,4\n", r"line 2, größe\[0\] is 'two'"),
    ],
)
def test_a_file_that_does_not_fit_is_named_and_left(text, message, tmp_path):
    (file := tmp_path / "calls.csv").write_text(text, "utf-8")
    model = rare.Model(rare.external(margin, log=file), INPUTS)
    with pytest.raises(rare.StorageError, match=message):
        rare.probability(0, model, below=-5.0, max_evaluations=50)
    assert file.read_text("utf-8") == text


def test_other_params_are_other_calls(tmp_path):
    score = rare.external(lambda u, size: size * u[0], log=tmp_path / "calls.csv")
    model, states = rare.Model(score, 1, params=2.0), jnp.ones((1, 1))
    for size in (2.0, 3.0):
        assert model.with_params(size).evaluate(states, jnp.ones(1, bool))[0] == size


def test_calls_under_way_are_kept_when_one_raises(tmp_path):
    all_begun = threading.Barrier(6)

    def fragile(x):
        all_begun.wait(60)
        if x["=load"] == 1 + POINTS[0, 0]:
            raise OSError("no licence")
        time.sleep(0.2)
        return margin(x)

    with ThreadPoolExecutor(6) as pool:
        score = rare.external(fragile, log=tmp_path / "calls.csv", executor=pool)
        assert rare.Model(score, INPUTS).evaluate(jnp.array(POINTS.T), jnp.ones(6, bool))[1].all()
    assert called(tmp_path / "calls.csv")[1] == 2


def test_a_kill_loses_only_the_call_under_way(tmp_path):
    program = """
import itertools, os, sys
from tests.models.test_call_log import called, margin
turns = itertools.count()
called(sys.argv[1], function=lambda x: margin(x) if next(turns) < 4 else os.kill(os.getpid(), 9))
"""
    with beam.launch("-c", program, tmp_path / "calls.csv") as child:
        assert child.wait(timeout=200) == -signal.SIGKILL
    assert called(tmp_path / "calls.csv")[1] == 3
