"""A model is fixed when it is made, whatever then happens to what it was made from."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.models.widening import widened
from tests.checks import assert_near

SHIFT = {"by": 0.0}
SEEDS = jnp.zeros((1, 2), np.uint32)


def shifted(u):
    return u[0] + SHIFT["by"]


def at_zero(model):
    """The score at the origin: as made, as its check sees it, and in a run in float64."""

    def score(model):
        return float(model.evaluate(jnp.zeros((1, model.dimension)), jnp.ones(1, bool))[0][0])

    plain = score(model)
    with jax.enable_x64():
        return [plain, score(widened(model)), score(widened(model, anew=True))]


def test_models_made_in_a_loop_keep_their_values():
    models = []
    for depth in (1.0, 2.0):
        models.append(rare.Model(lambda u: u[0] * depth, 2, transform=lambda u: u + depth))  # noqa: B023
    assert at_zero(models[0]) == [1, 1, 1] and at_zero(models[1]) == [4, 4, 4]
    assert at_zero(models[0].with_score(jnp.sum)) == [2, 2, 2]
    through_jax = jax.tree.map(lambda leaf: leaf, models[0])
    assert at_zero(through_jax)[:2] == [1, 1]
    assert_near(rare.probability(0, models[0], above=4.0, walks=2048), stats.norm.sf(3))


def test_arrays_and_containers_may_be_reused():
    means, level, data, closed = (
        np.array([1.0]),
        np.array(2.0),
        {"a": np.array([4.0])},
        np.full(1, 8.0),
    )
    inputs = {"x": stats.norm(means), "y": stats.logistic(means), "level": level}

    def score(x, data):
        return (x["x"] + x["y"] + x["level"] + data["a"] + closed)[0]

    model = rare.Model(score, inputs, params=data)
    other = model.with_params(data)
    for array in (means, level, data["a"], closed):
        array += 100
    inputs["y"], data["a"] = stats.logistic([7.0]), np.zeros(1)
    assert at_zero(model) == at_zero(other) == pytest.approx([16] * 3)


def test_a_function_that_is_needed_anew_after_a_change_is_refused(monkeypatch):
    model = rare.Model(shifted, 1)
    copy = pickle.loads(pickle.dumps(model))
    assert at_zero(copy) == [0, 0, 0]
    monkeypatch.setitem(SHIFT, "by", 1.0)
    with pytest.raises(ValueError, match=r"shifted reads has changed .* Make the model again"):
        at_zero(pickle.loads(pickle.dumps(model)))


@pytest.mark.parametrize("draw", [jax.random.normal, lambda key: jax.random.poisson(key, 1.0)])
def test_chains_made_in_a_loop_keep_their_values(draw):
    chains, peaks, gain = [], [], np.ones(())
    for pull in (1.0, 2.0):
        step = lambda key, x, gain: x + gain * pull + 0 * draw(key)  # noqa: B023, E731
        chains.append(rare.Chain(lambda key, gain: pull / 4, step, gain))  # noqa: B023
        peaks.append(rare.PathMaximum(chains[-1], lambda x: pull * x))  # noqa: B023
    gain += 5
    assert chains[0].advance(SEEDS, chains[0].begin(SEEDS)) == 1.25
    assert peaks[0].evaluate(SEEDS, np.ones(1, bool))[0] == 1.25


def test_processes_and_equations_made_in_a_loop_keep_their_values():
    processes, equations = [], []
    for made in (3.0, 9.0):
        rates = lambda n, decay: jnp.array([made, decay * n])  # noqa: B023, E731
        processes.append(rare.JumpProcess(lambda *_: 0, rates, lambda n, e, _: n + 1 - 2 * e, 1.0))
        equations.append(rare.SDE(lambda key: 0.0, lambda x: made - x, 0.0))  # noqa: B023
    slower = dataclasses.replace(processes[0], params=0.5)
    for process, mean in ((processes[0], 3), (slower, 6)):
        share = rare.steady_state_probability(0, process, abs, at_least=20)
        assert share.value == pytest.approx(stats.poisson.sf(19, mean), rel=1e-3)
    chain = equations[0].chain(0.5)
    assert chain.advance(SEEDS, chain.begin(SEEDS)) == 1.5
