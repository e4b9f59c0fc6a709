"""Small SBML documents, written from formulas."""

import jax
import numpy as np
import pytest

libsbml = pytest.importorskip("libsbml")


def math(formula):
    """MathML from a formula, or around markup."""
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[1]


def listed(name, items):
    return f"<listOf{name}>{items}</listOf{name}>" if items else ""


def part(species, size):
    """A size is a number, a formula, or attributes."""
    if isinstance(size, str) and "=" not in size.split("<")[0]:
        inner = f"<stoichiometryMath>{math(size)}</stoichiometryMath>"
        return f'<speciesReference species="{species}">{inner}</speciesReference>'
    attributes = size if isinstance(size, str) else f'stoichiometry="{size}"'
    return f'<speciesReference species="{species}" {attributes}/>'


def reaction(taken, made, law, attributes='reversible="false"', name="step", own=""):
    """A side is a dict of sizes, or a string with a letter for each molecule."""
    sides = ""
    for title, side in (("Reactants", taken), ("Products", made)):
        sizes = side if isinstance(side, dict) else {x: side.count(x) for x in side}
        sides += listed(title, "".join(part(*each) for each in sizes.items()))
    law = f"<kineticLaw>{math(law)}{own}</kineticLaw>"
    return f'<reaction id="{name}" {attributes}>{sides}{law}</reaction>'


def model(reactions, species, params=(), cell='size="1"', assigned=(), ruled=(), level=(2, 4)):
    """A species is an amount, or attributes."""
    space = (
        f"level{level[0]}" + f"/version{level[1]}" * (level != (2, 1)) + "/core" * (level[0] > 2)
    )
    counted = 'initialAmount="{}" hasOnlySubstanceUnits="true"'.format
    species = {n: x if isinstance(x, str) else counted(x) for n, x in species.items()}
    lists = {
        "Compartments": [f'<compartment id="cell" {cell}/>'],
        "Species": [f'<species id="{n}" compartment="cell" {x}/>' for n, x in species.items()],
        "Parameters": [f'<parameter id="{n}" value="{x}"/>' for n, x in dict(params).items()],
        "InitialAssignments": [
            f'<initialAssignment symbol="{n}">{x and math(x)}</initialAssignment>'
            for n, x in dict(assigned).items()
        ],
        "Rules": [
            f'<assignmentRule variable="{n}">{x and math(x)}</assignmentRule>'
            for n, x in dict(ruled).items()
        ],
        "Reactions": [reactions],
    }
    return (
        f'<sbml xmlns="http://www.sbml.org/sbml/{space}" level="{level[0]}" version="{level[1]}">'
        f'<model id="m">{"".join(listed(n, "".join(x)) for n, x in lists.items())}</model></sbml>'
    )


def first_rates(process):
    """Compiled, as in a run, where the parameters are float32."""
    rates = jax.jit(lambda p: p.rates(p.start(None, p.params), p.params))
    return np.asarray(rates(process))


def after(process, event=0):
    state = process.jump(process.start(None, process.params), event, process.params)
    return {name: amount.item() for name, amount in state.items()}
