from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.markov.sbml import document
from tests.checks import assert_near

pytest.importorskip("libsbml")
SHARED = Path(__file__).parents[4] / "shared/data/sbml"
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
TIME = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def apply(operator, *operands):
    parts = (f"<ci>{x}</ci>" if x.isidentifier() else x for x in operands)
    return f"<apply>{operator if '<' in operator else f'<{operator}/>'}{''.join(parts)}</apply>"


def function(name, body):
    body = MATH.format(f"<lambda><bvar><ci>x</ci></bvar>{body}</lambda>")
    return f'<functionDefinition id="{name}">{body}</functionDefinition>'


EXCHANGE = apply(
    "times", "cell", apply("minus", apply("times", "k", "A"), apply("times", "r", "B"))
)


def text(law=EXCHANGE, functions="", more="", first='initialConcentration="20"', made="1"):
    """Isomers in a volume of 2, whose law is in concentrations, and whose own k hides another."""
    functions = function("twice", apply("plus", "x", "x")) + functions
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model name="é">
<listOfFunctionDefinitions>{functions}</listOfFunctionDefinitions>
<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" {first}/>
<species id="B" compartment="cell" initialAmount="0"/>
<species id="F" compartment="cell" initialAmount="3" boundaryCondition="true"/>
<species id="Y" compartment="cell"/></listOfSpecies>
<listOfParameters><parameter id="k" value="0.5"/><parameter id="r"/></listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="r">{MATH.format(apply("<ci>twice</ci>", "k"))}
</initialAssignment></listOfInitialAssignments>
<listOfRules><assignmentRule variable="Y">{MATH.format(apply("<ci>twice</ci>", "B"))}
</assignmentRule>{more}</listOfRules>
<listOfReactions><reaction id="turn"><listOfReactants><speciesReference species="A"/>
<speciesReference species="F"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="{made}"/></listOfProducts>
<kineticLaw>{MATH.format(law)}<listOfParameters><parameter id="k" value="0.25"/></listOfParameters>
</kineticLaw></reaction></listOfReactions></model></sbml>
"""


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "latin-1"]
)
@pytest.mark.parametrize(("before", "behind"), [("", ""), ("\n \n", "\x1a\0\0")])
def test_what_each_element_means(read, encoding, before, behind):
    process = read((before + text().replace("\n", "\r\n") + behind).encode(encoding))
    assert process.params == {"k": 0.5, "turn.k": 0.25}
    state = process.start(None, process.params)
    assert state == {"A": 40, "B": 0, "F": 3, "Y": 0}
    state = process.jump(state, 0, process.params)
    assert state == {"A": 39, "B": 1, "F": 3, "Y": 2}
    np.testing.assert_allclose(process.rates(state, process.params), [39 / 4, 1])
    np.testing.assert_allclose(process.rates(state, {"k": 2, "turn.k": 1}), [39, 4])


def test_a_network_has_its_stationary_law(read):
    estimate = rare.steady_state_probability(0, read(text()), lambda x: x["B"], at_least=30)
    assert_near(estimate, stats.binom.sf(29, 40, 0.2))


@pytest.mark.parametrize(
    ("law", "rate"),
    [
        (apply("times", "A", apply("minus", "A", "<cn>1</cn>")), 380),
        (apply("power", "A", "<cn>2</cn>"), 400),
        (apply("root", apply("times", "A", "<cn type='rational'>10<sep/>2</cn>")), 10),
        (apply("log", "<cn type='e-notation'>1<sep/>3</cn>"), 3),
        (apply("factorial", "<cn>5</cn>"), 120),
        (apply("plus", *["A"] * 900), 18_000),
        (f"<piecewise><piece><pi/>{apply('lt', 'B', 'F', 'A')}</piece></piecewise>", np.pi),
    ],
    ids=range(7),
)
def test_formulas(read, law, rate):
    process = read(text(law))
    rates = process.rates(process.start(None, process.params), process.params)
    np.testing.assert_allclose(rates, [rate], rtol=1e-6)


DOUBLING = function("f0", "<ci>x</ci>") + "".join(
    function(f"f{n + 1}", apply("plus", *[apply(f"<ci>f{n}</ci>", "x")] * 2)) for n in range(40)
)
REFUSED = {
    "<rateRule> 'k'": text(more='<rateRule variable="k"/>'),
    "<event> 'e'": text().replace("</model>", '<event id="e"/></model>'),
    "<time> in the <kineticLaw> of 'turn'": text(TIME),
    "<delay>": text(apply(TIME.replace("time", "delay"), "A", "k")),
    "'turn' is fast": text().replace('id="turn"', 'id="turn" fast="true"'),
    "'A' starts at the amount 0.002": text(first='initialConcentration="1e-3"'),
    "stoichiometry of 'B'": text(made="0.5"),
    "line 16.*stoichiometry": text(made="1,5"),
    "__import__": text("<ci>__import__('os')</ci>"),
    "defined by itself": text(more=f'<assignmentRule variable="k">{MATH.format("<ci>r</ci>")}'
    "</assignmentRule>"),
    "over 5000 terms": text(apply("<ci>f40</ci>", "A"), DOUBLING),
    "nest over 128": text("<apply><abs/>" * 10**5 + "<cn>1</cn>" + "</apply>" * 10**5),
    "larger than 16 MiB": text() + " " * document.MOST_BYTES,
    "ENTITY": text().replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml', 1),
    "not XML": text()[:900],
    "not XML: no element": "",
    "not <sbml>": "<html/>",
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_named(read, message, monkeypatch):
    monkeypatch.setattr("jaxrare.markov.sbml.formulas.MOST_NODES", 5000)
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


@pytest.mark.skipif(not SHARED.exists(), reason="needs the public SBML files")
def test_a_circuit_as_a_tool_saved_it():
    process = rare.read_sbml(SHARED / "Circuit0x8E_010to100.xml")
    state = process.start(jax.random.key(0), process.params)
    assert state["TetR_protein"] == 60 and process.rates(state, process.params).min() >= 0
