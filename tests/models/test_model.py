import collections
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from tests.checks import assert_near

SIGMAS = np.linspace(-12, 12, 97) + 0.0031


def mapped(inputs, normals, **options):
    model = rare.Model(lambda x: 0.0, inputs, **options)
    normals = jnp.asarray(normals, float).reshape(-1, model.dimension)
    return jax.device_get(jax.jit(rare.Model.variables)(model, normals))


def by_tails(law, normals):
    return np.where(normals < 0, law.ppf(stats.norm.cdf(normals)), law.isf(stats.norm.sf(normals)))


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(3, 2),
        stats.lognorm(0.5, scale=9),
        stats.gumbel_r(2, 0.4),
        stats.weibull_min(c=2, scale=3),
        stats.t(4),
        stats.uniform(-1, 2),
        stats.beta(2, 5),
    ],
    ids=lambda law: law.dist.name,
)
def test_continuous_laws_in_both_far_tails(law):
    slack = 1e-6 * law.std() * (law.support()[0] != 0)
    np.testing.assert_allclose(mapped(law, SIGMAS), by_tails(law, SIGMAS), rtol=1e-4, atol=slack)


def test_laws_whose_scipy_inverse_breaks_down_or_is_slow():
    tails = stats.norm.sf(SIGMAS)
    odds = stats.norm.cdf(SIGMAS) / tails
    np.testing.assert_allclose(mapped(stats.fisk(3), SIGMAS), odds ** (1 / 3), rtol=1e-3)
    law = stats.exponnorm(1.5)
    values = mapped(law, SIGMAS).astype(float)
    found = np.where(SIGMAS > 0, law.sf(values), law.cdf(values))
    np.testing.assert_allclose(found, stats.norm.sf(abs(SIGMAS)), rtol=2e-3)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3),
        stats.binom(50, 0.2, loc=-4),
        stats.geom(0.3),
        stats.randint(5, 6),
        stats.rv_discrete(values=([-1.5, 0.25, 7], [0.2, 0.7, 0.1]))(),
    ],
    ids=["poisson", "binom", "geom", "one value", "table"],
)
def test_discrete_laws_in_both_far_tails(law):
    values, beyond = mapped(law, SIGMAS).astype(float), stats.norm.sf(abs(SIGMAS))
    up, before = SIGMAS > 0, np.ceil(values) - 1
    assert ((law.sf(values) <= beyond) & (beyond < law.sf(before)))[up].all()
    assert ((law.cdf(before) < beyond) & (beyond <= law.cdf(values)))[~up].all()


def test_pytrees_constants_and_array_shapes():
    Pair = collections.namedtuple("Pair", "a b")
    loads = stats.lognorm([[0.1], [0.3]], scale=[1, 2, 3])
    inputs = {"z": stats.norm(), "loads": loads, "pair": Pair(np.ones(2), stats.poisson([1, 9]))}
    found = mapped(inputs, np.arange(9) / 4)
    assert found["z"] == 0 and found["pair"].a.shape == (1, 2)
    np.testing.assert_allclose(
        found["loads"][0], by_tails(loads, np.arange(1, 7).reshape(2, 3) / 4), rtol=1e-5
    )
    np.testing.assert_array_equal(
        found["pair"].b[0], by_tails(inputs["pair"].b, np.array([1.75, 2]))
    )


def test_the_copula_follows_the_order_written():
    matrix = np.array([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]])
    inputs = {"z": stats.norm(), "m": stats.lognorm(1), "a": stats.norm()}
    found = mapped(inputs, np.eye(3), correlation=matrix)
    factor = np.array([found["z"], np.log(found["m"]), found["a"]])
    np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-5)


def test_a_transform():
    assert mapped(2, [1, 2], transform=lambda u: {"sum": u.sum()}) == {"sum": 3}


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.eye(3), "shape"),
        ([[1, 0.5], [0.4, 1]], "not symmetric"),
        ([[2, 0], [0, 1]], "diagonal"),
        ([[1, 1.2], [1.2, 1]], "positive definite.*shrink the entries off the diagonal by 16.67%"),
        ([[1, np.nan], [np.nan, 1]], "not finite"),
    ],
)
def test_bad_correlations(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        rare.Model(jnp.sum, 2, correlation=matrix)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_smooth_field_is_singular_only_by_rounding(precision):
    places = np.arange(40)
    kernel = np.exp(-0.02 * np.subtract.outer(places, places) ** 2).astype(precision)
    model = rare.Model(jnp.mean, 40, correlation=kernel)
    fields = np.asarray(model.variables(jnp.eye(40)))
    np.testing.assert_allclose(fields.T @ fields, kernel, atol=1e-5)
    estimate = rare.probability(0, model, above=3.0)
    assert_near(estimate, stats.norm.sf(3 / kernel.mean() ** 0.5))
    assert np.isnan(estimate.details["sensitivities"]["shift"]).all()


def test_an_ecdf_is_the_law_of_its_data():
    model = rare.Model(jnp.asarray, stats.ecdf([0.5, 2.5, 0.5, 1.5]))
    normals = stats.norm.ppf([[0.01], [0.49], [0.51], [0.74], [0.76]])
    np.testing.assert_array_equal(model.variables(normals), [0.5, 0.5, 1.5, 1.5, 2.5])


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (0, "count from 1"),
        (2.5, "count from 1"),
        ({"a": 1.0}, "nothing is random"),
        ({"a": "normal"}, r"inputs\['a'\] must be a frozen"),
        ({"a": stats.gamma}, r"lacks its parameters. Pass gamma\(a\)"),
        (stats.dirichlet([1, 2]), "with transform="),
        (stats.gaussian_kde([[0, 1, 3], [1, 0, 5]]), "one for each variable"),
        ([stats.norm(0, -1)], "does not allow"),
        (stats.ecdf(stats.CensoredData([1, 2], right=[3])), "ends at 0.667"),
        (stats.zipf(1.5), "more than"),
    ],
)
def test_bad_inputs(inputs, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rare.Model(lambda x: 0.0, inputs)


@pytest.mark.parametrize(
    "score", [lambda u: u, lambda u: u[:1], lambda u: None, lambda u: 1j * u[0]]
)
def test_a_score_that_is_not_a_real_scalar(score):
    with pytest.raises(ValueError, match="one real scalar"):
        rare.probability(0, rare.Model(score, 2), above=1.0)


def _fills_a_numpy_array(u):
    out = np.zeros(1)
    out[0] = u[0]
    return out[0]


@pytest.mark.parametrize(
    "score",
    [
        np.linalg.norm,
        lambda u: math.exp(u[0]),
        lambda u: 1 if u[0] > 0 else 0,
        _fills_a_numpy_array,
        lambda u: u[: u[0].astype(int)].sum(),
    ],
)
def test_an_untraceable_score_is_told_how_to_be_wrapped(score):
    with pytest.raises(TypeError, match=r"jaxrare\.external"):
        rare.Model(score, 2)


def test_an_integer_score_beyond_float32_needs_float64():
    model = rare.Model(lambda u: (1e7 * u[0]).astype(int), 1)
    ask = functools.partial(
        rare.probability, model=model, above=2**24, method="splitting", walks=512
    )
    assert_near(ask(0), stats.norm.sf(2**24 / 1e7))
    with pytest.raises(ValueError, match="neighbouring integers"):
        jax.jit(ask)(jax.random.key(0))


def test_discrete_values_that_are_not_whole_and_tails_that_scipy_rounds():
    table = stats.rv_discrete(values=([0.2, 0.9, 1.5], [0.5, 0.499, 0.001]))()
    np.testing.assert_allclose(mapped(table, [-0.1, 0.1, 3.08, 3.1]), [0.2, 0.9, 0.9, 1.5])
    np.testing.assert_allclose(mapped(stats.poisson(3, loc=0.1), [0.6]), [4.1])
    law = stats.betabinom(1000, 2, 200)
    edge = stats.norm.isf(law.pmf(np.arange(242, 1001)).sum())
    assert mapped(law, [edge - 1e-3, edge + 1e-3]).tolist() == [241, 242]


def test_a_wide_law_keeps_its_digits_near_the_median():
    normals = np.array([-3e-6, -1e-9, 1e-9, 3e-6])
    expected = 2e5 * normals * stats.norm.pdf(0)
    np.testing.assert_allclose(mapped(stats.uniform(-1e5, 2e5), normals), expected, rtol=1e-4)


def test_past_its_table_an_input_is_nan_unless_it_has_reached_its_end():
    assert np.isnan(mapped(stats.expon(), [40.0])).all()
    assert mapped(stats.uniform(), [40.0]) == 1


def test_a_new_model_sees_a_changed_global_and_otherwise_shares_the_program():
    outside = {"shift": 0.0, "weights": np.ones(2)}

    def score(u):
        return u @ outside["weights"] + outside["shift"]

    def structure():
        return jax.tree.structure(rare.Model(score, 2))

    seen = [structure()]
    assert structure() == seen[0]
    for change in ({"shift": 1e-6}, {"weights": np.array([1.0, 2.0])}):
        outside.update(change)
        assert structure() not in seen
        seen.append(structure())
