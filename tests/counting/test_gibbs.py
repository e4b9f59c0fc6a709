import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from experiments.benchmarks.accelerator_programs import counted
from jaxrare.counting.cnf import Formula
from jaxrare.counting.gibbs import Gibbs
from jaxrare.primitives.platforms import as_accelerator
from jaxrare.walks.samplers.protocol import Draws, Target
from tests.counting import formulas

LANES = 20_001
# Variable 1 fills more than one block, 8 never occurs, and one clause holds nearly all.
MIXED = [[1, k] for k in range(2, 8)] + [[-1, -2, 3], [-1, 4, 4], [-1, -5], [-1, 6, -7], [-3]]
MIXED += [[1, -2, 3, -4, 5, -6, 7]]


@jax.jit
def move(formula, states, scores, level, active, sign):
    target = Target(formula, sign, level, active, active)
    return Gibbs().move(jax.random.key(0), target, Draws.at(states, scores), None)[0]


adaptive_move = jax.jit(Gibbs.move, static_argnums=0)


def sweep(formula, starts, level, active=True, sign=1):
    """The draws after a sweep from the numbered assignments, and the numbers they end at."""
    scores = sign * formulas.scores(formula.clauses)[starts].astype(float)
    lanes = np.full(LANES, level, float), np.full(LANES, active)
    draws = jax.device_get(move(formula, formulas.ASSIGNMENTS[starts], scores, *lanes, float(sign)))
    return draws, draws.states @ 2 ** np.arange(formulas.VARIABLES)[::-1]


def exact_sweep(law, allowed, order=range(formulas.VARIABLES)):
    """The law after a sweep, by enumeration."""
    for bit in 2 ** (formulas.VARIABLES - 1 - np.array(order)):
        other = np.arange(len(law)) ^ bit
        law = np.where(allowed & allowed[other], (law + law[other]) / 2, law)
    return law


def p_value(ends, law):
    seen = np.bincount(ends, minlength=len(law))
    if seen[law == 0].any():
        return 0.0
    return stats.chisquare(seen[law > 0], law[law > 0] * len(ends)).pvalue


@pytest.mark.parametrize(
    ("level", "sign"),
    [(-np.inf, 1), (10, 1), (np.nextafter(np.float32(10), np.inf), 1), (12, 1), (-9, -1)],
)
def test_the_conditional_law_is_invariant(level, sign):
    allowed = sign * formulas.scores(MIXED) >= level
    starts = np.random.default_rng(0).choice(np.flatnonzero(allowed), LANES)
    _, ends = sweep(formulas.padded(MIXED), starts, level, sign=sign)
    assert p_value(ends, allowed / allowed.sum()) > 1e-3


def test_one_sweep_has_the_exact_transition_law():
    scores = formulas.scores(MIXED)
    start = np.arange(256) == scores.argmax()
    _, ends = sweep(formulas.padded(MIXED), np.full(LANES, scores.argmax()), 10)
    assert p_value(ends, exact_sweep(start * 1.0, scores >= 10)) > 1e-3
    assert p_value(ends, (scores >= 10) / (scores >= 10).sum()) < 1e-9


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(formulas.clause_lists, st.sampled_from([1, -1]))
def test_each_lane_keeps_its_level_and_reports_what_it_did(clauses, sign):
    formula, random = formulas.padded(clauses), np.random.default_rng(0)
    scores = sign * formulas.scores(formula.clauses)
    starts, active = random.integers(256, size=LANES), random.random(LANES) < 0.8
    level = scores[starts] - random.integers(3, size=LANES)
    draws, ends = sweep(formula, starts, level, active, sign)
    np.testing.assert_array_equal(draws.scores, scores[ends])
    np.testing.assert_array_equal(draws.evaluations, active)
    np.testing.assert_array_equal(draws.accepted, ends != starts)
    assert (draws.scores >= level).all()
    assert (ends == starts)[~active].all()


def test_a_long_clause_and_a_common_variable_in_float64():
    size = 3000
    clauses = [list(range(1, size + 1))] + [[1, -k] for k in range(2, size)]
    states = np.zeros((33, size), bool)
    states[:, 0] = True
    with jax.enable_x64():
        scores, active = np.full(33, size - 1.0), np.ones(33, bool)
        inputs = Formula.from_clauses(clauses), states, scores, size - 1.0, active, 1.0
        program = move.lower(*inputs).compile()
        draws = jax.device_get(program(*inputs))
    assert draws.scores.dtype == np.float64
    assert (formulas.scores(clauses, draws.states) == size - 1).all()
    assert draws.states[:, 0].all()
    assert abs(draws.states[:, 1:].mean() - 0.5) < 4 * 0.5 / np.sqrt(33 * size)
    assert program.memory_analysis().temp_size_in_bytes < 10 * 33 * 3 * size


def accelerator_sweep(formula, starts, level):
    """The scores and the numbered assignments after a sweep by an accelerator's code."""
    scores = formulas.scores(formula.clauses)[starts].astype(np.float32)
    inputs = formula, formulas.ASSIGNMENTS[starts], scores, float(level), np.ones(LANES, bool), 1.0
    with as_accelerator(1):
        program = jax.make_jaxpr(move)(*inputs)
    run = jax.jit(lambda leaves: counted(program, leaves))
    (states, scores, *_), (waits, *_) = jax.device_get(run(jax.tree.leaves(inputs)))
    assert waits == 0
    return scores, states @ 2 ** np.arange(formulas.VARIABLES)[::-1]


def test_an_accelerator_sweeps_by_groups_with_the_exact_law():
    clauses = [[1, 2], [-2, 3], [3, -4], [4, 5, -6], [-6, -7], [7, 1], [-1, -5], [2, 2], [3, -3]]
    formula = Formula.from_clauses(clauses, formulas.VARIABLES).with_groups()
    order = formula.groups.variables[formula.groups.variables < formulas.VARIABLES]
    assert len(formula.groups.variables) <= 4 and sorted(order) == list(range(8))
    truth = formulas.scores(clauses)
    scores, ends = accelerator_sweep(formula, np.full(LANES, truth.argmax()), 8)
    np.testing.assert_array_equal(scores, truth[ends])
    start = 1.0 * (np.arange(256) == truth.argmax())
    assert p_value(ends, exact_sweep(start, truth >= 8, order)) > 1e-3
    assert p_value(ends, exact_sweep(start, truth >= 8, order[::-1])) < 1e-9


def test_without_groups_an_accelerator_makes_the_sweep_of_a_cpu():
    formula, starts = formulas.padded(MIXED), np.full(LANES, formulas.scores(MIXED).argmax())
    np.testing.assert_array_equal(
        accelerator_sweep(formula, starts, 10)[1], sweep(formula, starts, 10)[1]
    )
    star = Formula.from_clauses([list(range(1, 200))] + [[1, -k] for k in range(2, 200)])
    assert star.with_groups().groups is None


def test_lowers_for_accelerators():
    inputs = formulas.padded(MIXED), formulas.ASSIGNMENTS, jnp.zeros(256), 0.0, jnp.ones(256, bool)
    text = jax.export.export(move, platforms=["cuda", "tpu"])(*inputs, 1.0).mlir_module()
    assert "f64" not in text
    assert "callback" not in text


def test_other_models_are_refused():
    with pytest.raises(TypeError, match="samples a Formula; got object"):
        Gibbs().check(object())


@pytest.mark.parametrize(("frozen", "sweeps"), [(False, 2), (True, 5)])
def test_sweeps_are_added_where_little_flips(frozen, sweeps):
    formula, active = formulas.padded([[k] for k in range(1, 9)]), np.ones(256, bool)
    draws = Draws.at(np.ones((256, 8), bool), np.full(256, 12, np.float32))
    target = Target(formula, 1.0, 12.0 if frozen else 0.0, active, active)
    sampler = Gibbs(most_sweeps=5)
    first, tuning = adaptive_move(sampler, jax.random.key(0), target, draws, sampler.init(draws))
    second, _ = adaptive_move(sampler, jax.random.key(1), target, first, tuning)
    assert (first.evaluations == 2).all()
    assert (second.evaluations == 2 + sweeps).all()
