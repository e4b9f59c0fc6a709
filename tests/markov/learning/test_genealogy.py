import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments.calibration.processes import REPAIR, TANDEM, second_queue, worst_kind
from jaxrare import Status
from jaxrare.markov.hitting import run
from tests.checks import assert_near
from tests.markov.gaussian_chain import quick_compilation


def overflow(key=0, **options):
    return rare.hitting_probability(key, TANDEM.jumps, second_queue, **options)


def test_two_queues_split_on_a_learnt_coordinate_and_resume(tmp_path, monkeypatch):
    estimate = overflow()
    assert_near(estimate, TANDEM.committor(second_queue))
    assert estimate.details["learnt"] and estimate.relative_error < 0.15
    assert estimate.details["pilot_evaluations"] < estimate.evaluations < 1e7
    heights = jax.vmap(second_queue)(estimate.samples[0])
    np.testing.assert_allclose(estimate.details["coordinates"][0], heights, rtol=1e-6)
    assert 0.1 < estimate.details["committor"](np.array([1, 0])) / estimate.value < 10

    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        overflow(max_evaluations=estimate.evaluations - 10**6, checkpoint=tmp_path / "run")
    monkeypatch.setattr(run, "learn_coordinate", None)
    assert overflow(checkpoint=tmp_path / "run").value == estimate.value
    with pytest.raises(rare.StorageError, match="learn"):
        overflow(learn=False, checkpoint=tmp_path / "run")


def test_the_given_coordinate_is_never_trusted_even_when_pooled():
    with pytest.warns(rare.UntrustedWarning, match="poor_coordinate"):
        estimates = [overflow(key, learn=False) for key in range(6)]
        pooled = overflow(learn=False, relative_error=0.3, replicas=4)
    assert {estimate.status for estimate in [*estimates, pooled]} == {Status.POOR_COORDINATE}


def _pareto_step(key, x):
    return x + jax.random.pareto(key, 4.0) - 2.5


@pytest.mark.parametrize(
    ("chain", "coordinate"),
    [
        (REPAIR.lattice(failed=1).jumps, worst_kind),
        (rare.Chain(lambda key: 1.0, _pareto_step), lambda x: x / 80),
    ],
    ids=["a rare failure", "a heavy tail"],
)
def test_a_step_too_rare_to_split_is_named(chain, coordinate):
    with pytest.warns(rare.UntrustedWarning, match="JumpProcess.* Model"):
        estimate = rare.hitting_probability(0, chain, coordinate, learn=False, samples=0)
    assert estimate.status == Status.RARE_STEP


def test_the_overshoot_of_light_tailed_steps_is_no_fault():
    walk = rare.Chain(lambda key: 1.0, lambda key, x: x + jax.random.normal(key) - 1)
    grid = (np.arange(1000) + 0.5) / 100
    density = jax.scipy.stats.norm.pdf
    moves = np.asarray(density(grid - grid[:, None] + 1), float) / 100
    chances = np.linalg.solve(np.eye(1000) - moves, jax.scipy.stats.norm.sf(11 - grid))
    with quick_compilation():
        estimate = rare.hitting_probability(0, walk, lambda x: x / 10, samples=0, replicas=2)
    assert_near(estimate, float(jnp.dot(density(grid), chances)) / 100)
