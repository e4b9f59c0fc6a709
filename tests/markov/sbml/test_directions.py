import dataclasses

import numpy as np
import pytest

from tests.markov.sbml.models import after, first_rates, model, reaction

SPECIES, PARAMS = {"A": 7, "B": 4}, {"f": 3, "r": 2, "p": 0.25, "K": 20, "back": -2}
DECLARED = 'reversible="true"'


def text(taken, made, law, attributes=DECLARED, **more):
    return model(reaction(taken, made, law, attributes), SPECIES, PARAMS, **more)


@pytest.mark.parametrize(
    ("taken", "made", "law", "rates"),
    [
        ("A", "B", "-(r*B - f*A)", [21, 8]),
        ("A", "B", "B*(-r) + A*f", [21, 8]),
        ("A", "B", "f*A + -2*B", [21, 8]),
        ("A", "B", "f*A + back*B", [21, 8]),
        ("A", "B", "(r*B - f*A)/(-2)", [10.5, 4]),
        ("A", "B", "f*A - r*B - p*B + A", [28, 9]),
        ("A", "B", "f*(A - B) + r*(A - p*B)", [35, 14]),
        ("A", "B", "f*A - r*(B - A)", [35, 8]),
        ("A", "B", "(1 - p)*(f*A - r*B)*(K + A)^-1", [21 / 36, 8 / 36]),
        ("A", "B", "f*A*(1 - B/(A*K))", [21, 0.6]),
        ("A", "B", "f*A*(K - B) - r*(1 - p)*B", [336, 6]),
        ("A", "B", "piecewise(f*A - r*B, A > 2, -B)", [21, 8]),
        ("AA", "B", "f*A*(A - 1)/2 - r*B", [63, 8]),
        ("AA", "AAA", "A*(A - 1)*(f - p*(A - 2))", [126, 52.5]),
        ("", "A", "f*(K - A) - r*A", [39, 14]),
        ("", "A", "K - r*A - p*A", [20, 15.75]),
        ("A", "", "f*(A - 5)", [21, 15]),
        ("A", "AA", "(f - r)*A", [21, 14]),
    ],
)
def test_a_difference_in_any_form_is_two_events(read, taken, made, law, rates):
    process = read(text(taken, made, law))
    np.testing.assert_allclose(first_rates(process), rates, rtol=1e-6)
    assert after(process, 1) == {x: n + taken.count(x) - made.count(x) for x, n in SPECIES.items()}


def test_a_difference_behind_a_rule(read):
    process = read(text("A", "B", "2*p", ruled={"p": "-r*B + f*A"}))
    np.testing.assert_allclose(first_rates(process), [42, 16])


@pytest.mark.parametrize("attributes", [DECLARED, ""])
@pytest.mark.parametrize(
    ("taken", "made", "law", "rate"),
    [
        ("A", "B", "f*A/(K + B)", 21 / 24),
        ("A", "B", "f*(1 - p)*A", 15.75),
        ("A", "B", "f*ln(1 + A)", 3 * np.log(8)),
        ("AA", "A", "f*A*(A - 1)", 126),
        ("AAA", "", "A*(A + -1)*(A - 2)/6", 35),
        ("", "A", "f*exp(-r*(B - 4))", 3),
    ],
)
def test_a_law_with_no_backward_part_is_one_event(read, taken, made, law, rate, attributes):
    rates = first_rates(read(text(taken, made, law, attributes)))
    np.testing.assert_allclose(rates, [rate], rtol=1e-6)


@pytest.mark.parametrize(
    ("taken", "made", "law", "attributes"),
    [
        ("A", "AA", "f*A - p*A^2", ""),
        ("", "A", "f*(1 - A/K)", ""),
        ("A", "B", "f*A*(1 - B/K)", ""),
        ("A", "B", "f*A*(1 - B/K)", DECLARED),
        ("A", "B", "f*(K - B)", DECLARED),
        ("A", "B", "f*A - r", DECLARED),
        ("A", "B", "f*ln(A/B)", DECLARED),
        ("A", "B", "(A - B)^3", DECLARED),
        ("AA", "B", "f*A^2 - f*A - r*B", DECLARED),
        ("", "A", "f - r", DECLARED),
        ("A", "", "(f - r)*A", DECLARED),
    ],
)
def test_an_ambiguous_law_names_the_attribute(read, taken, made, law, attributes):
    with pytest.raises(ValueError, match=r"'step' is reversible.*reversible=\"false\""):
        read(text(taken, made, law, attributes))
    assert len(first_rates(read(text(taken, made, law, 'reversible="false"')))) == 1


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_the_default_is_told_from_a_declaration(read, level):
    assert first_rates(read(text("", "A", "K - r*A", level=level))).tolist() == [20, 14]
    assert first_rates(read(text("A", "B", "f*A - r*B", "", level=level))).tolist() == [21, 8]
    with pytest.raises(ValueError, match="reversible by default"):
        read(text("", "A", "K - r*A", "", level=level))


def test_a_change_of_sign_does_not_make_a_net_rate(read):
    process = read(text("A", "B", "f*A + r*B"))
    with pytest.raises(ValueError, match=r"reversible.*'r' is -1"):
        dataclasses.replace(process, params=process.params | {"r": -1.0})
