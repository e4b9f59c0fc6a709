"""From an SBML model to a network of formulas: what each id means, and each reaction's events."""

import collections
import math
import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.sbml.directions import Directions
from jaxrare.markov.sbml.document import read_document
from jaxrare.markov.sbml.formulas import Expression, Translator, number
from jaxrare.markov.sbml.process import Network, NetworkProcess, Requirement, Step
from jaxrare.markov.sbml.units import check_units

_TWO_REACTIONS = 'Set reversible="false" if it is one event, or else write it as two reactions.'


def read_sbml(path: str | os.PathLike[str]) -> JumpProcess:
    """The reaction network of an SBML file of level 2 or 3, with each kinetic law as a rate.

    A state is a dict with the amount of each species, as a count of molecules. ``params`` is a
    dict of the parameters, where a reaction's own are named ``"reaction.parameter"``. A reversible
    reaction whose law is a forward rate less a backward rate is two events. No event makes a count
    negative.

    Raises:
        ValueError: The file is not SBML, is over 16 MiB, or nests over 128 deep; or it holds
            what a jump process cannot honour, such as an event, a rate rule or a delay.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name; got {path!r}.")
    try:
        # The document owns the model's memory.
        document = read_document(path)
        return _Reader(document.getModel()).process()
    except RecursionError:
        raise ValueError(f"Cannot read {os.fspath(path)}: its rules nest too deep.") from None
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None


class _Reader:
    def __init__(self, model: Any) -> None:
        self._model = model
        self._translate = Translator(_by_id(model.getListOfFunctionDefinitions()))
        self._params: dict[str, float] = {}
        self._meanings: dict[tuple[str, bool], Expression] = {}
        self._requirements: list[Requirement] = []
        self._species, reactions = _by_id(model.getListOfSpecies()), [*model.getListOfReactions()]
        elements = [*model.getListOfCompartments(), *self._species.values(), *reactions]
        elements += [*model.getListOfParameters()]
        elements += [part for r in reactions for part, _ in _participants(r) if part.isSetId()]
        self._elements = _by_id(elements)
        self._rules: dict[str, Any] = {}
        self._assigned: dict[str, Any] = {}
        for rule in model.getListOfRules():
            self._note(rule.getVariable(), rule, self._rules)
        for assignment in model.getListOfInitialAssignments():
            self._note(assignment.getSymbol(), assignment, self._assigned)

    def _note(self, name: str, setter: Any, setters: dict[str, Any]) -> None:
        """Keep a rule or an initial assignment. From Level 3 Version 2, an empty one is idle."""
        if not setter.isSetMath() and (setter.getLevel(), setter.getVersion()) >= (3, 2):
            return
        place = f"<{setter.getElementName()}> {name!r}"
        if name not in self._elements or self._elements[name].getElementName() == "reaction":
            raise ValueError(f"{place} sets no species, parameter, compartment or stoichiometry.")
        if name in self._rules or name in self._assigned:
            raise ValueError(f"{place} sets what another rule or initial assignment sets.")
        setters[name] = setter

    def process(self) -> JumpProcess:
        check_units(self._model)
        laws: list[Expression] = []
        steps: list[Step] = []
        for reaction in self._model.getListOfReactions():
            parts = self._parts(reaction)
            rates = self._rates(reaction, parts)
            ways = dict(enumerate((1, -1)[: len(rates)], len(laws)))
            steps += [Step(n, f, {e: s * way for e, way in ways.items()}) for n, s, f in parts]
            laws += rates
        if not (laws and self._species):
            raise ValueError("it has no <reaction>, or no <species>.")
        first = {name: self._amount(each, True) for name, each in self._species.items()}
        ruled = {n: self._amount(s, False) for n, s in self._species.items() if n in self._rules}
        for parameter in self._model.getListOfParameters():
            if parameter.isSetValue():
                self._meaning(parameter.getId(), False)
        changes = self._changes(
            {n: f for n, f in first.items() if n not in ruled}, steps, len(laws)
        )
        varying = [step for step in steps if step.formula.inputs]
        network = Network(
            (*self._params,), first, ruled, laws, changes, varying, self._requirements
        )
        return NetworkProcess(network.start, network.rates, network.jump, self._params)

    def _changes(
        self, first: dict[str, Expression], steps: list[Step], events: int
    ) -> dict[str, np.ndarray]:
        """What each event adds to the species that are counts, by its fixed stoichiometries.

        Which those are does not depend on the values of the parameters.
        """
        changes = {name: np.zeros(events, np.int32) for name in first}
        for step in (step for step in steps if not step.formula.inputs):
            for event, sign in step.signs.items():
                changes[step.species][event] += sign * round(number(step.formula, None, None))
        varying = {step.species for step in steps if step.formula.inputs}
        for name, amount in first.items():
            count = Requirement(
                amount,
                f"<species> {name!r} starts at the amount {{}}, which is no count of molecules "
                "below 2**31. Give amounts in items, not in moles.",
            )
            if name in varying or changes[name].any():
                self._require(count)
            elif amount.inputs or not self._is_met(count):
                del changes[name]
        return changes

    def _parts(self, reaction: Any) -> list[tuple[str, int, Expression]]:
        """The species, the sign and the stoichiometry of each participant that it changes."""
        parts = []
        for part, sign in _participants(reaction):
            if (species := self._species.get(name := part.getSpecies())) is None:
                raise ValueError(f"{_label(reaction)} names the unknown <species> {name!r}.")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if name in self._rules:
                raise ValueError(
                    f"both a rule and {_label(reaction)} change <species> {name!r}. If the rule "
                    'holds, set boundaryCondition="true".'
                )
            size = self._meaning(part.getId(), False) if part.isSetId() else self._own(part, False)
            place = f"the stoichiometry of {name!r} in {_label(reaction)}"
            if size.species:
                raise ValueError(f"{place} depends on a species, which is not supported.")
            self._require(Requirement(size, f"{place} is {{}}, not a whole number.", 1 - 2**31))
            parts.append((name, sign, size))
        return parts

    def _rates(self, reaction: Any, parts: list[tuple[str, int, Expression]]) -> list[Expression]:
        """The forward rate, and any backward rate."""
        law = self._law(reaction, False)
        if not reaction.getReversible():
            return [law]
        sides: dict[int, dict[str, float]] = {s: collections.defaultdict(float) for s in (-1, 1)}
        for name, sign, size in parts:
            sides[sign][name] += number(size, None, self._params)
        directions = Directions(sides[-1], sides[1], self._params)
        # In Level 2, isSetReversible is true of the default too.
        is_declared = reaction.toXMLNode().hasAttr("reversible")
        subject = f"{_label(reaction)} is reversible{'' if is_declared else ' by default'}"
        if (rates := directions.rates(law, is_declared)) is None:
            raise ValueError(
                f"{subject}, but its law is not plainly a forward rate less a backward rate. "
                + _TWO_REACTIONS
                + ("" if is_declared else ' A true difference may need reversible="true".')
            )
        for constant, sign in directions.signs.items():
            names = ", ".join(sorted(repr(name) for _, name in constant.inputs))
            complaint = f"{subject}, and a term with {names or 'a number'} is {{}}, which changes "
            complaint += f"its direction. {_TWO_REACTIONS}"
            least, most = sorted((0, sign * math.inf))
            self._require(Requirement(constant, complaint, least, most, whole=False))
        return rates

    def _require(self, requirement: Requirement) -> None:
        if not self._is_met(requirement):
            value = number(requirement.formula, None, self._params)
            raise ValueError(requirement.complaint.format(value))
        if requirement.formula.inputs:
            self._requirements.append(requirement)

    def _is_met(self, requirement: Requirement) -> bool:
        with np.errstate(all="ignore"):
            return bool(requirement.holds(np, number(requirement.formula, None, self._params)))

    def _law(self, reaction: Any, at_start: bool) -> Expression:
        if (law := reaction.getKineticLaw()) is None:
            raise ValueError(f"{_label(reaction)} has no <kineticLaw>.")
        own = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        local = {n: self._parameter(f"{reaction.getId()}.{n}", p) for n, p in _by_id(own).items()}
        return self._translate(
            law.getMath(),
            lambda name: local.get(name) or self._meaning(name, at_start),
            f"the <kineticLaw> of {reaction.getId()!r}",
        )

    def _scope(self, at_start: bool) -> Callable[[str], Expression]:
        return lambda name: self._meaning(name, at_start)

    def _meaning(self, name: str, at_start: bool) -> Expression:
        """What an id stands for in a formula: at any time, or at the start."""
        if (name, at_start) not in self._meanings:
            self._meanings[name, at_start] = self._defined(name, at_start)
        return self._meanings[name, at_start]

    def _defined(self, name: str, at_start: bool) -> Expression:
        if (element := self._elements.get(name)) is None:
            raise ValueError(f"a formula uses {name!r}, which the model does not define.")
        kind = element.getElementName()
        if rule := self._rules.get(name):
            place = f"<assignmentRule> {name!r}"
            return self._translate(rule.getMath(), self._scope(at_start), place)
        if name in self._assigned and (at_start or kind != "species"):
            place = f"<initialAssignment> {name!r}"
            return self._translate(self._assigned[name].getMath(), self._scope(True), place)
        if kind == "species":
            return self._sized("divide", self._amount(element, at_start), element, at_start)
        if kind == "reaction":
            return self._law(element, at_start)
        return (
            self._parameter(name, element) if kind == "parameter" else self._own(element, at_start)
        )

    def _amount(self, species: Any, at_start: bool) -> Expression:
        name = species.getId()
        if name in self._rules or (at_start and name in self._assigned):
            return self._sized("times", self._meaning(name, at_start), species, at_start)
        if not at_start:
            return Expression("species", value=name)
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            raise ValueError(f"{_label(species)} has an initialAmount and an initialConcentration.")
        if species.isSetInitialAmount():
            return Expression.of(species.getInitialAmount())
        if not species.isSetInitialConcentration():
            raise ValueError(f"{_label(species)} has no initialAmount or initialConcentration.")
        size = self._meaning(species.getCompartment(), True)
        return Expression("times", (Expression.of(species.getInitialConcentration()), size))

    def _sized(self, kind: str, formula: Expression, species: Any, at_start: bool) -> Expression:
        """From an amount to what the species' id stands for, or back."""
        home = self._model.getCompartment(name := species.getCompartment())
        is_point = home is not None and home.getSpatialDimensionsAsDouble() == 0
        has_size = name in self._rules or name in self._assigned or (home and home.isSetSize())
        if species.getHasOnlySubstanceUnits() or (is_point and not has_size):
            return formula
        size = self._meaning(name, at_start)
        doubts = {
            "it is in a compartment with a size but with spatialDimensions of 0": is_point,
            "it has no hasOnlySubstanceUnits, for which Level 3 has no default": (
                species.getLevel() > 2 and not species.isSetHasOnlySubstanceUnits()
            ),
            "it is constant in a compartment whose size is not": (
                species.getConstant() and size.species
            ),
        }
        for reason in (reason for reason, holds in doubts.items() if holds and size.value != 1):
            raise ValueError(f"the concentration of {_label(species)} is unclear, since {reason}.")
        return Expression(kind, (formula, size))

    def _own(self, element: Any, at_start: bool) -> Expression:
        """A compartment's size or a participant's stoichiometry, where nothing else sets it.

        Tools leave out one that is 1.
        """
        if element.getElementName() == "compartment":
            return Expression.of(element.getSize() if element.isSetSize() else 1)
        reaction = element.getParentSBMLObject().getParentSBMLObject()
        place = f"the stoichiometry of {element.getSpecies()!r} in {_label(reaction)}"
        if element.isSetStoichiometryMath():
            formula = element.getStoichiometryMath().getMath()
            return self._translate(formula, self._scope(at_start), f"<stoichiometryMath>, {place},")
        if element.getLevel() > 2 and not element.isSetStoichiometry():
            return Expression.of(1)
        # libSBML turns a rational <stoichiometryMath> into these two.
        ratio = element.getStoichiometry(), element.getDenominator()
        return Expression("divide", tuple(map(Expression.of, ratio)))

    def _parameter(self, name: str, parameter: Any) -> Expression:
        if not parameter.isSetValue():
            raise ValueError(f"{_label(parameter)} has no value.")
        self._params[name] = parameter.getValue()
        return Expression("parameter", value=name)


def _participants(reaction: Any) -> list[tuple[Any, int]]:
    taken = [(part, -1) for part in reaction.getListOfReactants()]
    return taken + [(part, 1) for part in reaction.getListOfProducts()]


def _by_id(elements: Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for element in elements:
        if found.setdefault(element.getId(), element) is not element:
            raise ValueError(f"{_label(element)} has the id of another element.")
    return found


def _label(element: Any) -> str:
    return f"<{element.getElementName()}> {element.getId()!r}"
