"""The tie rules of the moving population, against exact answers."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare import theory
from jaxrare.walks import crossing, ties
from jaxrare.walks.population_state import Crossing
from jaxrare.walks.record import Volume, Walks
from tests.checks import deviation, repeat, variance_deviation
from tests.scores import Exact, rising, shaped

P = np.exp(-3)
DELTAS = {"exponential": [], "mixed": [np.exp(-1.5)], "discrete": [np.exp(-1)] * 3}


def values(**options):
    def run(model):
        def ask(key):
            return rare.probability(key, model, at_least=3, sampler=Exact(), **options).value

        return jax.lax.map(ask, jax.random.split(jax.random.key(0), 1000))

    compiled = jax.jit(run)
    return {law: np.asarray(compiled(rising(law))) for law in DELTAS}


@pytest.mark.parametrize("rule", ["strict", "non_strict", "pure_poisson"])
def test_the_last_particle_has_the_papers_mean_and_variance(rule):
    for law, found in values(walks=10, batch=1, lanes=4, ties=rule).items():
        assert deviation(found, P) < 4
        variance = P**2 * theory.relative_variance(rule, P, DELTAS[law], 10)
        assert variance_deviation(found, P, variance) < 4


def test_the_default_rule_is_unbiased_in_small_batches():
    for found in values(walks=16, batch=8).values():
        assert deviation(found, P) < 4


def test_the_last_particle_under_mcmc():
    def ask(key):
        return rare.probability(key, shaped(floor=1), above=1.5, walks=64, batch=1).value

    assert deviation(repeat(ask, 150), stats.norm.sf(2)) < 4


def test_the_default_stopping_boundary_is_unbiased():
    """Sum the estimate over every way that a stream can end, for a chance near both quotas."""
    walks, survivors, chance = 300, 290, 0.028
    usual, reduced = (int(ties.quota("auto", survivors, 0, n, walks)) for n in (0, 10**9))
    assert reduced < usual
    switch = 16 * walks
    early, late, found = (
        np.arange(walks + 1, switch + 1),
        np.arange(switch + 1, 9000),
        np.arange(reduced, usual),
    )
    ends = [
        (stats.nbinom.pmf(early - usual, usual, chance), ties.log_escape(usual, early, True)),
        (stats.binom.pmf(found, switch, chance), ties.log_escape(found, switch, False)),
        (stats.nbinom.pmf(late - reduced, reduced, chance), ties.log_escape(reduced, late, True)),
    ]
    assert all(weights.sum() > 0.1 for weights, _ in ends)
    mean = sum(weights @ np.exp(np.asarray(logs, float)) for weights, logs in ends)
    assert mean == pytest.approx(chance, rel=1e-5)


def test_many_small_steps_do_not_drift_in_float32():
    walks, rounds = 100_000, 200_000
    full = Crossing(
        0.0, 0.0, jnp.int32(2), jnp.zeros(2), jnp.int32(walks), jnp.int32(walks - 1), False, None
    )
    two = Walks(None, jnp.zeros(2), jnp.arange(2), None)
    state = SimpleNamespace(crossing=full, walks=two, fill=SimpleNamespace(lanes=two))

    def cross(_, volume):
        state.volume = volume
        return crossing.finish(state, None)

    start = replace(Volume.start(2), log_tail=jnp.float32(-20))
    found = jax.lax.fori_loop(0, rounds, cross, start).log_tail
    assert found == pytest.approx(-20 + rounds * np.log1p(-1 / walks), abs=1e-4)
