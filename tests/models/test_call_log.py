"""No call is lost or made twice, whatever has been done to the file."""

import csv
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.models.probe import scores_at
from tests import beam

INPUTS = {"=load": stats.norm(1, 1), "größe": stats.norm(np.zeros(2), 1)}
POINTS = np.random.default_rng(0).normal(size=(3, 6)).astype(np.float32)


def margin(x):
    return x["=load"] / 3 - x["größe"].sum()


def called(file, points=POINTS, function=margin, **options):
    """The scores, and how many calls they took."""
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
    assert calls == 0 and (again == scores).all()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
        lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: ("sep=,\n" + text + ",,,,\n").replace("'", "").encode(),
        lambda text: text.rstrip().encode(),
    ],
)
def test_a_spreadsheet_may_save_it(save, tmp_path):
    called(file := tmp_path / "calls.csv")
    file.write_bytes(saved := save(file.read_text("utf-8")))
    assert [called(file)[1], called(file, POINTS + 1)[1], called(file, POINTS + 1)[1]] == [0, 6, 0]
    assert file.read_bytes().startswith(saved)


@pytest.mark.parametrize("lost", [2, 5, 30])
def test_half_a_row_costs_only_that_row(lost, tmp_path):
    scores, _ = called(file := tmp_path / "calls.csv")
    whole = file.read_bytes()
    file.write_bytes(whole[:-lost])
    again, calls = called(file)
    assert calls == 1 and (again == scores).all() and file.read_bytes() == whole


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("=load,size,größe[1],score\n1,2,3,4\n", r"lacks 'größe\[0\]' and has the unknown 'size'"),
        ("=load,größe[0],größe[1],score\n1,two,3,4\n", r"Line 2 .*größe\[0\] is 'two'"),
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
    def fragile(x):
        if x["=load"] == 1 + POINTS[0, 0]:
            raise OSError("no licence")
        time.sleep(0.2)
        return margin(x)

    with ThreadPoolExecutor(6) as pool:
        score = rare.external(fragile, log=tmp_path / "calls.csv", executor=pool)
        assert rare.Model(score, INPUTS).evaluate(jnp.array(POINTS.T), jnp.ones(6, bool))[1].all()
    assert called(tmp_path / "calls.csv")[1] == 1


def test_a_kill_loses_only_the_call_under_way(tmp_path):
    program = """
import itertools, os, sys
from tests.models.test_call_log import called, margin
turns = itertools.count()
called(sys.argv[1], function=lambda x: margin(x) if next(turns) < 4 else os.kill(os.getpid(), 9))
"""
    with beam.launch("-c", program, tmp_path / "calls.csv") as child:
        assert child.wait(timeout=200) == -signal.SIGKILL
    assert called(tmp_path / "calls.csv")[1] == 2
