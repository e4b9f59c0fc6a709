"""The code and the sizes that an accelerator gets, tried on the CPU."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments.benchmarks import accelerator_programs
from experiments.calibration import formulas
from jaxrare.potentials import increment
from jaxrare.primitives.platforms import by_platform
from jaxrare.runtime import devices, driver
from jaxrare.runtime.controls import Plan
from jaxrare.walks import splitting
from tests.released.runs import PATH, WALK


def test_a_probability_is_right_and_seldom_waits():
    (row,) = accelerator_programs.main(["--quick"], standalone_mode=False)
    assert row["conditionals, CUDA"] == row["conditionals, TPU"] == row["loose products"] == 0
    assert abs(row["errors from the truth"]) < 4
    assert row["waits for the host"] < 400


def test_a_count_is_right_and_waits_a_few_times_for_each_sweep():
    formula = formulas.random_formula(18, 50)
    ask = functools.partial(rare.count, formula=formula, walks=512)
    with accelerator_programs.emulated("cuda") as tally:
        estimate = ask(0)
    truth, sweeps = formulas.exact_tail(formula)[-1], estimate.evaluations / 512
    assert estimate.ok and abs(estimate.value / truth - 1) < 4 * estimate.relative_error
    assert (formula.satisfied(estimate.samples) == formula.num_clauses).all()
    # A CPU's sweep has two turns for each variable.
    assert tally.counts[0] < 8 * sweeps and tally.counts[1] < 12 * sweeps


@pytest.mark.parametrize(
    ("inputs", "gigabytes", "walks"), [(2, 16, 2**20), (500, 16, 2**18), (500, 1, 2**15)]
)
def test_the_default_population_grows_within_memory(inputs, gigabytes, walks, monkeypatch):
    model = rare.Model(jnp.sum, inputs)
    assert splitting.population(model, None, Plan(), {}).walks == 2**15
    stats = {"bytes_limit": gigabytes * 2**30}
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(devices, "_first_device", lambda _: gpu)
    grown = splitting.population(model, None, Plan(), {})
    assert grown.walks == walks and grown.lanes > walks / 8
    assert splitting.population(model, None, Plan(), {"walks": 100}).walks == 100


@pytest.mark.parametrize(
    ("name", "usual", "ask"),
    [
        ("walks", 4096, lambda **c: rare.count(0, PATH, **c)),
        ("paths", 4096, lambda **c: rare.hitting_probability(0, WALK, abs, learn=False, **c)),
        (
            "particles",
            10_000,
            lambda **c: rare.path_expectation(
                0, WALK, abs, steps=2, log_potential=increment(1), **c
            ),
        ),
    ],
)
def test_other_defaults_grow_unless_there_is_a_budget(name, usual, ask, monkeypatch):
    def stop(engine, *_):
        raise LookupError(getattr(engine, name))

    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: None)
    monkeypatch.setattr(devices, "_first_device", lambda _: gpu)
    monkeypatch.setattr(driver, "run", stop)
    for controls, size in (({}, 32 * usual), ({"max_evaluations": 10**6}, usual)):
        with pytest.raises(LookupError, match=f"^{size}$"):
            ask(**controls)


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
