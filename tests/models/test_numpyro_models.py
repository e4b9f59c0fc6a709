"""Each kind of site has NumPyro's own law, and each likelihood NumPyro's own value."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive, log_likelihood
from scipy import stats

import jaxrare as rare

DRAWS, SERIES = 3000, np.array([0.3, -0.2, 0.9, 0.4])


def hierarchy():
    size = numpyro.sample("size", dist.Gamma(3.0, 1.0)) + 0.5
    with numpyro.plate("groups", 2):
        numpyro.sample("gamma", dist.Gamma(size, 2.0))
        numpyro.sample("beta", dist.Beta(size, 2.0))
        numpyro.sample("student", dist.StudentT(size, 1.0, 2.0))
        numpyro.sample("inverse", dist.InverseGamma(3.0, size))
        numpyro.sample("cut", dist.TruncatedNormal(size, 2.0, low=1.0))
        numpyro.sample("count", dist.Poisson(size))
        numpyro.sample("flag", dist.Bernoulli(logits=size - 3))
    numpyro.sample("gompertz", dist.Gompertz(size))
    numpyro.deterministic("double", 2 * size)


def multivariate():
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.array([0.5, 1.0, 3.0])))
    factor = numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
    numpyro.sample("vector", dist.MultivariateNormal(shares, scale_tril=factor))
    numpyro.sample("kind", dist.Categorical(shares))
    numpyro.sample("rows", dist.HalfCauchy(jnp.ones(3)).expand([2, 3]).to_event(1))
    numpyro.sample("walk", dist.GaussianRandomWalk(0.5, 3))
    numpyro.sample("zero", dist.ZeroSumNormal(1.0, (3,)))
    numpyro.sample("kumaraswamy", dist.Kumaraswamy(2.0, 3.0))


def state_space(series=None):
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))

    def step(level, seen):
        level = numpyro.sample("level", dist.Normal(0.8 * level, noise))
        numpyro.sample("seen", dist.Normal(level, 0.5), obs=seen)
        return level, None

    scan(step, 0.0, series, length=4)


def drawn(model, number=DRAWS):
    normals = np.random.default_rng(0).normal(size=(number, model.dimension))
    return normals, jax.jit(model.variables)(normals)


@pytest.mark.parametrize("function", [hierarchy, multivariate, state_space])
def test_the_prior_is_numpyros(function):
    ours = drawn(rare.from_numpyro(function))[1]
    theirs = Predictive(function, num_samples=DRAWS)(jax.random.key(0))
    assert ours.keys() == theirs.keys()
    for name, values in ours.items():
        assert values.shape == theirs[name].shape
        columns = (np.reshape(one, (DRAWS, -1)).round(5).T for one in (values, theirs[name]))
        for pair in zip(*columns, strict=True):
            assert stats.ks_2samp(*pair, method="asymp").pvalue > 1e-4, name


def test_the_score_is_the_log_likelihood():
    def function(series):
        state_space(series)
        with numpyro.plate("rows", 4), numpyro.handlers.mask(mask=series > 0):
            numpyro.sample("masked", dist.Laplace(), obs=series)
        numpyro.factor("extra", -2.0)

    model = rare.from_numpyro(function, SERIES)
    normals, sites = drawn(model, 8)
    terms = log_likelihood(function, sites, SERIES).values()
    scores, _ = model.evaluate(normals, jnp.ones(8, bool))
    np.testing.assert_allclose(scores, sum(x.reshape(8, -1).sum(1) for x in terms), rtol=1e-5)


def test_data_outside_a_support_have_no_likelihood():
    def function():
        top = numpyro.sample("top", dist.Exponential(1.0))
        numpyro.sample("seen", dist.Uniform(0, top), obs=1.0)

    scores, _ = rare.from_numpyro(function).evaluate(jnp.array([[-1.0], [1.0]]), jnp.ones(2, bool))
    assert scores[0] == -np.inf < scores[1]


def test_both_tails_keep_their_digits():
    def function():
        shape = 2 + 0 * numpyro.sample("unused", dist.Normal())
        numpyro.sample("gamma", dist.Gamma(shape))
        numpyro.sample("student", dist.StudentT(shape))

    sites = rare.from_numpyro(function).variables(jnp.array([[0, -8, -8], [0, 8, 8.0]]))
    for name, law in (("gamma", stats.gamma(2)), ("student", stats.t(2))):
        ends = [law.ppf(stats.norm.sf(8)), law.isf(stats.norm.sf(8))]
        np.testing.assert_allclose(sites[name], ends, rtol=1e-4)


def test_a_gamma_site_is_right_at_any_shape():
    def function():
        numpyro.sample("gamma", dist.Gamma(numpyro.sample("shape", dist.LogNormal(0, 1))))

    logs, normals = (grid.ravel() for grid in np.meshgrid(np.arange(-6, 7), np.arange(-6, 7)))
    drawn = rare.from_numpyro(function).variables(jnp.stack([logs, normals], 1, dtype=float))
    expected = stats.gamma.isf(stats.norm.sf(normals), np.exp(logs))
    np.testing.assert_allclose(drawn["gamma"], expected, rtol=2e-3, atol=1e-36)


def _subsampled():
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", 4, subsample_size=2) as rows:
        numpyro.sample("seen", dist.Normal(mean), obs=jnp.asarray(SERIES)[rows])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda: numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ())),
            "'flat'",
        ),
        (lambda: numpyro.sample("cover", dist.Wishart(3.0, jnp.eye(2))), "'cover'"),
        (_subsampled, "'rows' takes a subsample"),
        (lambda: None, "no latent site"),
    ],
)
def test_what_cannot_be_used_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        rare.from_numpyro(function)
