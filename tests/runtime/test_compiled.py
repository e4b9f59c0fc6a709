import functools
import sys

import jax
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.models.probe import scores_of
from jaxrare.runtime import compiled, pieces
from tests import beam


def test_only_a_brief_run_outside_jit_is_split(monkeypatch):
    def taken(question):
        def stop(engine, mesh, key):
            raise LookupError(isinstance(compiled.of(engine, mesh), compiled.Split))

        monkeypatch.setattr(compiled, "prepare", stop)
        with pytest.raises(LookupError) as stopped:
            question()
        return stopped.value.args[0]

    split = functools.partial(beam.failure, method="splitting")
    assert taken(split)
    assert not taken(lambda: split(devices=2))
    assert not taken(lambda: split(walks=2**18))
    assert not taken(lambda: rare.count(0, rare.Formula.from_clauses([[1, 2]]), ties="non_strict"))


def test_a_stored_program_gives_way_when_its_arguments_change():
    doubled, program = pieces.Compiled(lambda _, x: 2 * x), pieces.Program.of(None)
    elsewhere = jax.device_put(np.arange(3, dtype="i"), jax.devices()[1])
    for x in (np.ones(2, "f"), np.ones(3, "f"), np.arange(3, dtype="i"), elsewhere):
        for _ in range(3):
            result = doubled(pieces.LIGHT, program, x)
            np.testing.assert_array_equal(result, 2 * x, strict=True)
    assert result.devices() == elsewhere.devices()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_are_let_go_before_the_mappings_run_out():
    program = """
from jaxrare.primitives import code_space
from tests import toy

def used_after(offset):
    toy.ask(shape=lambda x: x + offset)
    return len(code_space._MAPPINGS.read_bytes().splitlines())

first, second = used_after(1), used_after(2)
code_space._MOST_USED = (second + 2.5 * (second - first)) / int(code_space._LIMIT.read_bytes())
assert first < second < max(map(used_after, range(3, 13))) < second + 5 * (second - first)
"""
    with beam.launch("-c", program) as child:
        assert child.wait(timeout=300) == 0


def test_a_large_sum_of_squares_is_compiled_soundly():
    """jaxlib 0.10.2 would give some rows the sums of others."""
    states = np.random.default_rng(0).normal(size=(2**15 + 1, 3)).astype(np.float32)
    model = rare.Model(lambda u, matrix: ((matrix @ u) ** 2).sum(), 3, params=np.eye(3))
    scores = scores_of(model, np.float32(1), states)
    np.testing.assert_allclose(scores, (states**2).sum(1), rtol=1e-5)
