"""Scores that draw random numbers, with a seed and without."""

import random
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration.outputs import SEEDED
from jaxrare.models.widening import nudged_scores
from jaxrare.primitives.pytrees import take
from jaxrare.proposals.scatter import Scatter
from tests.checks import assert_near

SOME = {"above": 4.5, "max_evaluations": 10_000}
TRUTH = stats.norm.sf(4.5 / 1.25**0.5)


def simulate(x):
    assert type(x["seed"]) is int
    return x["u"].sum() / 2 + 0.5 * random.Random(x["seed"]).gauss()


@pytest.mark.parametrize("laws", [0, 1, 4])
def test_seeds_are_uniform_and_independent_of_the_inputs_and_of_each_other(laws):
    inputs = {"u": stats.norm(np.zeros(laws)), "a": (seed := rare.Seed()), "b": seed}
    model = rare.Model(lambda x: jax.random.uniform(x["a"]), inputs)
    # In a narrow band far out, one float32 has few values.
    normals = np.float32(5 + np.random.default_rng(0).random((20_000, model.dimension)) / 100)
    x = jax.device_get(model.variables(normals))
    assert model.dimension == max(laws, 2) and len(np.unique(x["a"])) > 19_990
    assert stats.kstest(x["a"] / 2**31, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef([x["a"], x["b"], normals[:, 0]]) - np.eye(3)).max() < 4 / 20_000**0.5
    again = jax.vmap(lambda own: jax.random.uniform(jax.random.key(own)))(x["a"])
    np.testing.assert_array_equal(model.evaluate(normals, np.ones(20_000, bool))[0], again)


def test_a_random_score_in_jax():
    model = rare.Model(lambda x: x["u"].sum() / 2 + jax.random.normal(x["seed"]), SEEDED)
    estimate = rare.probability(0, model, above=6.0, relative_error=0.05)
    assert_near(estimate, stats.norm.sf(6 / 2**0.5))
    assert estimate.evaluations < 8e6 and estimate.details["precision"] == "float32"


def test_a_random_simulator_logs_and_resumes(tmp_path):
    file, seen = tmp_path / "calls.csv", []

    def ask():
        score = rare.external(lambda x: seen.append(x) or simulate(x), log=file)
        return rare.probability(0, rare.Model(score, SEEDED), **SOME)

    whole = ask()
    assert_near(whole, TRUTH)
    failures = zip(whole.samples["u"], whole.samples["seed"].tolist(), strict=True)
    assert all(simulate({"u": u, "seed": seed}) > 4.5 for u, seed in failures)
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:5001]))
    seen.clear()
    assert ask().value == whole.value and len(seen) == whole.evaluations - 5000 + 1


def test_heavy_noise_that_fails_ordinary_inputs_is_no_confident_answer():
    def heavy(x):
        return x["u"].sum(1) / 2 + 0.3 * np.random.default_rng(x["seed"]).gumbel(size=len(x["u"]))

    model = rare.Model(rare.external(heavy, batched=True), SEEDED)
    with pytest.warns(rare.UntrustedWarning, match="uneven_weights"):
        estimate = rare.probability(0, model, **SOME | {"above": 5.0})
    assert estimate.interval()[1] > 1.4e-5


def test_the_scatter_has_each_side_its_scale_and_tail():
    draw, shape = np.random.default_rng(0), (8, 1024)
    sides = abs(draw.standard_t(3, shape)), -2 * abs(draw.normal(size=shape))
    scores = np.arange(8)[:, None] + np.where(np.arange(1024) % 2, *sides)
    scatter = jax.jit(Scatter.of)(scores)
    np.testing.assert_allclose(scatter.scales, np.repeat([[1], [2]], 8, 1), rtol=0.2)
    assert scatter.tails[0] > 12 and scatter.tails[1] == 0


@pytest.mark.parametrize("deviation", [0.5, 0.0], ids=["noisy", "only rough"])
def test_noise_without_a_seed_is_named(deviation, tmp_path):
    noise, seen = np.random.default_rng(0), []

    def score(u):
        seen.append(u)
        return u.sum() / 2 + deviation * noise.normal() + (not deviation) * np.sin(40 * u).sum() / 3

    options = {"above": 4.5, "max_evaluations": 200, "checkpoint": tmp_path / "run"}
    for _ in range(2):
        with pytest.warns(rare.UntrustedWarning, match=r"Seed\(\)" if deviation else None):
            estimate = rare.probability(0, rare.Model(rare.external(score), 4), **options)
        assert (estimate.status == rare.Status.NOISY_SCORE) == (deviation > 0)
        assert estimate.evaluations <= 200 and len(seen) <= 200
        seen.clear()


def test_a_score_with_no_noise_is_never_called_noisy():
    model = rare.Model(rare.external(lambda u: max(u[0] - 3, u[1] - 3.3)), 4)
    with warnings.catch_warnings(action="ignore"):
        options = {"above": 0.0, "max_evaluations": 1000, "method": "importance"}
        found = [rare.probability(seed, model, **options).status for seed in range(12)]
    assert rare.Status.NOISY_SCORE not in found


def test_a_surrogate_hands_out_seeds_that_fail():
    def slight(x):
        return x["u"].sum() / 2 + 0.1 * random.Random(int(x["seed"])).gauss()

    model = rare.Model(rare.external(slight), SEEDED)
    estimate = rare.probability(0, model, above=3.0, max_evaluations=200)
    assert_near(estimate, stats.norm.sf(3 / 1.01**0.5))
    assert all(slight(take(estimate.samples, row)) > 3 for row in range(len(estimate.weights)))


def test_a_key_that_a_transform_splits_is_no_rounding():
    def split(x):
        return x["u"].sum() / 2, jax.random.split(x["seed"])[1]

    model = rare.Model(lambda x: x[0] + jax.random.normal(x[1]), SEEDED, transform=split)
    normals = np.random.default_rng(0).standard_normal((64, 4), np.float32)
    scores, _ = model.evaluate(normals, np.ones(64, bool))
    np.testing.assert_allclose(nudged_scores(model, normals), scores, atol=1e-5)


def test_a_seed_is_no_start_of_a_process():
    with pytest.raises(TypeError, match="cannot be a Seed"):
        rare.Chain({"x": stats.norm(), "seed": rare.Seed()}, lambda key, state: state)
