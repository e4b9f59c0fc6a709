"""A latent site has the quantiles of its law, in both tails and however far its parameters go."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform
from scipy import special, stats

import jaxrare as rare

NORMALS = np.array([-7, -4, -1, 0.2, 1.5, 4, 7])
HALVES = dist.Categorical(np.array([0.5, 0.5]))


def model_of(make):
    """The law is ``make(one)``, where ``one`` is a site that is 1 at the normal 0."""
    return rare.from_numpyro(
        lambda: numpyro.sample("x", make(numpyro.sample("one", dist.Normal(1))))
    )


def values(make, normals=NORMALS):
    """The site at each normal. Its derivatives must be finite."""
    model = model_of(make)

    def total(rows):
        drawn = model.variables(rows)["x"]
        return drawn.astype(float).sum(), drawn

    rows = np.column_stack([0 * normals, *[normals] * (model.dimension - 1)])
    slopes, drawn = jax.jit(jax.grad(total, has_aux=True))(rows)
    assert np.isfinite(slopes).all()
    return np.asarray(drawn, float)


def quantiles(law):
    return np.where(NORMALS < 0, law.ppf(special.ndtr(NORMALS)), law.isf(special.ndtr(-NORMALS)))


BASES = {
    "normal": (dist.Normal, stats.norm),
    "cauchy": (dist.Cauchy, stats.cauchy),
    "laplace": (dist.Laplace, lambda *given: stats.gennorm(1, *given)),
    "logistic": (dist.Logistic, stats.logistic),
    "secant": (dist.SoftLaplace, stats.hypsecant),
    "student": (lambda *given: dist.StudentT(30.0, *given), lambda *given: stats.t(30, *given)),
}


def assert_truncated(drawn, log_density, low, high):
    """The masses on the two sides of each value, to within one float of it."""
    peak = log_density(drawn[3])

    def mass(start, end):
        step = min(abs(drawn[4] - drawn[2]), 1) * 2.0 ** np.arange(-10, 80)
        edges = np.unique(
            np.clip([start, *(start + np.sign(end - start) * step)], *sorted([start, end]))
        )
        nodes, weights = np.polynomial.legendre.leggauss(40)
        points = edges[:-1] + np.diff(edges) * (nodes[:, None] + 1) / 2
        with np.errstate(all="ignore"):
            return weights @ np.exp(log_density(points) - peak) @ np.diff(edges) / 2

    for normal, value in zip(NORMALS, drawn, strict=True):
        total = mass(drawn[3], low) + mass(drawn[3], high)
        tail = mass(value, low if normal < 0 else high) / total
        rounding = (
            4 * np.spacing(np.float32(abs(value))) * np.exp(log_density(value) - peak) / total
        )
        assert tail == pytest.approx(special.ndtr(-abs(normal)), rel=2e-3, abs=rounding), normal


@pytest.mark.parametrize(
    ("base", "sides"),
    [(base, "both") for base in BASES] + [("normal", "low"), ("logistic", "high")],
)
def test_truncations_near_and_far(base, sides):
    ours, theirs = BASES[base]
    # The centre, and the bounds.
    cases = np.array(
        [
            [-400, 0, np.inf],
            [25, -np.inf, 0],
            [-20, 0, 0.5],
            [150, -1e-3, 0],
            [0.3, 0, 2],
            [3, 0, 1e30],
            [0, -np.inf, np.inf],
        ]
    )
    bounds = {"low": cases[:, 1], "high": cases[:, 2]}
    bounds = {name: end for name, end in bounds.items() if sides in (name, "both")}

    def make(one):
        return dist.TruncatedDistribution(ours(one * cases[:, 0], one), **bounds)

    for place, drawn in enumerate(values(make).T):
        ends = (
            bounds.get(name, np.full(7, end))[place]
            for name, end in (("low", -np.inf), ("high", np.inf))
        )
        assert_truncated(drawn, theirs(cases[place, 0], 1).logpdf, *ends)


def test_a_truncated_gamma():
    lows, highs = np.array([300, 0, 1, 0]), np.array([np.inf, 1e-20, 3, np.inf])
    drawn = values(lambda one: dist.TwoSidedTruncatedGamma(dist.Gamma(3 * one, 2.0), lows, highs))
    for column, low, high in zip(drawn.T, lows, highs, strict=True):
        assert_truncated(column, stats.gamma(3, scale=0.5).logpdf, low, high)


def far_pair(one):
    return dist.MixtureSameFamily(HALVES, dist.Normal(one * jnp.array([300.0, 300.0]), 20.0))


@pytest.mark.parametrize(
    ("make", "law"),
    [
        (lambda one: dist.Gamma(1e6 * one), stats.gamma(1e6, 0, 1)),
        (lambda one: dist.Beta(3 * one, 1e6), stats.beta(3, 1e6)),
        (lambda one: dist.StudentT(1e5 * one), stats.t(1e5)),
        (lambda one: dist.Gompertz(2 * one), stats.gompertz(2)),
        (lambda one: dist.SoftLaplace(0.0, 100 * one), stats.hypsecant(0, 100)),
        (lambda one: dist.Dagum(2.0, 3 * one, 1.0), stats.burr(3, 2)),
        (far_pair, stats.norm(300, 20)),
    ],
)
def test_laws_whose_shapes_depend_on_a_site(make, law):
    np.testing.assert_allclose(values(make), quantiles(law), rtol=2e-4)


@pytest.mark.parametrize(
    ("make", "law"),
    [
        (lambda one: dist.Poisson(3 * one), stats.poisson(3)),
        (lambda one: dist.Poisson(1e8 * one), stats.poisson(1e8)),
        (lambda one: dist.Binomial(10**6, 1e-5 * one), stats.binom(10**6, 1e-5)),
        (lambda one: dist.Binomial((9 * one).astype(int), logits=0.0), stats.binom(9, 0.5)),
        (lambda one: dist.NegativeBinomial2(4 * one, 2.0), stats.nbinom(2, 1 / 3)),
        (lambda one: dist.DiscreteUniform(-3, (5 * one).astype(int)), stats.randint(-3, 6)),
        (lambda one: dist.Bernoulli(one), stats.randint(1, 2)),
        (
            lambda one: dist.MixtureSameFamily(HALVES, dist.Poisson(one * jnp.full(2, 3))),
            stats.poisson(3),
        ),
        (
            lambda one: dist.ZeroInflatedDistribution(dist.DiscreteUniform(1, 3), gate=one / 4),
            stats.randint(0, 4),
        ),
    ],
)
def test_counts(make, law):
    np.testing.assert_allclose(values(make), quantiles(law), rtol=3e-7)


def test_elements_with_different_ranges():
    trials = np.array([2, 9])
    drawn = values(lambda one: dist.BetaBinomial(one, 2.0, trials))
    np.testing.assert_array_equal(drawn.T, [quantiles(stats.betabinom(n, 1, 2)) for n in trials])


def test_a_mixture_of_different_supports():
    drawn = values(
        lambda one: dist.MixtureGeneral(HALVES, [dist.Uniform(), dist.Uniform(5 * one, 6)])
    )
    np.testing.assert_allclose(drawn, special.ndtr(NORMALS) + 5 * (NORMALS > 0), rtol=1e-4)


class Power(dist.Distribution):
    """Its parameter is no part of its pytree."""

    support = dist.constraints.unit_interval

    def __init__(self, power):
        self.power = power
        super().__init__()

    def log_prob(self, value):
        return jnp.log(self.power) + (self.power - 1) * jnp.log(value)


def test_laws_that_look_alike_have_their_own_tables():
    for power in (2.0, 5.0):
        drawn = values(lambda _, power=power: Power(power))
        np.testing.assert_allclose(drawn, special.ndtr(NORMALS) ** (1 / power), rtol=1e-4)


class Doubled(dist.Normal):
    def sample(self, key, sample_shape=()):
        return 2 * super().sample(key, sample_shape)


class Positive(dist.Normal):
    support = dist.constraints.positive


class Wider(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value / 2) - np.log(2)


class Moved(dist.TransformedDistribution):
    def log_prob(self, value):
        return super().log_prob(value - 1)


def test_a_subclass_has_its_own_density():
    np.testing.assert_allclose(values(lambda _: Wider()), 2 * NORMALS, rtol=1e-4)
    moved = values(lambda _: Moved(dist.Normal(), AffineTransform(0, 1)))
    np.testing.assert_allclose(moved, NORMALS + 1, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Doubled, "two laws"),
        (Positive, "two laws"),
        (Wider, "no cdf"),
        (Power, "no cdf"),
        (lambda one: dist.Delta(one, log_density=-1.0), "log_density"),
        (lambda one: dist.Normal(one, -1.0), "invalid scale"),
        (lambda one: dist.Poisson(1e10 * one**2), "overflow"),
        (lambda _: dist.RightCensoredDistribution(dist.Normal(), True), "no density"),
    ],
)
def test_what_is_no_law_is_named(make, message):
    with pytest.raises(ValueError, match=f"'x'.*{message}"):
        model_of(make)
