"""The log-likelihood is NumPyro's own with validation on, and a masked value counts for nothing."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from numpyro.infer.util import compute_log_probs
from scipy import stats

import jaxrare as rare

HALVES = dist.Categorical(np.array([0.5, 0.5]))
LAWS = [
    lambda s: dist.Normal(s, 2.0),
    lambda s: dist.Exponential(s),
    lambda s: dist.Uniform(0, 3 * s),
    lambda s: dist.LogNormal(s),
    lambda s: dist.Pareto(s / 2, 2.0),
    lambda s: dist.Gamma(2.0, s),
    lambda s: dist.TruncatedNormal(s, 1.0, low=0.7),
    lambda s: dist.TruncatedCauchy(s, 1.0, low=0.2, high=2.2),
    lambda s: dist.TransformedDistribution(dist.Uniform(), AffineTransform(0, 3 * s)),
    lambda s: dist.FoldedDistribution(dist.Normal(s)),
    lambda s: dist.VonMises(0.0, s),
    lambda s: dist.MixtureGeneral(HALVES, [dist.Exponential(s), dist.HalfNormal(2.0)]),
    lambda s: dist.Poisson(s),
    lambda s: dist.Binomial(2, logits=s),
    lambda s: dist.ZeroInflatedPoisson(0.3, s),
]


def generated(seed):
    """A function with one latent site and a few observed ones, each under its own handlers."""
    rng = np.random.default_rng(seed)
    rows = []
    for place in range(3):
        make, shape = LAWS[(3 * seed + place) % len(LAWS)], [(3,), (2, 3)][rng.integers(2)]
        whole = make(1.0).support.is_discrete
        data = rng.integers(0, 3, shape) * 1.0 if whole else rng.uniform(0.8, 2, shape)
        heeded, spoiled = rng.random(shape) < 0.7, rng.choice([np.nan, -7.5, 1e9], shape)
        masking, event, scale, scope = rng.integers(3), *(rng.random(3) < 0.5)
        data = np.where(heeded | (masking == 0), data, spoiled)
        data.flat[0] = -7.5 if rng.random() < 0.1 else data.flat[0]
        rows.append((make, data, heeded, masking, event and masking != 2, scale, scope))

    def function():
        size = numpyro.sample("size", dist.LogNormal(0, 0.5))
        numpyro.factor("penalty", -size * np.ones(2))
        for place, (make, data, heeded, masking, event, scale, scope) in enumerate(rows):
            law = make(size).expand(data.shape)
            law = law.mask(heeded) if masking == 1 else law
            around = [
                handlers.scope(prefix="part") if scope else None,
                handlers.scale(scale=0.5 + place) if scale else None,
                handlers.mask(mask=heeded) if masking == 2 else None,
                None if event else numpyro.plate_stack(f"plate{place}", data.shape),
            ]
            with contextlib.ExitStack() as stack:
                for handler in filter(None, around):
                    stack.enter_context(handler)
                numpyro.sample(f"y{place}", law.to_event(int(event)), obs=jnp.asarray(data))

    return function


@pytest.mark.parametrize("seed", range(15))
def test_generated_models_have_numpyros_likelihood(seed):
    function = generated(seed)
    model, normals = rare.from_numpyro(function), jnp.array([[-1.5], [0.0], [0.8]])

    def theirs(sites):
        terms = compute_log_probs(function, (), {}, sites)[0]
        return sum(term for name, term in terms.items() if name != "size")

    def both(normals):
        ours = model.evaluate(normals, jnp.ones(3, bool))[0]
        return ours, jax.vmap(theirs)(model.variables(normals))

    with numpyro.validation_enabled(), warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(*jax.jit(both)(normals), rtol=2e-5, equal_nan=False)


def score(make, data, size=2.0):
    """The log-likelihood of data under ``make(size)``. If it is finite, so is its derivative."""

    def function():
        numpyro.sample("y", make(numpyro.sample("size", dist.Normal(size))), obs=data)

    model = rare.from_numpyro(function)
    both = jax.value_and_grad(lambda x: model.evaluate(x, jnp.ones(1, bool))[0][0])
    value, slope = jax.jit(both)(jnp.zeros((1, 1)))
    assert np.isfinite(slope).all() or not np.isfinite(value)
    return value


FIRST = np.array([True, False, False])


@pytest.mark.parametrize(
    "make",
    [
        lambda s: dist.Uniform(0, s).mask(FIRST).to_event(1),
        lambda s: dist.Uniform(0, s).mask(FIRST).mask(np.ones(3, bool)).expand([1, 3]),
        lambda s: dist.TransformedDistribution(dist.Uniform().mask(FIRST), AffineTransform(0, s)),
        lambda s: dist.TransformedDistribution(
            dist.Uniform().mask(FIRST).to_event(1), AffineTransform(0, s)
        ),
        lambda s: dist.FoldedDistribution(dist.Uniform(-s, s).mask(FIRST)),
        lambda s: dist.MixtureGeneral(HALVES, [dist.Uniform(0, s).mask(FIRST)] * 2),
    ],
)
def test_a_mask_at_any_depth(make):
    assert score(make, np.array([1.5, np.nan, -4])) == pytest.approx(-np.log(2), abs=1e-6)
    assert score(make, np.array([2.5, 1, 1])) == -np.inf


def shifted(s):
    return dist.TransformedDistribution(dist.Normal(), [ExpTransform(), AffineTransform(s, 1)])


@pytest.mark.parametrize(
    ("make", "data", "expected"),
    [
        (dist.Exponential, -1.0, -np.inf),
        (dist.Exponential, 0.0, np.log(2)),
        (dist.LogNormal, 0.0, -np.inf),
        (dist.Normal, np.nan, np.nan),
        (lambda s: dist.Bernoulli(logits=s), 2, -np.inf),
        (lambda s: dist.Categorical(logits=s * jnp.ones(2)), -1, -np.inf),
        (lambda s: dist.Poisson(s, validate_args=False), 0.5, np.log(8 / np.pi) / 2 - 2),
        (shifted, 1.0, -np.inf),
        (
            lambda s: dist.ZeroInflatedDistribution(dist.DiscreteUniform(2, 3), gate=1 / s),
            0,
            -0.693147,
        ),
        (
            lambda s: dist.MixtureGeneral(HALVES, [dist.Uniform(), dist.Uniform(s, 3)]),
            2.5,
            -0.693147,
        ),
        (
            lambda s: dist.TruncatedNormal(-s, 0.01, low=0),
            1e-4,
            stats.truncnorm(200, np.inf, -2, 0.01).logpdf(1e-4),
        ),
        (
            lambda s: dist.TruncatedNormal(s, 0.1, low=-1, high=0),
            -0.01,
            stats.truncnorm(-30, -20, 2, 0.1).logpdf(-0.01),
        ),
        (
            lambda s: dist.TruncatedDistribution(dist.Laplace(s, 0.01), high=0),
            -0.02,
            np.log(100) - 2,
        ),
    ],
)
def test_single_observations(make, data, expected):
    np.testing.assert_allclose(score(make, data), expected, rtol=1e-5)


def test_a_mask_that_would_not_hold_is_refused():
    with pytest.raises(ValueError, match=r"'y'.*mask inside"):
        score(lambda s: dist.ZeroInflatedDistribution(dist.Poisson(s).mask(FIRST), gate=0.5), 1)
