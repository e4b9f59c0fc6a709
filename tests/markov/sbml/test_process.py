import dataclasses

import jax
import numpy as np
import pytest

import jaxrare as rare
from tests.markov.sbml.models import after, first_rates, model, reaction

BATCHES = model(reaction({"S": "n - 1"}, {"T": "2*n"}, "k"), {"S": 3, "T": 0}, {"n": 1, "k": 2})
NAMED = model(
    reaction("", {"S": 'id="size"'}, "k*size"),
    {"S": 0},
    {"n": 1, "k": 2},
    assigned={"size": "n", "S": "4*n"},
    level=(3, 1),
)
VOLUME = model(
    reaction("S", "", "cell*k*S*S"),
    {"S": 'initialConcentration="5"'},
    {"side": 2, "k": 1},
    assigned={"cell": "side^2"},
)


def changed(process, **params):
    return dataclasses.replace(process, params=process.params | params)


def test_stoichiometries_follow_the_parameters(read):
    process = read(BATCHES)
    assert after(process) == {"S": 3, "T": 2}
    assert after(changed(process, n=4.0)) == {"S": 0, "T": 8}
    assert [first_rates(changed(process, n=n))[0] for n in (4.0, 5)] == [2, 0]
    process = changed(read(NAMED), n=3.0)
    assert after(process) == {"S": 15} and first_rates(process) == 6


def test_amounts_and_sizes_follow_the_parameters(read):
    process = changed(read(VOLUME), side=3.0)
    assert after(process) == {"S": 44} and first_rates(process) == 225


@pytest.mark.parametrize(
    ("text", "params", "message"),
    [
        (BATCHES, {"n": 1.5}, "stoichiometry of 'S'.* is 0.5"),
        (BATCHES, {"n": 1_000_001.25}, "stoichiometry of 'S'"),
        (VOLUME, {"side": 0.5}, "'S' starts at the amount 1.25"),
        (VOLUME, {"side": 1e5}, "'S' starts at"),
        (NAMED, {"n": -1.0}, "'S' starts at the amount -4"),
    ],
    ids=range(5),
)
def test_a_value_that_cannot_be_honoured(read, text, params, message):
    process = read(text)
    with pytest.raises(ValueError, match=message):
        changed(process, **params)

    def rates(params):
        return process.rates(process.start(None, params), params)

    assert np.isnan(jax.jit(rates)(process.params | params)).all()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"k": 1e-50}, "'k' is 1e-50, beyond float32"),
        ({"n": 2.0**24 + 1}, "in float32, the stoichiometry"),
        ({"kk": 1.0}, "'kk', which is no parameter.*mean 'k'"),
    ],
)
def test_a_change_that_would_be_lost(read, params, message):
    with pytest.raises(ValueError, match=message):
        changed(read(NAMED), **params)


def test_functions_of_the_user_may_take_more_parameters(read):
    process = read(BATCHES)
    faster = dataclasses.replace(
        process,
        rates=lambda state, params: params["speed"] * process.rates(state, params),
        params=process.params | {"speed": 3.0},
    )
    assert first_rates(faster) == 6


def test_only_a_parameter_that_moves_counts_has_no_derivative(read):
    """Four batches of three, at the rate k, take 4 / k."""
    process = read(model(reaction("", {"S": "n"}, "k"), {"S": 0}, {"n": 3, "k": 2}))

    def log_wait(params):
        return rare.mean_hitting_time(
            0, changed(process, **params), lambda x: x["S"], at_least=12
        ).log_value

    value, slopes = jax.value_and_grad(log_wait)(process.params)
    np.testing.assert_allclose([value, slopes["k"]], [np.log(2), -0.5], rtol=1e-3)
    assert np.isnan(slopes["n"])
