import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxrare as rare
from experiments.reporting import Calibration
from jaxrare import theory
from tests.checks import assert_near, deviation, variance_deviation
from tests.scores import Exact, rising

EXACT = Exact()
MEANS = {
    "exponential": 1,
    "uniform": 0.5,
    "pareto": 8 / 7,
    "discrete": 1 / (np.e - 1),
    "mixed": 1 - np.exp(-0.5) + 2.5 * np.exp(-2),
    "signed": -2,
}
VARIANCES = {
    "exponential": theory.exponential_mean_variance,
    "uniform": theory.uniform_mean_variance,
    "pareto": functools.partial(theory.pareto_mean_variance, shape=8),
}


def many(runs, **options):
    def run(model):
        keys = jax.random.split(jax.random.key(0), runs)
        return jax.vmap(lambda key: rare.mean(key, model, sampler=EXACT, **options).value)(keys)

    compiled = jax.jit(run)
    return lambda law: np.asarray(compiled(rising(law)))


LAST_PARTICLE = dict(walks=5, batch=1, stop=("count", 50))


def test_the_ideal_estimator():
    values = many(3000, **LAST_PARTICLE, ties="strict")
    for law, mean in MEANS.items():
        found = values(law)
        assert deviation(found, mean) < 4, law
        assert law not in VARIANCES or variance_deviation(found, mean, VARIANCES[law](5)) < 4, law


def test_classical_weights_have_their_known_bias():
    values = many(3000, **LAST_PARTICLE, weights="classical")
    for law, biased in {"exponential": 1.10333, "uniform": 0.52456}.items():
        assert deviation(values(law), biased) < 4 < deviation(values(law), MEANS[law])


def test_one_truncated_replica():
    law = rare.Truncation.geometric(3)
    values = many(4000, truncation=law, budget=1, tail_index=8)
    for name, mean in MEANS.items():
        found = values(name)
        assert deviation(found, mean) < 4, name
        if name in VARIANCES:
            variance = VARIANCES[name](theory.truncated_walks(3, law.rate))
            assert variance_deviation(found, mean, variance) < 4, name


def test_a_budget_of_replicas_with_a_given_sequence():
    law = rare.Truncation.sequence(4, [1, 1, 0.8, 0.5], rate=0.1)
    options = dict(truncation=law, budget=3e4, sampler=EXACT)
    assert_near(rare.mean(0, rising("discrete"), **options, tail_index=8), MEANS["discrete"])
    estimate = rare.mean(0, rising("pareto"), **options)
    assert_near(estimate, MEANS["pareto"])
    assert estimate.details["tail_index"] == pytest.approx(8, rel=0.15)
    for index, status in [(1.2, "INFINITE_VARIANCE"), (0.9, "INFINITE_MEAN")]:
        with pytest.warns(rare.UntrustedWarning):
            assert rare.mean(0, rising("pareto"), **options, tail_index=index).status.name == status


def _tails(u, p):
    upper, lower = (jnp.exp(-p[i] * special.log_ndtr(-s * u[0])) for i, s in ((0, 1), (1, -1)))
    return p[2] + p[3] * upper - p[4] * lower + p[5] * (u[0] > 4)


_TAILS = rare.Model(_tails, 1, params=jnp.zeros(6))


def ask(seed, up=np.inf, down=np.inf, shift=0.0, scale=1.0, bump=0.0):
    """The default mean of shift + Pareto(up) - Pareto(down) + a rare bump."""
    weights = [scale * (index < np.inf) for index in (up, down)]
    model = _TAILS.with_params(jnp.array([1 / up, 1 / down, shift, *weights, bump]))
    return rare.mean(seed, model, walks=1024, patience=10**6 if bump else 10**5)


@pytest.mark.parametrize(("tails", "truth"), [({"up": 1.5}, 3), ({"up": 3, "down": 1.5}, -1.5)])
def test_heavy_tails_on_either_side_have_honest_intervals(tails, truth):
    row = Calibration.of(lambda seed: ask(seed, **tails), truth, 24).row()
    assert abs(row["bias, in s.e."]) < 3.5 and row["warned"] <= 1
    assert row["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 24)


def test_the_tail_index():
    assert ask(0, up=2).details["tail_index"] == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("tails", [{"up": 0.8}, {"up": 1}, {"up": 1, "down": 1}, {"down": 0.9}])
def test_an_infinite_mean_is_reported(tails):
    with pytest.warns(rare.UntrustedWarning):
        estimate = ask(0, **tails)
    assert estimate.status == rare.Status.INFINITE_MEAN
    assert estimate.interval() == (-np.inf, np.inf)


def test_constants_shifts_scales_and_rare_bumps():
    shifted = ask(0, up=3, shift=1e4)
    assert_near(shifted, 1e4 + 1.5)
    assert shifted.relative_error < 1e-5
    assert_near(ask(0, up=3, scale=1e-25), 1.5e-25)
    assert_near(ask(0, bump=1), 3.16712e-5)
    for constant in (0, 2.5):
        with pytest.warns(rare.UntrustedWarning, match="flat_score"):
            assert ask(0, shift=constant).value == constant


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"weights": "best"}, "weights must be"),
        ({"stop": "increment"}, "stop must be a pair"),
        ({"budget": 100}, "needs truncation"),
        ({"truncation": 0.1}, "jaxrare.Truncation"),
        ({"truncation": rare.Truncation.geometric(3), "walks": 5}, "fixes the number"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rare.mean(0, rising("uniform"), **arguments)


@pytest.mark.parametrize("survival", [[0.9, 0.5], [1, 0.5, 0.6], [1, 0], []])
def test_a_bad_survival_sequence(survival):
    with pytest.raises(ValueError, match="survival must"):
        rare.Truncation.sequence(3, survival, 0.1)
