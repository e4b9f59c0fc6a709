"""Elements, attributes and forms of numbers that change what a model means."""

import numpy as np
import pytest

from tests.markov.sbml.models import after, first_rates, math, model, reaction

L3 = (3, 2)
SYMBOL = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/{}">{}</csymbol>'
DILUTE = 'initialAmount="6" hasOnlySubstanceUnits="false"'


def text(law="k", made=1, species=6, own="", attributes='reversible="false"', **more):
    step = reaction("", {"X": made}, law, attributes, own=own)
    return model(step, {"X": species}, {"k": 2}, **more)


def with_units(units):
    return text(level=(2, 1)).replace("<kineticLaw>", f"<kineticLaw {units}>")


@pytest.mark.parametrize(
    ("form", "value"),
    [
        ('<cn type="rational">12<sep/>4</cn>', 3),
        ('<cn type="rational"> -6 <sep/> -3 </cn>', 2),
        ('<cn type="e-notation">0.4<sep/>1</cn>', 4),
        ('<cn type="e-notation">500<sep/>-2</cn>', 5),
        ('<cn type="integer"> +7 </cn>', 7),
        ("<cn>.8E1</cn>", 8),
        ('<apply><times/><ci>k</ci><cn type="rational">3<sep/>2</cn></apply>', 3),
    ],
)
def test_a_number_in_a_law_and_a_stoichiometry(read, form, value):
    process = read(text(form, form))
    assert first_rates(process) == value and after(process) == {"X": 6 + value}


LOCAL = '<listOfLocalParameters><localParameter id="X" value="9"/></listOfLocalParameters>'
RATES = {
    "pi": (text("1e9*(pi - 3.14159265)"), 3.589793),
    "e": (text("1e9*(exponentiale - 2.71828182)"), 8.459045),
    "avogadro": (text("avogadro*1e-23", level=L3), 6.02214179),
    "a base": (text("log(2, 32) + root(3, 27)"), 8),
    "a chain of relations": (text("piecewise(1, 1 < X < k, 5)"), 5),
    "a local parameter hides a species": (text("X", own=LOCAL, level=L3), 9),
    "empty rules": (text(ruled={"k": ""}, assigned={"X": ""}, level=L3), 2),
    "a point": (text("X", species=DILUTE, cell='spatialDimensions="0"'), 6),
    "a size that nothing needs": (text("X", cell="", level=L3), 6),
    "a rule for a size": (text("X", species=DILUTE, ruled={"cell": "2*k"}), 1.5),
    "a rule for a stoichiometry": (text("n", 'id="n"', ruled={"n": "3*k"}, level=L3), 6),
    "the first value of a species": (text(assigned={"k": "X/2"}), 3),
    "the model's own units": (with_units('timeUnits="second" substanceUnits="mole"'), 2),
}


@pytest.mark.parametrize("name", RATES)
def test_what_is_honoured(read, name):
    np.testing.assert_allclose(first_rates(read(RATES[name][0])), [RATES[name][1]], rtol=1e-6)


def test_a_constant_species_cannot_keep_both_its_amount_and_its_concentration(read):
    species = {"X": 1, "C": f'{DILUTE} constant="true"'}
    with pytest.raises(ValueError, match=r"'C' is unclear.*constant"):
        read(model(reaction("", "X", "C"), species, ruled={"cell": "X"}))


def test_submodels_keep_their_parameters_and_directions(read):
    step = reaction("", {"X": 'id="n"'}, "k - X", 'reversible="true"')
    inner = model(step, {"X": 3}, {"k": 4}, assigned={"n": "k/2"}, level=(3, 1))
    head, body = inner.removesuffix("</model></sbml>").split('><model id="m">')
    process = read(
        f'{head} xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" '
        'comp:required="true"><model id="top"><comp:listOfSubmodels>'
        '<comp:submodel comp:id="a" comp:modelRef="m"/></comp:listOfSubmodels></model>'
        f'<comp:listOfModelDefinitions><comp:modelDefinition id="m">{body}</comp:modelDefinition>'
        "</comp:listOfModelDefinitions></sbml>"
    )
    assert first_rates(process).tolist() == [4, 3] and after(process) == {"a__X": 5}


REFUSED = [
    ("stoichiometry of 'X'.* is 1.5", text(made='<cn type="rational">3<sep/>2</cn>')),
    ("stoichiometry of 'X'.* is inf", text(made='<cn type="rational">3<sep/>0</cn>')),
    ("stoichiometry of 'X'.* is 2.5", text(made='<cn type="e-notation">25<sep/>-1</cn>')),
    ("stoichiometry of 'X'.* depends on a species", text(made="X")),
    ("'2,5' is no real", text("<cn>2,5</cn>")),
    ("'3<sep/>4' is no real", text("<cn>3<sep/>4</cn>")),
    ("'1e3' is no integer", text('<cn type="integer">1e3</cn>')),
    ("no rational", text('<cn type="rational">1.5<sep/>3</cn>')),
    ("no e-notation", text('<cn type="e-notation">1<sep/>0.5</cn>')),
    ("base 10", text('<cn type="integer" base="2">11</cn>')),
    ("line 1.*integer", text('<cn type="integer">9000000000</cn>')),
    ("<logbase>", text("<apply><log/><cn>8</cn><logbase><cn>2</cn></logbase></apply>")),
    ("<degree>", text("<apply><root/><cn>8</cn><cn>3</cn></apply>")),
    ("piece", text("<piecewise><piece><cn>2</cn></piece></piecewise>")),
    ("<neq>.* 3 operands", text("<apply><neq/><cn>1</cn><cn>2</cn><cn>1</cn></apply>")),
    ("<rateOf>", text(f"<apply>{SYMBOL.format('rateOf', 'abs')}<ci>X</ci></apply>", level=L3)),
    ("Only one <math>", text(own=math("7"))),
    ("'listOfLocalParameters' is not part", text("X", own=LOCAL)),
    ("'stoichiometryMath' is not part", text(made="3", level=L3)),
    ("'denominator' is not part", text(made='stoichiometry="4" denominator="2"')),
    ("'boundarycondition' is not part", text(species=f'{DILUTE} boundarycondition="true"')),
    ("'step' is fast", text(attributes='reversible="false" fast="true"', level=L3)),
    ("conversionFactor of <species> 'X'", text(species=f'{DILUTE} conversionFactor="k"')),
    ("timeUnits .* are 'hertz'", with_units('timeUnits="hertz"')),
    ("substanceUnits .* are 'item'", with_units('substanceUnits="item"')),
    ("spatialSizeUnits", text(species=f'{DILUTE} spatialSizeUnits="metre"', level=(2, 1))),
    ("spatialDimensions", text("X", 1, DILUTE, cell='spatialDimensions="0" size="2"', level=L3)),
    ("hasOnlySubstanceUnits", text("X", 1, 'initialAmount="6"', cell='size="2"', level=L3)),
    ("and an initialConcentration", text(species=f'{DILUTE} initialConcentration="1"')),
    ("'X' starts at the amount 3000000.5", text(species=3_000_000.5)),
    ("'K' sets no species", text(ruled={"K": "3"})),
    ("'k' sets what another", text(ruled={"k": "3"}, assigned={"k": "4"})),
    ("both a rule and <reaction> 'step'", text(ruled={"X": "3"})),
]  # fmt: skip


@pytest.mark.parametrize(("message", "content"), REFUSED, ids=[each[0] for each in REFUSED])
def test_what_is_refused(read, message, content):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_size_or_a_stoichiometry_that_is_left_out_is_one(read):
    process = read(text("cell", made='constant="true"', cell="", level=L3))
    state = process.start(None, process.params)
    assert process.rates(state, process.params) == 1
    assert process.jump(state, 0, process.params)["X"] == state["X"] + 1
