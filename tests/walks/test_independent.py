"""The count laws, means and variances of Walter's three estimators, with exact draws."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare import theory
from jaxrare.walks.independent import IndependentWalks
from tests.checks import deviation, variance_deviation
from tests.scores import Exact, rising

RUNS, WALKS, LEVEL = 5000, 10, 3.0
P = np.exp(-LEVEL)
DELTAS = {"exponential": [], "mixed": [np.exp(-1.5)], "discrete": [np.exp(-1)] * 3}
RULES = ["strict", "non_strict", "pure_poisson"]
EXACT = Exact()


def study(model, strict=False):
    def run(key):
        return rare.increasing_walks(
            key, model, at_least=LEVEL, walks=WALKS, sampler=EXACT, capacity=20, strict=strict
        ).details

    return jax.lax.map(run, jax.random.split(jax.random.key(0), RUNS), batch_size=100)


_study = jax.jit(study, static_argnames="strict")


@functools.cache
def details(law, strict=False):
    return jax.device_get(_study(rising(law), strict))


def fit_of_counts(counts, rule, law):
    """The p-value of a chi-square test, with the sparse tail pooled."""
    expected = counts.size * theory.count_law(rule, P, DELTAS[law], 400)
    observed = np.bincount(counts.ravel(), minlength=401)[:401]
    full = expected >= 10
    rest = counts.size - observed[full].sum(), counts.size - expected[full].sum()
    statistic = np.sum((observed[full] - expected[full]) ** 2 / expected[full])
    statistic += (rest[0] - rest[1]) ** 2 / max(rest[1], 1)
    return stats.chi2.sf(statistic, full.sum())


def deviations(found, rule, law):
    values = np.exp(found["log_estimates"][rule])
    variance = P**2 * theory.relative_variance(rule, P, DELTAS[law], WALKS)
    return deviation(values, P), variance_deviation(values, P, variance)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("law", DELTAS)
def test_counts_mean_and_variance(law, rule):
    assert fit_of_counts(details(law)["counts"][rule], rule, law) > 1e-4
    assert max(deviations(details(law), rule, law)) < 4


@pytest.mark.parametrize("law", DELTAS)
def test_walks_that_draw_strictly_above(law):
    found = details(law, strict=True)
    assert list(found["counts"]) == ["strict"]
    assert fit_of_counts(found["counts"]["strict"], "strict", law) > 1e-4
    assert max(deviations(found, "strict", law)) < 4


def test_the_printed_algorithm_is_rejected(monkeypatch):
    monkeypatch.setattr(IndependentWalks, "mark_to_beat", lambda self, best, latest: latest)
    # Another class of sampler keeps the faulty program out of the other tests' cache.
    monkeypatch.setitem(globals(), "EXACT", type("Apart", (type(EXACT),), {})())
    printed = jax.jit(lambda model: study(model))
    for law in ("mixed", "discrete"):
        found = jax.device_get(printed(rising(law)))
        assert fit_of_counts(found["counts"]["pure_poisson"], "pure_poisson", law) < 1e-12
        assert deviations(found, "pure_poisson", law)[0] > 4


@pytest.mark.parametrize("rule", ["strict", "non_strict"])
def test_ignoring_ties_is_rejected(rule):
    assert deviation(np.exp(details("discrete")["log_tie_blind"][rule]), P) > 20


def test_limits_end_a_run_with_a_bound():
    ask = functools.partial(
        rare.increasing_walks, 0, sampler=rare.samplers.InverseTail(), walks=64, capacity=8
    )
    with pytest.warns(rare.UntrustedWarning):
        full = ask(rising("exponential"), above=20)
    with pytest.warns(rare.UntrustedWarning):
        waiting = ask(rising("mixed"), above=3, patience=2)
    assert (full.status, waiting.status) == (rare.Status.BUFFER_FULL, rare.Status.NOT_REACHED)
    assert full.value == 0 and np.exp(-20) < full.interval()[1] < 0.5
    assert waiting.interval()[1] > np.exp(-3)


def test_theory_matches_the_papers_figures():
    p, deltas = 0.05918, [0.3956]
    variances = [p**2 * theory.relative_variance(rule, p, deltas, 300) for rule in RULES]
    np.testing.assert_allclose(variances[::2], [4.02e-5, 3.32e-5], rtol=2e-3)
    least = (p / deltas[0]) ** (-1 / 300)
    assert least - 1 < variances[1] / p**2 < least * 299 / 298 - 1
