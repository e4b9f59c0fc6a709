"""Labels that are summed out, and rough maps for latent shapes, beside sums and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxrare as rare
from jaxrare.models import site_guesses
from jaxrare.models.probe import scores_of, variables_of
from tests.checks import assert_near, deviation

SEEN = np.array([0.3, 2.1, 1.7, -0.4, 1.0])
PATHS = np.array(list(itertools.product([0, 1], repeat=len(SEEN))))


def in_plate():
    high = numpyro.sample("high", dist.Normal())
    with numpyro.plate("row", len(SEEN)):
        state = numpyro.sample("state", dist.Bernoulli(0.2))
        numpyro.sample("y", dist.Normal(high * state), obs=SEEN)


def in_scan(memory=0):
    high = numpyro.sample("high", dist.Normal())

    def step(last, value):
        state = numpyro.sample("state", dist.Bernoulli(0.2 + 0.7 * last[memory]))
        numpyro.sample("y", dist.Normal(high * state), obs=value)
        return jnp.stack([state, last[0]]), None

    scan(step, jnp.zeros(2, int), SEEN)


def reading_its_neighbour():
    high = numpyro.sample("high", dist.Normal())
    with numpyro.plate("row", len(SEEN)):
        state = numpyro.sample("state", dist.Bernoulli(0.2))
        numpyro.sample("y", dist.Normal(high * state * jnp.roll(state, 1)), obs=SEEN)


def path_logs(high, stickiness):
    chances = 0.2 + stickiness * np.pad(PATHS, [(0, 0), (1, 0)])[:, :-1]
    return (stats.bernoulli.logpmf(PATHS, chances) + stats.norm.logpdf(SEEN, high * PATHS)).sum(1)


@pytest.mark.parametrize(("function", "stickiness"), [(in_plate, 0), (in_scan, 0.7)])
def test_labels_are_summed_out_and_drawn_again(function, stickiness):
    reduction, logs = rare.from_numpyro(function)._reduction, path_logs(1.5, stickiness)
    weight = scores_of(reduction.weight, jnp.float32(1), jnp.full((1, 1), 1.5))
    assert weight[0] == pytest.approx(special.logsumexp(logs), abs=1e-4)
    states = reduction.padded(np.full((20_000, 1), 1.5, np.float32))
    drawn = variables_of(reduction.whole, states)["state"]
    for step in range(len(SEEN)):
        truth = special.softmax(logs) @ (PATHS[:, step] * PATHS[:, step - 1])
        assert deviation(drawn[:, step] * drawn[:, step - 1], truth) < 4


@pytest.mark.parametrize("function", [lambda: in_scan(1), reading_its_neighbour])
def test_labels_that_reach_further_are_not_summed_out(function):
    assert rare.from_numpyro(function)._reduction is None


@pytest.mark.parametrize("shapes", [(0.05,), (1.0,), (400.0,), (0.1, 3.0), (50.0, 0.5)])
def test_a_rough_map_with_its_ratio_has_the_law(shapes):
    normals = np.linspace(-8, 8, 1601, dtype=np.float32)
    guess = site_guesses.logit_beta if shapes[1:] else site_guesses.log_gamma
    values, ratios = jax.jit(guess)(*shapes, normals)
    masses = np.exp(ratios) * stats.norm.pdf(normals) * 0.01
    means = special.digamma(shapes) - np.log(shapes)
    assert masses.sum() == pytest.approx(1, abs=1e-3)
    assert masses @ values == pytest.approx(means[0] - means[1:].sum(), rel=2e-3, abs=1e-4)


def test_the_evidence_and_an_event_are_those_of_the_whole_model():
    model, highs = rare.from_numpyro(in_plate), np.linspace(-6, 6, 601)
    logs = np.array([path_logs(high, 0) for high in highs])
    masses = np.exp(logs) * stats.norm.pdf(highs)[:, None] * 0.02
    fit = rare.evidence(0, model, max_evaluations=100_000)
    assert_near(fit, masses.sum())
    given = stats.norm.logpdf(SEEN, highs[:, None, None] * PATHS).sum(2)
    information = np.sum(masses * given) / masses.sum() - np.log(masses.sum())
    spread = np.sqrt(np.cov(given.ravel(), aweights=masses.ravel()))
    assert abs(fit.details["information"] - information) < 4 * spread / 4096**0.5
    ones = model.with_score(lambda x: x["state"].sum())
    assert_near(
        rare.probability(0, ones, at_least=5, given=model, max_evaluations=300_000),
        masses[:, -1].sum() / masses.sum(),
    )
