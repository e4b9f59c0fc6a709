"""Where float32 would give a wrong number, a run goes on in float64 or says that it cannot."""

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxrare as rare
from tests import beam
from tests.checks import assert_near

N, SMALL = stats.norm, {"walks": beam.WALKS}


def _shifted(u, shift):
    return (u[0] + shift) - shift


CANCELLING = rare.Model(_shifted, 2, params=3e6)


def clearance(size, wrap=lambda score: score):
    inputs = {"hole": N(size + 50 * 2**0.5, 10), "shaft": N(size, 10)}
    return rare.Model(wrap(lambda x: x["hole"] - x["shaft"]), inputs)


def in_float64(estimate, truth):
    assert_near(estimate, truth)
    assert estimate.details["precision"] == "float64" and not jax.config.jax_enable_x64


def test_an_ordinary_model_stays_in_float32():
    assert beam.failure().details["precision"] == "float32"


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: rare.external(f, batched=True)])
def test_inputs_that_are_large_beside_their_spread(wrap):
    in_float64(rare.probability(0, clearance(1e9, wrap), below=0.0, **SMALL), N.sf(5))


def test_a_score_that_cancels():
    in_float64(rare.probability(0, CANCELLING, above=5.0, **SMALL), N.sf(5))
    in_float64(rare.quantile(0, CANCELLING, tail=N.sf(5.1), method="splitting", **SMALL), 5.1)


def test_a_yes_or_no_that_rounding_withholds():
    model = rare.Model(lambda u, shift: _shifted(u, shift) > 2, 2, params=3e6)
    in_float64(rare.probability(0, model, at_least=1, **SMALL), N.sf(2))


def test_a_mean_and_an_evidence():
    model = rare.Model(lambda u, shift: -2 * _shifted(u, shift) ** 2, 2, params=2e7)
    in_float64(rare.mean(0, model, walks=512), -2.0)
    in_float64(rare.evidence(0, model, method="splitting", walks=1024), 5**-0.5)


def test_a_threshold_and_a_score_beyond_the_range_of_float32():
    model = rare.Model(lambda u, scale: u[0] * scale * scale, 2, params=1e-30)
    in_float64(rare.probability(0, model, above=4e-60, method="splitting", **SMALL), N.sf(4))


def test_under_jit_such_a_threshold_is_refused():
    with pytest.raises(ValueError, match="range of float32"):
        jax.jit(lambda key: rare.probability(key, CANCELLING, above=1e-60))(jax.random.key(0))


def test_an_atom_at_a_threshold_that_no_float_holds_is_no_rounding():
    model = rare.Model(lambda u: 0.1 * jnp.floor(u[0]), 2)
    estimate = rare.probability(0, model, above=0.3, **SMALL)
    assert_near(estimate, N.sf(4))


def test_under_jit_the_status_says_so():
    def ask(model, key):
        return rare.probability(key, model, above=5.0, method="splitting", **SMALL).status

    for shift, status in ((3e6, rare.Status.COARSE_SCORE), (1.0, rare.Status.OK)):
        assert jax.jit(ask)(CANCELLING.with_params(shift), jax.random.key(0)) == status


def test_the_second_run_keeps_to_the_budget_and_takes_over_the_checkpoint(tmp_path):
    def ask(**controls):
        return rare.probability(0, CANCELLING, above=5.0, method="splitting", **SMALL, **controls)

    whole = ask()
    with pytest.warns(rare.UntrustedWarning, match="coarse_score"):
        assert ask(max_evaluations=0.7 * whole.evaluations // 1).evaluations < whole.evaluations
    for _ in range(2):
        assert ask(checkpoint=tmp_path / "run").value == whole.value
