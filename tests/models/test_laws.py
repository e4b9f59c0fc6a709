"""Tables hold their laws, whatever the shape and the source."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrare as rare
from experiments.calibration import input_laws
from tests.checks import assert_near

NORMALS = np.float32(np.append(np.linspace(-9, 9, 361) + 0.0031, np.linspace(-3, 3, 20_000)))


def mapped(law, normals=NORMALS):
    model = rare.Model(lambda x: 0.0, law)
    states = jnp.broadcast_to(jnp.asarray(normals)[:, None], (len(normals), model.dimension))
    return np.asarray(jax.jit(rare.Model.variables)(model, states), float)


def assert_holds(values, cdf, sf, normals=NORMALS):
    """The probability beyond each value is that beyond its normal, but for rounding."""
    slack, wanted = 3e-7 * abs(values) + 1e-37, special.ndtr(-abs(normals.astype(float)))
    least = np.where(normals < 0, cdf(values - slack), sf(values + slack))
    most = np.where(normals < 0, cdf(values + slack), sf(values - slack))
    assert (least <= 1.002 * wanted).all() and (most >= 0.998 * wanted).all()


def mixture(weights, parts, *methods):
    """A law of the user's own, which defines only the given methods."""

    def mixed(name):
        return lambda _, x: sum(
            w * getattr(p, name)(x) for w, p in zip(weights, parts, strict=True)
        )

    return type("Mixed", (stats.rv_continuous,), {f"_{name}": mixed(name) for name in methods})()


def humps(weight, *methods):
    return mixture([weight, 1 - weight], [stats.norm(-7), stats.norm(7)], *methods)


@pytest.mark.parametrize("seed", range(6))
def test_random_mixtures(seed):
    random = np.random.default_rng(seed)
    weights = special.softmax(random.normal(0, 5, 4))
    families = random.choice([stats.norm, stats.laplace, stats.uniform, stats.logistic], 4)
    parts = [family(random.normal(0, 20), 10 ** random.uniform(-2, 1)) for family in families]
    methods = [("cdf", "sf", "pdf"), ("cdf", "pdf"), ("pdf",)][seed % 3]
    truth = mixture(weights, parts, "cdf", "sf", "pdf")
    values = mapped(mixture(weights, parts, *methods))
    assert_holds(values, truth.cdf, truth.sf)
    assert_body_holds(values, truth)


@pytest.mark.parametrize("seed", range(3))
def test_random_histograms(seed):
    random, bins = np.random.default_rng(seed), 4 * 10**seed
    counts = random.lognormal(0, 3, bins) * (random.random(bins) < 0.7)
    law = stats.rv_histogram((counts, random.exponential(size=bins + 1).cumsum()), density=False)
    values, inner = mapped(law), abs(NORMALS) < 7
    assert_holds(values[inner], law.cdf, law.sf, NORMALS[inner])
    assert_body_holds(values, law)
    assert (law.pdf(values * (1 - 3e-7)) + law.pdf(values * (1 + 3e-7)) > 0).all()


def assert_body_holds(values, law):
    """So does the probability of each stretch of a hundredth of a sigma."""
    normals, values = NORMALS[361::32].astype(float), values[361::32]
    slack, wanted = 3e-7 * abs(values), np.diff(special.ndtr(normals))
    low, high = law.cdf(values - slack), law.cdf(values + slack)
    assert (low[1:] - high[:-1] <= 1.005 * wanted).all()
    assert (high[1:] - low[:-1] >= 0.995 * wanted).all()


@pytest.mark.parametrize("methods", [("cdf", "pdf"), ("pdf",), ("cdf",)])
def test_a_valley_keeps_its_depth(methods):
    normals = np.float32(np.geomspace(1e-10, 1e-3, 50))
    values = mapped(humps(0.5, *methods), normals)
    between = (special.ndtr(values - 7) - special.ndtr(-values - 7)) / 2
    np.testing.assert_allclose(between, normals * stats.norm.pdf(0), rtol=0.005)


def test_an_event_in_a_valley_is_right():
    estimate = rare.probability(0, rare.Model(abs, humps(0.5, "cdf", "pdf")), below=1.0)
    assert_near(estimate, stats.norm.sf(6) - stats.norm.sf(8))
    assert estimate.relative_error < 0.12
    # Away from the median, float32 has about a dozen normals for this event.
    lopsided = rare.Model(abs, humps(0.3, "cdf", "pdf"))
    estimate = rare.probability(0, lopsided, below=2.0)
    assert_near(estimate, stats.norm.sf(5) - stats.norm.sf(9))
    assert estimate.details["precision"] == "float64"


def test_a_density_whose_support_is_not_declared():
    law, normals = stats.expon(scale=1e-9), NORMALS[40:361]
    assert_holds(mapped(mixture([1], [law], "pdf"), normals), law.cdf, law.sf, normals)


KDE = stats.gaussian_kde(np.append(np.random.default_rng(0).normal(size=40), 60), 0.02)
CENTRES, WIDTH = KDE.dataset[0], KDE.covariance[0, 0] ** 0.5


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (stats.Normal(mu=1.0, sigma=2.0), stats.norm(1, 2)),
        (stats.truncate(stats.Normal(), lb=1.0), stats.truncnorm(1, np.inf)),
        (stats.exp(0.5 * stats.Normal() + 1), stats.lognorm(0.5, scale=np.e)),
        (stats.make_distribution(stats.gamma)(a=3.0), stats.gamma(3)),
        (
            stats.Mixture([stats.Normal(), stats.Normal(sigma=3.0)], weights=[0.99, 0.01]),
            mixture([0.99, 0.01], [stats.norm(), stats.norm(0, 3)], "cdf", "sf"),
        ),
        (KDE, mixture(KDE.weights, [stats.norm(c, WIDTH) for c in CENTRES], "cdf", "sf")),
        (stats.dweibull(8), stats.dweibull(8)),
    ],
    ids=["Normal", "truncate", "exp", "make_distribution", "Mixture", "kde", "dweibull"],
)
def test_the_objects_of_scipy(law, twin):
    assert_holds(mapped(law, NORMALS[:361]), twin.cdf, twin.sf, NORMALS[:361])


def test_the_distributions_of_numpyro():
    numpyro = pytest.importorskip("numpyro.distributions")
    normals = NORMALS[:361]
    for law, twin in [
        (numpyro.LogNormal(0.0, 0.5).expand([2]).to_event(1), stats.lognorm(0.5)),
        (numpyro.Laplace(jnp.array([0.0, 3.0]), 2.0), stats.laplace(3, 2)),
    ]:
        assert_holds(mapped([law], normals)[0, :, 1], twin.cdf, twin.sf, normals)
    picks = mapped(numpyro.Categorical(jnp.array([0.5, 0.499, 0.001])), [-0.1, 3.08, 3.1])
    assert picks.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="Dirichlet is multivariate"):
        mapped(numpyro.Dirichlet(jnp.ones(3)))


def test_a_multivariate_normal():
    covariance = np.array([[4, -1.2], [-1.2, 1]])
    inputs = [stats.multivariate_normal([1, 2], covariance), stats.norm()]
    pairs, _ = rare.Model(lambda x: 0.0, inputs).variables(jnp.eye(3))
    factor = np.asarray(pairs) - [1, 2]
    np.testing.assert_allclose(factor.T @ factor, covariance, rtol=1e-5)
    with pytest.raises(ValueError, match="its own covariance"):
        rare.Model(lambda x: 0.0, inputs, correlation=(np.eye(3) + 1) / 2)


def discrete(values, masses, *methods):
    values, masses = np.array(values), np.array(masses)
    functions = {
        "_pmf": lambda _, k: sum(m * (k == v) for v, m in zip(values, masses, strict=True)),
        "_cdf": lambda _, k: (np.asarray(k)[..., None] >= values) @ masses,
    }
    return type("Own", (stats.rv_discrete,), {f"_{m}": functions[f"_{m}"] for m in methods})(a=0)


@pytest.mark.parametrize(
    ("law", "values", "masses"),
    [
        (discrete([0, 1000, 10**6], [0.6, 0.4, 1e-20], "pmf"), [0, 1000, 10**6], [0.4, 1e-20]),
        (discrete([3, 10**9], [1 - 1e-9, 1e-9], "pmf", "cdf"), [3, 10**9], [1e-9]),
        (stats.poisson_binom([0.01, 0.02]), [0, 1, 2], [0.0298, 0.0002]),
        (stats.Binomial(n=2, p=0.1), [0, 1, 2], [0.19, 0.01]),
    ],
    ids=["islands", "far island", "poisson_binom", "Binomial"],
)
def test_a_discrete_law_keeps_all_its_mass(law, values, masses):
    edges = stats.norm.isf(masses)
    assert mapped(law, np.append(edges - 1e-4, edges + 1e-4)).tolist() == values[:-1] + values[1:]


@pytest.mark.parametrize(
    ("law", "reason"),
    [
        (discrete([0, 10**9], [0.999, 0.001], "pmf"), "add up to 0.999"),
        (mixture([0.9], [stats.norm()], "pdf"), "integrates to 0.9"),
    ],
)
def test_a_law_that_cannot_be_held_is_refused(law, reason):
    with pytest.raises(ValueError, match=reason):
        mapped(law)


def test_the_experiment():
    rows = input_laws.main(["--quick"], standalone_mode=False)
    assert len(rows) >= 4 and all(row["error"] < 0.005 for row in rows)
