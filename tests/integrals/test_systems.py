"""Events with more ways to fail than a fit has components."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration import systems
from experiments.calibration.events import EVENTS
from experiments.calibration.misleading import MISLEADING
from tests.checks import assert_near


@pytest.mark.brief
def test_hundreds_of_half_spaces():
    """The best of 240 sums of two inputs, by the first two terms of inclusion and exclusion."""
    inputs, level = 16, 7.0
    model = rare.Model(lambda u: abs(u[:, None] + u - jnp.diag(2 * u)).max() / 2**0.5, inputs)
    grid = np.linspace(level, level + 4, 4001)
    both = np.trapezoid(stats.norm.pdf(grid) * stats.norm.sf((level - grid / 2) / 0.75**0.5), grid)
    truth = 240 * (stats.norm.sf(level) - (inputs - 2) * both)
    estimate = rare.probability(0, model, above=level, walks=8192)
    assert_near(estimate, truth)
    assert estimate.relative_error < 0.01 and len(estimate.details["mode_shares"]) == 64
    np.testing.assert_allclose(estimate.details["importance_factors"], 1 / inputs, rtol=0.2)


def test_dozens_of_modes_do_not_hide_the_rest():
    """With these seeds, a search that stops when its scouts are explained finds 62 of 100."""
    ask, truth = systems.SYSTEMS["100 claims"]
    for seed in (2, 19):
        assert_near(ask(seed, max_evaluations=97_000), truth, errors=2)


def test_twenty_modes_do_not_hide_one_another_on_a_small_budget():
    """A search that stops when its scouts are explained loses one of them in a fifth of runs."""
    event = EVENTS["max of 20 > 6"]
    for seed in range(30):
        estimate = event.estimate(seed, max_evaluations=5000)
        assert_near(estimate, event.truth)
        assert len(estimate.details["mode_shares"]) == 20


def test_a_fault_tree_names_its_cut_sets(tmp_path):
    estimate = rare.probability(0, systems.fault_tree(), above=0, walks=4096)
    truth = systems.fault_tree_truth()
    assert_near(estimate, truth)
    assert estimate.relative_error < 0.005
    estimate.save(tmp_path / "tree.npz")
    details = rare.Estimate.load(tmp_path / "tree.npz").details
    assert details["cut_sets"][0] == ("common[0]", "common[1]")
    assert all(
        len(cut) == 3 and len({name[:-3] for name in cut}) == 1 for cut in details["cut_sets"][1:]
    )
    np.testing.assert_allclose(
        details["cut_shares"][:3], np.array([4e-10, 8e-12, 8e-12]) / truth, 0.02
    )
    np.testing.assert_allclose(details["part_shares"]["common"], 4e-10 / truth, atol=0.04)
    assert details["part_shares"]["parts"].mean() == pytest.approx(3 * 8e-12 / truth, rel=0.1)


@pytest.mark.parametrize(("name", "error"), [("power grid", 0.021), ("hidden failure", 0.0013)])
def test_cuts_beside_loads_and_failures_that_hide_others(name, error):
    """These are the real errors. The grid's reported one also allows for a lost mode."""
    ask, truth = systems.SYSTEMS[name]
    estimate = ask(0)
    assert_near(estimate, truth)
    assert estimate.details["method"] == "importance"
    assert abs(estimate.value / truth - 1) < 4 * error


@pytest.mark.brief
def test_an_outside_fault_tree_stays_within_its_budget():
    calls = []

    def down(failed):
        calls.append(len(failed))
        return (failed.reshape(-1, 6, 3).sum(2) >= 2).any(1)

    model = rare.Model(rare.external(down, batched=True), stats.bernoulli(np.full(18, 1e-5)))
    estimate = rare.probability(0, model, above=0, max_evaluations=10_000)
    assert_near(estimate, 6 * stats.binom.sf(1, 3, 1e-5))
    assert sum(calls) == estimate.evaluations <= 10_000 and estimate.relative_error < 0.02
    assert len(estimate.details["cut_sets"]) == 18


@pytest.mark.brief
def test_cut_sets_that_share_parts():
    tree = MISLEADING["fault tree"]
    assert_near(tree.estimate(0, max_evaluations=10_000), tree.truth)


def test_a_rank_sum_is_answered_by_redrawing_inputs():
    inputs, chosen, level = 64, 10, 565
    ways = np.zeros((chosen + 1, inputs * chosen))
    ways[0, 0] = 1
    for rank in range(inputs):
        ways[1:, rank:] += ways[:-1, : inputs * chosen - rank].copy()
    model = rare.Model(lambda u: jax.lax.top_k(u, chosen)[1].sum(), inputs)
    estimate = rare.probability(0, model, at_least=level)
    assert_near(estimate, ways[chosen, level:].sum() / ways[chosen].sum())
    assert estimate.relative_error < 0.1
