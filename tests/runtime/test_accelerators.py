"""The code and the sizes that an accelerator gets, tried on the CPU under the one switch."""

import math
import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.benchmarks import accelerator_programs
from experiments.benchmarks.device_cases import CASES
from experiments.calibration import formulas
from jaxrare.integrals.plan import Plan, Question
from jaxrare.markov.steady_state import recurrent
from jaxrare.potentials import increment
from jaxrare.primitives import bins, loops
from jaxrare.primitives.platforms import SWITCH, as_accelerator, by_platform
from jaxrare.runtime import driver
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.hardware import Hardware
from jaxrare.walks.population import Population
from tests.released.runs import PATH, WALK

PLANE = rare.Model(lambda u: u.sum() / 20**0.5, 20)
QUEUE = rare.Chain(lambda key: 1, lambda key, n: abs(n + 1 - 2 * jax.random.bernoulli(key, 0.7)))


@pytest.mark.parametrize(
    ("name", "most_waits"),
    [("splitting", 400), ("evidence", 4000), ("queues", 5000), ("steady_state", 5000)],
)
def test_a_question_is_right_and_seldom_waits(name, most_waits):
    row = accelerator_programs.measure(name, CASES[name](), growth=1)
    assert row["status"] == "ok" and abs(row["errors off"]) < 4
    assert 100 < row["waits for the host"] < most_waits
    assert row["conditionals, CUDA"] == row["loose products"] == 0
    assert row["most in one stage"] <= 100 and (row["solver calls"] > 0) == (name == "evidence")
    # A steady state adds the time of each path that ends to its root, and to a cell of its curve.
    # There are thousands of both.
    assert row["float scatters"] == 2 * (name == "steady_state")


def test_a_count_is_right_and_waits_a_few_times_for_each_sweep():
    formula = formulas.random_formula(18, 50)
    with accelerator_programs.counting() as tally:
        estimate = rare.count(0, formula, walks=512)
    truth, sweeps = formulas.exact_tail(formula)[-1], estimate.evaluations / 512
    assert estimate.ok and abs(estimate.value / truth - 1) < 4 * estimate.relative_error
    assert (formula.satisfied(estimate.samples) == formula.num_clauses).all()
    # A CPU's sweep has two turns for each variable, and this one has two for each group.
    assert tally.counts[0] < 8 * sweeps and tally.counts[1] < 2 * 12 * sweeps


@pytest.mark.parametrize(
    ("numbers", "gigabytes", "growth"), [(2**16, 16, 32), (500 * 2**15, 16, 8), (500 * 2**15, 1, 1)]
)
def test_growth_stays_within_memory(numbers, gigabytes, growth):
    memory = {"bytes_limit": gigabytes * 2**30}
    card = Hardware.of(types.SimpleNamespace(platform="gpu", memory_stats=lambda: memory))
    assert card.growth(numbers) == growth
    assert jax.jit(lambda: card.growth(numbers))() == 1


class Planned(Exception):
    """It holds the first engine of a question."""


@pytest.fixture
def planned(monkeypatch):
    def stop(engine, *_):
        raise Planned(getattr(engine, "population", engine))

    def engine_of(ask, growth, **controls):
        with as_accelerator(growth), pytest.raises(Planned) as stopped:
            ask(**controls)
        return stopped.value.args[0]

    monkeypatch.setattr(driver, "run", stop)
    return engine_of


@pytest.mark.parametrize(
    ("size", "ask"),
    [
        ("walks", lambda **c: rare.probability(0, PLANE, above=6.0, **c)),
        ("walks", lambda **c: rare.probability(0, PLANE, above=6.0, method="splitting", **c)),
        ("walks", lambda **c: rare.quantile(0, PLANE, tail=1e-9, **c)),
        ("walks", lambda **c: rare.mean(0, PLANE, **c)),
        ("walks", lambda **c: rare.mean(0, PLANE, tail=1e-4, **c)),
        ("walks", lambda **c: rare.evidence(0, PLANE, **c)),
        ("walks", lambda **c: rare.count(0, PATH, **c)),
        ("paths", lambda **c: rare.hitting_probability(0, WALK, abs, learn=False, **c)),
        (
            "copies",
            lambda **c: rare.steady_state_probability(
                0, QUEUE, abs, at_least=20, recurrency_level=1, **c
            ),
        ),
        (
            "particles",
            lambda **c: rare.path_expectation(
                0, WALK, abs, steps=2, log_potential=increment(1), **c
            ),
        ),
    ],
)
def test_defaults_grow_unless_a_budget_or_an_error_is_given(size, ask, planned):
    usual, grown = (getattr(planned(ask, growth), size) for growth in (0, 32))
    assert grown == pytest.approx(32 * usual, rel=1e-3)
    for controls in ({"max_evaluations": 10**9}, {"relative_error": 0.05}):
        cpu, card = (planned(ask, growth, **controls) for growth in (0, 32))
        for name in (size, "lanes"):
            assert getattr(card, name, None) == getattr(cpu, name, None)


def looped(u):
    return jax.lax.fori_loop(0, 2**14, lambda _, x: 0.5 * x + u[0], 0.0)


def settled(u):
    return jax.lax.while_loop(lambda x: x < u[0], lambda x: x + 0.1, 0.0)


@pytest.mark.parametrize(
    ("score", "further"),
    [
        (jnp.sum, 16),
        (lambda u: (jnp.outer(u, u) @ jnp.ones((20, 32))).sum(), 2),
        (looped, 1),
        (settled, 1),
    ],
)
def test_only_cheap_work_grows_further(score, further, planned):
    def batches(most):
        with as_accelerator(most):
            return Plan.of(Question("probability"), rare.Model(score, 20), Limits(), {}).batches

    def step(key, x):
        return 0.9 * x + score(jax.random.normal(key, (20,)))

    def ask():
        chain = rare.Chain(lambda key: 0.0, step)
        return rare.steady_state_probability(0, chain, abs, at_least=20, recurrency_level=1)

    assert batches(512) == further * batches(32) == further * batches(0)
    assert planned(ask, 512).copies == further * planned(ask, 32).copies


def test_a_large_batch_hands_on_a_sample_that_is_true_to_the_event():
    with as_accelerator(8):
        estimate = rare.probability(0, rare.Model(lambda u: u[0], 1), above=3.0)
    shift, error = (estimate.details["sensitivities"][name][0] for name in ("shift", "shift_error"))
    assert abs(estimate.value / stats.norm.sf(3) - 1) < 4 * estimate.relative_error < 0.003
    assert abs(shift - stats.norm.pdf(3) / stats.norm.sf(3)) < 4 * error < 0.01


def test_a_stage_with_more_paths_than_it_can_count_is_still_right(monkeypatch):
    """On a card the capacity is so large that a factor of 128 would overflow at its full size."""
    monkeypatch.setattr(recurrent, "MOST_PATHS", 2**15)
    queue = rare.Chain(
        lambda key: 1, lambda key, n: abs(n - 1 + 2 * (jax.random.uniform(key) < 0.02))
    )
    estimate = rare.steady_state_probability(0, queue, abs, at_least=6, recurrency_level=1)
    factors, chances = estimate.details["factors"], estimate.details["stage_probabilities"]
    assert factors[0] * chances[0] * factors[1] > 2**15
    truth = 49.0**-5 / (1 + 0.98 * 48 / 49)
    assert abs(estimate.value / truth - 1) < 4 * estimate.relative_error < 0.6


def test_a_cooled_evidence_grows_its_draws_and_not_its_chains():
    def plan(most):
        with as_accelerator(most):
            return Plan.of(Question("evidence"), rare.Model(jnp.sum, 100), Limits(), {})

    usual, grown = plan(0), plan(512)
    assert grown.cools and (grown.walks, grown.batch) == (usual.walks, 32 * usual.batch)


def test_lanes_fill_the_card(planned):
    def ask(**sizes):
        return rare.hitting_probability(0, WALK, abs, learn=False, **sizes)

    sizes = {}, {"paths": 1000}, {"paths": 2**22}, {"lanes": 7}
    assert [planned(ask, 32, **given).lanes for given in sizes] == [2**15, 992, 2**17, 7]


def test_a_mean_has_the_same_walks_under_grad(planned):
    def slope():
        model = rare.Model(lambda u, shift: u[0] + shift, 1, params=0.0)
        return jax.grad(lambda shift: rare.mean(0, model.with_params(shift)).value)(0.0)

    assert planned(slope, 32).walks == 32 * planned(slope, 1).walks


@pytest.mark.parametrize(("error", "growth"), [(0.05, 1), (1e-3, 1), (1e-4, 16), (1e-5, 32)])
def test_draws_grow_only_as_far_as_a_fine_error_takes_them_anyway(error, growth):
    def batch(most):
        with as_accelerator(most):
            plan = Limits.of({"relative_error": error})
            return Plan.of(Question("probability"), PLANE, plan, {}).batch

    assert batch(32) == growth * batch(0)


def test_a_grown_population_still_burns_in(planned, monkeypatch):
    engine = planned(lambda: rare.evidence(0, rare.Model(jnp.sum, 2), walks=2**18), 32)
    asked = []
    monkeypatch.setattr(Population, "_burn_in", lambda *_: asked.append(True) or 0)
    jax.eval_shape(lambda key: engine._draw(engine.init(key)), jax.random.key(0))
    assert engine.walks > 2**17 and asked


@pytest.mark.parametrize("growths", [(2, 0), (0, 2)])
def test_a_chain_resumes_on_other_hardware_with_its_first_sizes(growths, tmp_path):
    def ask(**controls):
        return rare.hitting_probability(0, QUEUE, abs, at_least=12, before=0, samples=0, **controls)

    with as_accelerator(growths[0]):
        whole = ask()
        with pytest.warns(rare.UntrustedWarning, match="time_limit"):
            ask(checkpoint=tmp_path / "run.npz", max_seconds=1e-6)
    with as_accelerator(growths[1]):
        resumed = ask(checkpoint=tmp_path / "run.npz")
    assert (resumed.value, resumed.evaluations) == (whole.value, whole.evaluations)
    assert abs(whole.value * ((7 / 3) ** 12 - 1) / (4 / 3) - 1) < 4 * whole.relative_error


def test_an_outside_score_needs_no_cpu_device(monkeypatch):
    """JAX's own callbacks put their arguments on one, which ``JAX_PLATFORMS=cuda`` rules out."""
    model = rare.Model(rare.external(lambda u: u[:, 0] + np.float32(1), batched=True), 1)
    program = jax.jit(jax.vmap(model.evaluate, (0, None)))
    states, active = np.float32([[[1], [2]], [[3], [4]]]), np.ones(2, bool)
    with as_accelerator(1):
        program = program.lower(states, active).compile()
    monkeypatch.setattr("jax._src.xla_bridge.local_devices", None)
    assert program(states, active)[0].tolist() == [[2, 3], [4, 5]]


@pytest.mark.parametrize("growth", [0, 1])
@pytest.mark.parametrize("values", [1, 7, 1000])
def test_sums_by_bin(growth, values):
    random = np.random.default_rng(values)
    owners = random.choice([0, 3, 4, 9], values, p=[0.7, 0.1, 0.1, 0.1])
    numbers = (random.random(values) * 1e-6 ** owners.clip(max=4)).astype(np.float32)
    with as_accelerator(growth):
        totals = jax.jit(bins.sums_by_bin, static_argnums=2)(numbers, owners, 11)
        logs = jax.jit(bins.log_sums_by_bin, static_argnums=2)(np.log(numbers), owners, 11)
    np.testing.assert_allclose(totals, np.bincount(owners, numbers, 11), rtol=1e-5)
    np.testing.assert_allclose(np.exp(logs), totals, rtol=1e-4)


@pytest.mark.parametrize("turns", [0, 1, 64, 130])
def test_a_loop_in_blocks_takes_just_its_turns(turns):
    with as_accelerator(1):
        total = jax.jit(lambda turns: loops.repeat(turns, lambda k, total: total + k + 1, 0))(turns)
    assert total == math.comb(turns + 1, 2)


def test_the_switch_reaches_programs_that_were_compiled_without_it():
    which = jax.jit(lambda x: by_platform(lambda: x, lambda: -x))
    assert which(1) == 1
    with as_accelerator(1):
        assert which(1) == -1
    assert which(1) == 1
    program = "from jaxrare.runtime import devices; print(devices.hardware().growth(1))"
    told = subprocess.check_output([sys.executable, "-c", program], env=os.environ | {SWITCH: "4"})
    assert int(told) == 4


def test_the_choice_of_platform_survives_vmap_and_grad():
    def cube(x):
        return by_platform(lambda: x**3, lambda: x * x * x)

    points = np.float32([1, 2])
    assert jax.jit(jax.vmap(jax.grad(cube)))(points).tolist() == [3, 12]
    assert jax.grad(jax.grad(cube))(2.0) == 12
    which = jax.jit(jax.vmap(lambda x: by_platform(lambda: x, lambda: -x)))
    assert which(points).tolist() == [1, 2]
    assert "negate" in which.trace(points).lower(lowering_platforms=("cuda",)).as_text()


def test_a_score_may_print(capfd):
    model = rare.Model(lambda u: jax.debug.print("seen") or u[0], 1)
    jax.jit(model.evaluate)(jnp.ones((1, 1)), jnp.ones(1, bool))
    jax.effects_barrier()
    assert "seen" in capfd.readouterr().out
