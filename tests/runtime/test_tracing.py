"""The core is pure JAX: it traces, lowers for accelerators, and compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.benchmarks.accelerator_programs import conditionals, loose_products
from tests.checks import compilations
from tests.scores import rising, shaped

PHYSICAL = rare.Model(jnp.sum, stats.lognorm([0.1, 0.2]), correlation=[[1, 0.5], [0.5, 1]])
DEPENDENT = rare.Model(jnp.sum, stats.lognorm([0.1, 0.2]), copula=rare.copulas.Gumbel(2.0))
QUESTIONS = {
    "probability": lambda key: rare.probability(key, PHYSICAL, above=5.0),
    "quantile": lambda key: rare.quantile(key, shaped(), tail=1e-6),
    "mean": lambda key: rare.mean(key, shaped()),
    "shortfall": lambda key: rare.mean(key, DEPENDENT, tail=1e-4),
    "given data": lambda key: rare.probability(key, PHYSICAL, above=5.0, given=lambda x: -x[0]),
    "truncated mean": lambda key: rare.mean(key, shaped(), truncation=rare.Truncation.geometric(4)),
    "evidence": lambda key: rare.evidence(key, shaped()),
    "independent walks": lambda key: rare.increasing_walks(
        key, rising("mixed"), above=3.0, sampler=rare.samplers.InverseTail()
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_lowers_for_cuda_and_tpu(name):
    traced = jax.jit(lambda key: QUESTIONS[name](key).log_value).trace(jax.random.key(0))
    # A module for both at once would hold JAX's own choices between them.
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "f64" not in text and "callback" not in text
        assert loose_products(text) == 0
        # An evidence's are inside JAX's eigh and svd.
        assert conditionals(text) <= {
            "quantile": 1,
            "evidence": 2,
            "shortfall": 2,
            "given data": 4,
        }.get(name, 0)


def test_a_scores_products_have_full_precision_unless_the_user_chose_one():
    model = rare.Model(lambda u: (u @ np.ones((4, 4), np.float32)).max(), 4)

    def lowered(method):
        program = jax.jit(lambda key: rare.probability(key, model, above=9.0, method=method).value)
        return program.trace(jax.random.key(0)).lower(lowering_platforms=("tpu",)).as_text()

    assert loose_products(lowered("auto")) == 0
    with jax.default_matmul_precision("bfloat16"):
        assert loose_products(lowered("splitting")) > 0


@pytest.mark.parametrize("question", [rare.probability, rare.quantile, rare.mean, rare.evidence])
def test_float64_throughout(question):
    limit = {rare.probability: {"above": 3.0}, rare.quantile: {"tail": 1e-6}}.get(question, {})
    with jax.enable_x64(True):
        model = rare.Model(jnp.sum, stats.lognorm([0.1, 0.2]))
        shape = jax.eval_shape(
            lambda key: question(key, model, **limit).log_value, jax.random.key(0)
        )
    assert shape.dtype == np.float64


def test_jit_and_vmap_over_keys_and_thresholds():
    keys, levels = jax.random.split(jax.random.key(0), 3), jnp.array([1.0, 3.0, 5.0])
    batch = jax.jit(
        jax.vmap(lambda key, level: rare.probability(key, shaped(), above=level, walks=4096))
    )(keys, levels)
    assert batch.ok.all() and batch.interval()[0].shape == (3,)
    assert (abs(batch.log_value - stats.norm.logsf(levels)) < 4 * batch.relative_error).all()


def test_a_new_key_threshold_or_data_does_not_compile_again():
    first = rare.probability(0, shaped(), above=3)
    # A stage is compiled when it is first needed, and only a stepped score needs the fit.
    rare.probability(0, shaped(floor=1), above=3)
    models, key = (shaped(), shaped(floor=1), shaped(low=-7)), jax.random.key(1)
    with compilations() as compiled:
        again = rare.probability(0, models[0], above=3)
        rare.probability(key, models[1], at_least=np.float64(2.5))
        rare.probability(2, models[2], below=-4.0)
        assert not compiled
        jax.jit(lambda x: x + 1)(0.0)
        assert compiled
    assert again.value == first.value
