import functools

import jax
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.models.probe import scores_of
from jaxrare.runtime import compiled, pieces
from tests import beam


def test_only_a_brief_run_outside_jit_is_split(monkeypatch):
    runner_of = compiled.of

    def taken(question):
        def stop(engine, mesh):
            raise LookupError(isinstance(runner_of(engine, mesh), compiled.Split))

        monkeypatch.setattr(compiled, "of", stop)
        with pytest.raises(LookupError) as stopped:
            question()
        return stopped.value.args[0]

    split = functools.partial(beam.failure, method="splitting")
    assert taken(split)
    assert not taken(lambda: split(devices=2))
    assert not taken(lambda: split(walks=2**18))
    assert not taken(lambda: rare.count(0, rare.Formula.from_clauses([[1, 2]]), ties="non_strict"))


def test_a_program_follows_the_types_and_the_device_of_its_arguments():
    doubled, program = pieces.Compiled(lambda _, x: 2 * x), pieces.Program.of(None)
    elsewhere = jax.device_put(np.arange(3, dtype="i"), jax.devices()[1])
    for x in (np.ones(2, "f"), np.ones(3, "f"), np.arange(3, dtype="i"), elsewhere):
        for _ in range(3):
            result = doubled(pieces.LIGHT, program, x)
            np.testing.assert_array_equal(result, 2 * x, strict=True)
    assert result.devices() == elsewhere.devices()


@pytest.mark.parametrize("times", [0, 3, np.int32(2)])
def test_repeat_on_the_host_and_under_transforms(times):
    doubled = functools.partial(pieces.piece(light=True)(lambda _, x: 2 * x), None)

    def power(times):
        return pieces.repeat(times, doubled, np.float32(1))

    assert power(times) == power(jax.numpy.asarray(times)) == jax.jit(power)(times) == 2**times
    np.testing.assert_array_equal(jax.vmap(power)(np.array([1, times])), [2, 2**times])


def test_a_large_sum_of_squares_is_compiled_soundly():
    """jaxlib 0.10.2 would give some rows the sums of others."""
    states = np.random.default_rng(0).normal(size=(2**15 + 1, 3)).astype(np.float32)
    model = rare.Model(lambda u, matrix: ((matrix @ u) ** 2).sum(), 3, params=np.eye(3))
    scores = scores_of(model, np.float32(1), states)
    np.testing.assert_allclose(scores, (states**2).sum(1), rtol=1e-5)
