import dataclasses
import itertools

import jax
import numpy as np
import pytest

from jaxrare.markov.jump_process import rates_of
from tests.markov.sbml.models import after, first_rates, model, reaction

pytestmark = pytest.mark.filterwarnings("error")
DILUTE = {"Z": 'initialAmount="20"'}


@pytest.mark.parametrize("factors", [*itertools.permutations(["k", "1e-30", "cell*Z^4"])])
def test_the_order_of_the_factors_does_not_matter(read, factors):
    text = model(reaction("Z", "", "*".join(factors)), DILUTE, {"k": 2e-28}, 'size="1e-18"')
    np.testing.assert_allclose(first_rates(read(text)), [32], rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "size", "rate"),
    [
        ("1e-60*Z", 1e-60, 20),
        ("Z^6/(K^6 + Z^6)", 1e10, 64 / 65),
        ("exp(-200*K*1e9)*exp(201)", 1, np.e),
        ("(1 - exp(-K*Z))/K", 1, 20),
        ("factorial(3*Z)/factorial(3*Z - 2)", 1, 3540),
        ("floor(10*share)", 1, 7),
    ],
)
def test_a_rate_is_rounded_only_at_the_end(read, law, size, rate):
    text = model(reaction("Z", "", law), DILUTE, {"K": 1e-9, "share": 0.7}, f'size="{size}"')
    np.testing.assert_allclose(first_rates(read(text)), [rate], rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "count", "rate"),
    [
        ("1 - Z/100", 100, 0),
        ("Z*(1 - Z/K)", 50, 0),
        ("1 + -share*Z", 100, 0),
        ("floor(Z/49) + ceil(Z*share*100)", 49, 50),
        ("piecewise(1, Z/10 > 30*share, 2)", 3, 2),
        ("quotient(Z, 49) + rem(Z/10, 10*share) + rem(-Z, 5)", 294, 2),
        ("(Z - K)^(K/25)", 47, 9),
    ],
)
def test_rounding_does_not_cross_a_boundary(read, law, count, rate):
    step = reaction("", "Z", law)
    process = read(model(step, {"Z": 0}, {"K": 50, "share": 0.01}, level=(3, 2)))
    assert (jax.jit(rates_of)(process, {"Z": np.full(16, count, np.int32)}) == rate).all()


def test_a_large_amount_is_exact(read):
    species = {"Z": 'initialConcentration="0.3"'}
    text = model(reaction("Z", "", "1"), species, {"V": 1e9}, assigned={"cell": "V"})
    assert after(read(text)) == {"Z": 299_999_999}


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("wide", [False, True])
def test_derivatives_of_compiled_rates(read, outer, wide):
    law = "piecewise(k*1e-50*Z^n*cell, Z > 1, 0)"
    process = read(model(reaction("Z", "", law), DILUTE, {"k": 2, "n": 3}, 'size="1e-25"'))

    @jax.jit
    def rate(params):
        model = dataclasses.replace(process, params=params)
        return model.rates(model.start(None, params), params)[0]

    with jax.enable_x64(wide):
        slopes = outer(rate)(process.params)
    np.testing.assert_allclose([slopes["k"], slopes["n"]], [8e3, 16e3 * np.log(2e26)], rtol=1e-5)
