import pytest

from experiments.chraibi_potentials.variances import EVENTS
from jaxrare import potentials


@pytest.mark.parametrize(("table", "paper"), [(3, 1.3e-10), (4, 1.4e-8), (5, 7.5e-8), (6, 9e-8)])
def test_the_optimal_variance_is_the_papers(table, paper):
    assert EVENTS[table].optimal_variance() == pytest.approx(paper, rel=0.1, abs=0)


def test_the_variance_formula_at_its_two_extremes():
    event = EVENTS[3]
    best = event.variance(potentials.optimal(event))
    assert best == pytest.approx(event.optimal_variance(), rel=1e-3, abs=0)
    assert best < event.variance(potentials.large_deviation(event)) < 1.1 * best
    # With no selection the last step is plain Monte Carlo, and resampling only adds to that.
    assert event.probability < event.variance(potentials.value(0.0)) < 1.5 * event.probability


def test_bad_numbers_are_refused():
    with pytest.raises(ValueError, match="decay must"):
        potentials.Autoregression(10, 4.0, decay=1.5)
    with pytest.raises(ValueError, match="shape"):
        potentials.tabulated([0.0, 1.0], [0.0, 1.0])
