import jax
import numpy as np
import pytest
from hypothesis import given, settings

from jaxrare.counting.cnf import Formula
from tests.counting import formulas


@settings(derandomize=True, deadline=None, database=None)
@given(formulas.clause_lists)
def test_scores_match_the_definition(clauses):
    formula = formulas.padded(clauses)
    assert formula.clauses[: len(clauses)] == clauses
    scores, broken = formula.evaluate(formulas.ASSIGNMENTS, True)
    np.testing.assert_array_equal(scores, formulas.scores(formula.clauses))
    assert not broken.any()


def test_samples_are_uniform_and_independent():
    draw = jax.jit(formulas.padded([]).sample, static_argnums=1)
    spins = 2.0 * np.asarray(draw(jax.random.key(0), 4001)) - 1
    assert spins.shape == (4001, formulas.VARIABLES)
    moments = [spins.mean(0), (spins[1:] * spins[:-1]).mean(0), (spins.T[1:] * spins.T[0]).mean(1)]
    assert np.abs(np.concatenate(moments)).max() < 4 / np.sqrt(4001)


def test_formulas_of_one_size_have_one_shape():
    common = Formula.from_clauses([[1, k % 40 + 1, 1] for k in range(100)], 40)
    even = Formula.from_clauses([[k % 38 + 1, -(k % 38 + 2), 40] for k in range(100)], 40)
    assert jax.tree.structure(common) == jax.tree.structure(even)
    assert list(map(np.shape, jax.tree.leaves(common))) == list(
        map(np.shape, jax.tree.leaves(even))
    )
    assert common.fingerprint() != even.fingerprint()


def test_a_long_clause_and_a_common_variable_take_linear_memory():
    size = 20_000
    formula = Formula.from_clauses([range(1, size + 1)] + [[1, -k] for k in range(2, size)])
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(formula)) < 40 * 3 * size


@pytest.mark.parametrize(
    ("clauses", "variables", "error", "words"),
    [
        ([[1, 2, 0]], None, ValueError, r"clauses\[0\] holds 0"),
        ([[1], [1.5]], None, ValueError, r"clauses\[1\] holds 1.5"),
        ([[True]], None, ValueError, "holds True"),
        ([[2**40]], None, ValueError, "1,000,000"),
        ([1, 2], None, TypeError, "list of literals"),
        ([[1, -5]], 4, ValueError, "from 5"),
        ([[1]], 10**9, ValueError, "got 1000000000"),
    ],
)
def test_bad_clauses_are_refused(clauses, variables, error, words):
    with pytest.raises(error, match=words):
        Formula.from_clauses(clauses, variables)


def test_assignments_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"\(rows, 2\); got \(2,\)"):
        Formula.from_clauses([[1, 2]]).satisfied([True, False])
