import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings

import jaxrare as rare
from tests import checks
from tests.counting import formulas

WALKS = 256
CHAIN = [[-k, k + 1] for k in range(1, 8)] + [[1, 8], [2, -5, 7]]


def count(seed, clauses, **options):
    """By walks alone, since simplification would settle so small a formula."""
    return rare.count(seed, formulas.padded(clauses), walks=WALKS, ties="non_strict", **options)


def exact(clauses):
    return int((formulas.scores(clauses) == len(clauses)).sum())


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(formulas.clause_lists.map(lambda clauses: [c for c in clauses if c]))
@pytest.mark.filterwarnings("ignore::jaxrare.UntrustedWarning")
def test_counts_match_brute_force(clauses):
    estimate = count(0, clauses)
    low, high = estimate.interval(0.9999)
    assert low * (1 - 1e-6) <= exact(clauses) <= high * (1 + 1e-6)
    assert (estimate.value > 0) == (exact(clauses) > 0)
    assert (formulas.scores(clauses, estimate.samples) == len(clauses)).all()


def test_unbiased_with_intervals_that_cover():
    estimates, truth = [count(seed, CHAIN) for seed in range(200)], exact(CHAIN)
    assert checks.deviation([estimate.value for estimate in estimates], truth) < 3.5
    covered = [low <= truth <= high for low, high in (e.interval() for e in estimates)]
    assert np.mean(covered) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 200)


def test_tautologies_alone_count_exactly():
    estimate = count(0, [])
    assert (estimate.value, estimate.relative_error, estimate.ok) == (256, 0, True)


@pytest.mark.parametrize("clauses", [[[1], [-1]], [[1, 2], []]])
def test_an_unsatisfiable_formula_ends_with_a_bound(clauses):
    with pytest.warns(rare.UntrustedWarning, match="not_reached"):
        estimate = count(0, clauses)
    low, high = estimate.interval()
    assert (estimate.value, estimate.ok, low) == (0, False, 0)
    assert 0 < high < 1


def test_another_formula_of_the_same_shape_does_not_compile():
    count(0, CHAIN)
    with checks.compilations() as compiled:
        estimate = count(1, [[1, k] for k in range(2, 9)], relative_error=0.02)
    assert not compiled
    assert estimate.relative_error <= 0.02
    checks.assert_near(estimate, 129)


def test_counts_beyond_float64():
    formula = rare.Formula.from_clauses([[1, 2], [3, 3], [4, -4]], variables=1100)
    estimate = rare.count(0, formula, walks=WALKS, ties="non_strict")
    truth = 1100 * math.log(2) + math.log(3 / 8)
    assert estimate.value == math.inf
    assert abs(estimate.log_value - truth) < 4 * estimate.relative_error < 0.5
    assert estimate.log_interval()[0] < estimate.log_value < estimate.log_interval()[1]
    assert "e+330" in repr(estimate)
    with pytest.warns(rare.UntrustedWarning, match="evaluation_limit"):
        stopped = rare.count(0, formula, walks=WALKS, ties="non_strict", max_evaluations=WALKS)
    assert truth < stopped.log_interval()[1] <= 1100 * math.log(2)


def test_no_clauses():
    assert rare.count(0, rare.Formula.from_clauses([], variables=3), walks=WALKS).value == 8


def test_traces_and_lowers_for_accelerators():
    def logs(keys, formula):
        return jax.vmap(lambda key: rare.count(key, formula, walks=WALKS).log_value)(keys)

    inputs = jax.random.split(jax.random.key(0), 2), formulas.padded(CHAIN)
    exported = jax.export.export(jax.jit(logs), platforms=["cuda", "tpu"])(*inputs)
    assert exported.out_avals[0].shape == (2,)
    assert "f64" not in exported.mlir_module()


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match=r"got str\. Use read_dimacs"):
        rare.count(0, "formula.cnf")
    with pytest.raises(ValueError, match="walks must be a whole number of at least 2; got 1"):
        rare.count(0, formulas.padded(CHAIN), walks=1)
