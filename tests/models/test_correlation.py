"""Pearson's and Spearman's correlations, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxrare as rare


def of_normals(first, second, **given):
    matrices = {name: [[1, value], [value, 1]] for name, value in given.items()}
    model = rare.Model(lambda x: 0.0, {"a": first, "b": second}, **matrices)
    return float(model._inputs.cholesky[1, 0])


COIN, LOGNORMAL = stats.bernoulli(0.5), stats.lognorm(1, loc=5, scale=3)


@pytest.mark.parametrize("r", [-0.9, 0.3, 0.99])
@pytest.mark.parametrize(
    ("first", "second", "kind", "formula"),
    [
        (LOGNORMAL, LOGNORMAL, "pearson", lambda r: math.expm1(r) / math.expm1(1)),
        (stats.norm(), stats.uniform(), "pearson", lambda r: r * math.sqrt(3 / math.pi)),
        (COIN, COIN, "pearson", lambda r: 2 / math.pi * math.asin(r)),
        (stats.cauchy(), stats.norm(), "spearman", lambda r: 6 / math.pi * math.asin(r / 2)),
        (COIN, LOGNORMAL, "spearman", lambda r: 12**0.5 / math.pi * math.asin(r / 2**0.5)),
    ],
)
def test_the_normals_get_the_correlation_that_gives_it(first, second, kind, formula, r):
    assert of_normals(first, second, **{kind: formula(r)}) == pytest.approx(r, abs=2e-4)


def test_plain_normals_and_arrays():
    matrix = np.array([[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]])
    sigmas = np.array([0.5, 1, 0.2])
    spreads = np.sqrt(np.expm1(sigmas**2))
    lognormal = np.log1p(matrix * np.outer(spreads, spreads)) / np.outer(sigmas, sigmas)
    for inputs, expected in ((3, matrix), (stats.lognorm(sigmas), lognormal)):
        factor = np.asarray(rare.Model(lambda x: 0.0, inputs, pearson=matrix)._inputs.cholesky)
        np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("law", "given", "cause"),
    [
        (
            LOGNORMAL,
            {"pearson": -0.9},
            r"-0.9 between inputs\['a'\] and inputs\['b'\].*-0.3679 and 1",
        ),
        (stats.bernoulli(0.1), {"spearman": -0.5}, "between -0.111"),
        (stats.t(2), {"pearson": 0.5}, "variance of inputs.* is infinite"),
        (COIN, {"pearson": 0.5, "correlation": 0.5}, "only one"),
    ],
)
def test_what_cannot_be_reached_is_refused(law, given, cause):
    with pytest.raises(ValueError, match=cause):
        of_normals(law, law, **given)
