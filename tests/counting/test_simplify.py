"""Simplification keeps the count, and gives solutions back in the original variables."""

import collections
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.counting.simplify import gates, parts, reduction
from jaxrare.counting.simplify.reduction import RULES, Reduction
from jaxrare.counting.simplify.state import State, WorkLimit
from tests.checks import assert_near
from tests.counting import formulas
from tests.released.runs import PATH, RUNS

VARIABLES = 10
ASSIGNMENTS = (np.arange(2**VARIABLES)[:, None] >> np.arange(VARIABLES) & 1).astype(bool)


def structured(random):
    """Random clauses among gates, equivalences, parities and one-hot groups."""
    clauses = []
    for kind in random.integers(9, size=random.integers(1, 9)):
        a, b, c, d = ((random.permutation(VARIABLES) + 1) * random.choice([-1, 1], VARIABLES))[:4]
        clauses += [
            [[a, -b], [-a, b]],
            [[-a, b], [-a, c], [a, -b, -c]],
            [[a, b, c], [a, -b, -c], [-a, b, -c], [-a, -b, c]],
            [[-b, -c, a], [-b, c, -a], [b, -d, a], [b, d, -a]],
            [[a, b, c], [-a, -b], [-a, -c], [-b, -c]],
            [[a, b], [b, c, d], [c, c, -c]],
            [[a, b, c], [-a, d]],
            [[a, b, c, d], [a, -b, c]],
            [[a]] if random.random() < 0.5 else [[a, b], [a, -b]],
        ][kind]
    return clauses


def solutions(clauses, variables=VARIABLES):
    candidates = ASSIGNMENTS[: 2**variables]
    return candidates[formulas.scores(clauses, candidates) == len(clauses)][:, :variables]


@pytest.mark.parametrize(("enumerated", "effort"), [(16, 10**6), (3, 10**6), (3, 60)])
def test_counts_match_brute_force(enumerated, effort, monkeypatch):
    monkeypatch.setattr(parts, "MOST_ENUMERATED", enumerated)
    monkeypatch.setattr(reduction, "_EFFORT", effort)
    monkeypatch.setattr(reduction, "_EFFORT_A_LITERAL", 0)
    random, used = np.random.default_rng(enumerated + effort), collections.Counter()
    for _ in range(1000):
        clauses = structured(random)
        found = Reduction.of(rare.Formula.from_clauses(clauses, VARIABLES))
        left = solutions(found.rest.clauses, found.rest.num_variables)
        assert found.factor * len(left) == len(solutions(clauses)), clauses
        used.update(found.removed)
    assert all(used[rule] > 50 for rule in RULES)


def test_extended_solutions_are_uniform_on_the_original(monkeypatch):
    monkeypatch.setattr(parts, "MOST_ENUMERATED", 3)
    random, chances = np.random.default_rng(0), []
    for seed in range(300):
        clauses = structured(random)
        found = Reduction.of(rare.Formula.from_clauses(clauses, VARIABLES))
        # Each size of the rest compiles its own program.
        if found.rest.num_variables in (0, 5) and len(truth := solutions(clauses)) > 1:
            left = solutions(found.rest.clauses, found.rest.num_variables)
            drawn = found.extension(jax.random.key(seed), random.choice(left, 4096))
            seen = np.bincount(np.asarray(drawn) @ 2 ** np.arange(VARIABLES), minlength=1024)
            seen = seen[truth @ 2 ** np.arange(VARIABLES)]
            assert seen.sum() == 4096, clauses
            chances.append(stats.chisquare(seen).pvalue)
    assert len(chances) > 100 and stats.kstest(chances, "uniform").pvalue > 1e-3


def chain_of_gates(length):
    """Each gate is the AND of the one before and of an input of its own."""
    wires = ((2 * k + 1, 2 * k - 1, 2 * k) for k in range(1, length + 1))
    return [c for out, a, b in wires for c in ([-out, a], [-out, b], [out, -a, -b])]


@pytest.mark.parametrize(
    ("clauses", "truth"),
    [
        (chain_of_gates(40), 2**41),
        ([[2 * k - 1, 2 * k] for k in range(1, 31)], 3**30),
        ([[-k, k + 1] for k in range(1, 50)] + [[-50, 1]], 2),
        ([[1, 2], [1, -2], [-1, 3], [-1, -3]], 0),
        ([[1, 2], []], 0),
    ],
)
def test_a_settled_formula_is_exact(clauses, truth):
    estimate = rare.count(0, rare.Formula.from_clauses(clauses))
    assert (estimate.value, estimate.relative_error, estimate.ok) == (truth, 0, True)
    assert estimate.interval() == pytest.approx((truth, truth), rel=1e-13, abs=0)
    assert len(estimate.samples) == len(estimate.weights) == 2048 * (truth > 0)
    assert (formulas.scores(clauses, estimate.samples) == len(clauses)).all()


def test_a_long_circuit_takes_linear_effort():
    found = Reduction.of(rare.Formula.from_clauses(chain_of_gates(5000)))
    assert (found.factor, found.rest.num_clauses) == (2**5001, 0)


def test_a_wide_gate_and_a_long_clause_take_linear_effort():
    inputs = range(2, 5002)
    gate = [[1, *(-k for k in inputs)]] + [[-1, k] for k in inputs]
    assert Reduction.of(rare.Formula.from_clauses(gate)).factor == 2**5000
    # Each short clause would shorten the long one by a literal, at the cost of copying it.
    state, effort = State([(1, *inputs)] + [(-k, 1) for k in inputs]), WorkLimit(10**5)
    gates.subsume(state, effort)
    assert effort.left < 0 and max(map(len, state.clauses)) > 4980


def test_the_rest_is_left_to_the_walks_and_resumes(tmp_path):
    run = RUNS["simplified_count"]
    estimate = run.ask()
    assert_near(estimate, run.truth)
    assert (PATH.satisfied(estimate.samples) == PATH.num_clauses).all()
    assert estimate.details["simplified"] and estimate.details["variables"] == 20
    assert estimate.curve.levels.tolist() == [PATH.num_clauses]
    assert estimate.curve.log_at_or_beyond == pytest.approx(math.log(estimate.value / 2**22))
    with pytest.warns(rare.UntrustedWarning):
        stopped = run.ask(checkpoint=tmp_path / "run", max_evaluations=estimate.evaluations // 2)
    assert run.truth < stopped.interval()[1] <= 2**21
    assert run.ask(checkpoint=tmp_path / "run").value == estimate.value


def test_a_traced_key_is_simplified_too():
    formula = rare.Formula.from_clauses(chain_of_gates(40))
    both = jax.vmap(lambda key: rare.count(key, formula))(jax.random.split(jax.random.key(0)))
    assert both.value.tolist() == [2**41] * 2
    assert (formula.satisfied(both.samples[1]) == formula.num_clauses).all()


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("toybox", 144991790900969472),
        ("blockmap_05_01.net", 640),
        ("c432.isc", 68719476736),
        ("kc_axTLS", 826244333568),
    ],
)
def test_public_formulas(name, truth):
    file = Path(__file__).parents[3] / "shared" / "data" / "formulas" / f"{name}.cnf"
    if not file.exists():
        pytest.skip("the public formulas are not beside the checkout")
    assert Reduction.of(rare.read_dimacs(file)).factor == truth
