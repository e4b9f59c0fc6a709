"""An edit compiles only what sees the score, and what has changed is never taken for the old."""

import contextlib
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.models import memory, probe
from tests import beam
from tests.checks import assert_near

UP, HEIGHT = 1 / 3, 10


@contextlib.contextmanager
def traced_names():
    names = []

    def listen(event, *_, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_other_laws_and_another_score_share_the_engines():
    beam.failure()
    model = rare.Model(lambda x: 9 - x[0] - x[1], [stats.norm(1, 1), stats.norm(0, 1)])
    with traced_names() as names:
        assert_near(beam.failure(model=model), stats.norm.sf(8 / 2**0.5))
    assert any("_refill" in name for name in names)
    assert not [name for name in names if "_turn" in name or "_fitted" in name]


def test_another_outside_function_and_budget_compile_nothing():
    def ask(gap, budget):
        model = rare.Model(rare.external(lambda u: gap - u[:, 0], batched=True), 2)
        copy = pickle.loads(pickle.dumps(rare.external(np.sum)))
        assert copy.function is np.sum
        return rare.probability(0, model, below=0.0, max_evaluations=budget, method="importance")

    ask(4.0, 5000)
    with traced_names() as names:
        assert_near(ask(5.0, 6000), stats.norm.sf(5))
    assert not names


def test_a_model_that_is_made_again_compiles_nothing():
    def ask():
        model = rare.Model(lambda u: u[0] + 0.25 * u[1], 2)
        return beam.failure(
            model=model.with_score(lambda u: 4 - u[0]), given=lambda u: -(u[1] ** 2)
        )

    first = ask().value
    with traced_names() as names:
        assert ask().value == first
    assert not names


def _slope(factor):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: factor * tangent)
    return lambda u: same(u[0])


def _outside(factor):
    def scaled(x):
        return factor * x

    return lambda u: jax.pure_callback(scaled, u[0], u[0], vmap_method="expand_dims")


def test_functions_that_differ_only_behind_a_name_share_nothing():
    points, sign = np.ones((2, 4), "f"), np.float32(1)
    for factor in (2.0, 3.0):
        assert (
            probe.gradients_at(rare.Model(_slope(factor), 2), sign, points, None)[1][0, 0] == factor
        )
        assert probe.scores_at(rare.Model(_outside(factor), 2), sign, points)[0] == factor
    for name in "ab":
        model = rare.Model(lambda _: 0.0, 2, transform=lambda u, name=name: {name: u})
        assert list(probe.variables_of(model, points.T)) == [name]


def test_a_rough_answer_costs_little():
    model = rare.Model(lambda u: u.sum() / 2**0.5, 2)
    estimate = rare.probability(0, model, above=5.0, relative_error=0.05)
    assert_near(estimate, stats.norm.sf(5))
    assert estimate.relative_error <= 0.05 and estimate.evaluations < 100_000


def test_a_score_with_large_working_arrays_runs_in_batches():
    def solve(u):
        return jnp.linalg.solve(jnp.diag(3 + jnp.tanh(jnp.resize(u, 100))), jnp.ones(100))[0]

    model, states = rare.Model(solve, 2), np.linspace(-1, 1, 2**16, dtype="f").reshape(-1, 2)
    evaluate = jax.jit(lambda x: model.evaluate(x, jnp.ones(len(x), bool))[0])
    used = evaluate.lower(states).compile().memory_analysis().temp_size_in_bytes
    assert used < 3 * 4 * memory._MOST_NUMBERS < states.size * 100 * 100
    few = states[:3001]
    np.testing.assert_allclose(evaluate(few), 1 / (3 + np.tanh(few[:, 0])), rtol=1e-5)


def _start(key):
    return 1


def _step(key, n):
    return n + jnp.where(jax.random.bernoulli(key, UP), 1, -1)


def _rates(n):
    return jnp.array([UP, 1 - UP])


def _jump(n, event):
    return n + 1 - 2 * event


def _height(n):
    return n / HEIGHT


@pytest.mark.parametrize(
    "build", [lambda: rare.Chain(_start, _step), lambda: rare.JumpProcess(_start, _rates, _jump)]
)
def test_a_changed_global_is_seen(build, monkeypatch):
    for up, height in ((1 / 3, 10), (0.45, 10), (0.45, 20)):
        monkeypatch.setitem(globals(), "UP", up)
        monkeypatch.setitem(globals(), "HEIGHT", height)
        odds = (1 - up) / up
        estimate = rare.hitting_probability(0, build(), _height, learn=False, paths=512)
        assert_near(estimate, (odds - 1) / (odds**height - 1))


def _drift(x):
    return UP + 0 * x


def test_a_changed_global_is_seen_by_an_sde_and_its_observable(monkeypatch):
    def start(key):
        return 0.0

    potential = rare.potentials.increment(0.0)
    for up, height in ((1.0, 1), (2.0, 1), (2.0, 4)):
        monkeypatch.setitem(globals(), "UP", up)
        monkeypatch.setitem(globals(), "HEIGHT", height)
        chain = rare.SDE(start, _drift, 1.0).chain(1.0)
        estimate = rare.path_expectation(0, chain, _height, steps=2, log_potential=potential)
        assert_near(estimate, 2 * up / height)


def test_each_thread_gets_its_own_exception():
    def fail(x, own):
        raise KeyError(int(np.ravel(own)[0]))

    inside = rare.Model(
        lambda u, own: jax.pure_callback(fail, u[0], u[0], own, vmap_method="expand_dims"),
        2,
        params=0,
    )
    outside = rare.Model(rare.external(fail), 2, params=0)

    def work(own):
        for model in 8 * [inside, outside]:
            with pytest.raises(KeyError) as raised:
                beam.failure(model=model.with_params(own), method="splitting")
            assert raised.value.args == (own,)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, [1, 12]))


def test_the_first_import_may_be_inside_jit():
    program = """
import jax
def imported(x):
    import jaxrare
    return x
jax.jit(imported)(0)
from tests import toy
from jaxrare.runtime.settings import outside_transforms
assert outside_transforms() and toy.ask().ok and jax.jit(toy.ask)(jax.random.key(0)).ok
"""
    with beam.launch("-c", program) as child:
        assert child.wait(timeout=300) == 0
