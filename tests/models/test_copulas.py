import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrare as rare
from jaxrare.copulas import Clayton, Gumbel, Student
from tests import beam
from tests.checks import assert_near

TAIL = 1e-12


def _student_both_beyond(level, correlation, df):
    def given(y):
        x = level / y
        spread = np.sqrt((1 - correlation**2) * (df + x**2) / (df + 1))
        return stats.t.pdf(x, df) * stats.t.sf(level, df + 1, correlation * x, spread) * x / y

    return integrate.quad(given, 0, 1, epsabs=0)[0]


@pytest.mark.parametrize(
    ("copula", "sign", "each", "truth"),
    [
        (Gumbel(2.0), 1, TAIL, 2 * TAIL + np.expm1(2**0.5 * np.log1p(-TAIL))),
        (Gumbel(2.0), -1, TAIL**0.5**0.5, TAIL),
        (Clayton(1.5), -1, TAIL, (2 * TAIL**-1.5 - 1) ** (-1 / 1.5)),
        (Clayton(1.5), 1, 1e-6, 2.5e-12),
        (Student(0.5, 4), 1, TAIL, _student_both_beyond(stats.t.isf(TAIL, 4), 0.5, 4)),
    ],
)
def test_joint_tails_match_their_formulas(copula, sign, each, truth):
    model = rare.Model(_least, 2, copula=copula, params=float(sign))
    estimate = rare.probability(0, model, above=stats.norm.isf(each), walks=beam.WALKS)
    assert_near(estimate, truth)
    # With so few walks, the reported error often allows for a lost mode. The real one is 1%.
    assert abs(estimate.value / truth - 1) < 0.04


def _least(normals, sign):
    return (sign * normals).min()


@pytest.mark.parametrize(
    ("copula", "tau"), [(Gumbel(3.0), 2 / 3), (Clayton(2.0), 0.5), (Student(0.5, 3), 1 / 3)]
)
def test_every_pair_of_five_has_its_tau_and_its_margins(copula, tau):
    model = rare.Model(jax.numpy.sum, stats.norm(np.zeros(5)), copula=copula)
    drawn = np.asarray(jax.jit(model.variables)(np.random.default_rng(0).normal(size=(4000, 5))))
    assert min(stats.kstest(column, "norm").pvalue for column in drawn.T) > 1e-4
    for first, second in ((0, 1), (0, 4), (3, 4)):
        found = stats.kendalltau(drawn[:, first], drawn[:, second]).statistic
        assert abs(found - tau) < 4 * np.sqrt(4 / 9 / len(drawn))


def test_bad_copulas_are_named():
    with pytest.raises(ValueError, match="theta must be a number of at least 1"):
        Gumbel(0.5)
    with pytest.raises(ValueError, match="all of the dependence"):
        rare.Model(np.sum, 2, copula=Clayton(1), correlation=[[1, 0.5], [0.5, 1]])
