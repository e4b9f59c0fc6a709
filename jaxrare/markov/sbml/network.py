"""An SBML model as a jump process: what each id means, and the events of each reaction."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.sbml.document import read_document
from jaxrare.markov.sbml.formulas import Expression, Translator


def read_sbml(path: str | os.PathLike[str]) -> JumpProcess:
    """The reaction network of an SBML file of level 2 or 3, with each kinetic law as a rate.

    A state is a dict with the amount of each species, as a count of molecules. ``params`` is a
    dict of the parameters, where a reaction's own are named ``"reaction.parameter"``. A reversible
    reaction whose law is a difference is two events. No event takes more molecules than there are.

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


@dataclasses.dataclass(frozen=True, eq=False)
class _Network:
    """The three functions of the process.

    Attributes:
        first: Each species' first amount. Those with ``changes`` are counts.
        ruled: The amounts that assignment rules give.
        changes: What each event adds to a species.
    """

    first: dict[str, Expression]
    ruled: dict[str, Expression]
    laws: list[Expression]
    changes: dict[str, np.ndarray]

    def start(self, key: Array, params: dict[str, Any]) -> dict[str, Array]:
        known: dict[int, Any] = {}
        # A float32 would round a count above 2**24.
        amounts = {
            name: amount(jnp if amount.inputs else np, None, params, known if amount.inputs else {})
            for name, amount in self.first.items()
        }
        counts = {name: amounts[name].round().astype(jnp.int32) for name in self.changes}
        return {name: jnp.asarray(amount) for name, amount in (amounts | counts).items()}

    def rates(self, state: dict[str, Array], params: dict[str, Any]) -> Array:
        known: dict[int, Any] = {}
        rates = jnp.stack([law(jnp, state, params, known) for law in self.laws])
        for name, change in self.changes.items():
            if change.min() < 0:
                rates = jnp.where(state[name] < -change, 0, rates)
        return rates

    def jump(self, state: dict[str, Array], event: Array, params: dict[str, Any]) -> Any:
        state = state | {n: state[n] + jnp.asarray(c)[event] for n, c in self.changes.items()}
        return state | {name: rule(jnp, state, params, {}) for name, rule in self.ruled.items()}


class _Reader:
    def __init__(self, model: Any) -> None:
        self._model, self._translate = model, Translator(model)
        self._params: dict[str, float] = {}
        self._meanings: dict[tuple[str, bool], Expression] = {}
        self._rules = {rule.getVariable(): rule for rule in model.getListOfRules()}
        self._assigned = {each.getSymbol(): each for each in model.getListOfInitialAssignments()}
        reactions = [*model.getListOfReactions()]
        elements = [*model.getListOfCompartments(), *model.getListOfSpecies(), *reactions]
        elements += [*model.getListOfParameters()]
        elements += [part for r in reactions for part, _ in _participants(r) if part.isSetId()]
        self._elements: dict[str, Any] = {}
        for element in elements:
            if self._elements.setdefault(element.getId(), element) is not element:
                raise ValueError(f"{_label(element)} has the id of another element.")

    def process(self) -> JumpProcess:
        species = {each.getId(): each for each in self._model.getListOfSpecies()}
        for element in (self._model, *species.values()):
            if element.isSetConversionFactor():
                raise ValueError(f"the conversionFactor of {_label(element)} is not supported.")
        events = [e for r in self._model.getListOfReactions() for e in self._events(r, species)]
        if not (events and species):
            raise ValueError("it has no <reaction>, or no <species>.")
        first = {name: self._amount(each, True) for name, each in species.items()}
        ruled = {
            name: self._amount(species[name], False) for name in species if name in self._rules
        }
        changes = {}
        for name in (name for name in species if name not in ruled):
            change = np.array([steps.get(name, 0) for _, steps in events], np.int32)
            amount = self._number(first[name])
            if change.any() or (_is_count(amount) and not first[name].inputs):
                changes[name] = change
            if change.any() and not (_is_count(amount) and amount >= 0):
                raise ValueError(
                    f"<species> {name!r} starts at the amount {amount:g}, which is no count of "
                    "molecules below 2**31. Give amounts in items, not in moles."
                )
        network = _Network(first, ruled, [law for law, _ in events], changes)
        for parameter in self._model.getListOfParameters():
            if parameter.isSetValue():
                self._meaning(parameter.getId(), False)
        return JumpProcess(network.start, network.rates, network.jump, self._params)

    def _events(self, reaction: Any, species: dict[str, Any]) -> list[tuple[Expression, Any]]:
        """The rate of each, and what it adds to each species."""
        if reaction.isSetFast() and reaction.getFast():
            raise ValueError(f"{_label(reaction)} is fast, which is not supported.")
        steps: dict[str, int] = {}
        for part, sign in _participants(reaction):
            if (name := part.getSpecies()) not in species:
                raise ValueError(f"{_label(reaction)} names the unknown <species> {name!r}.")
            fixed = species[name].getBoundaryCondition() or species[name].getConstant()
            if not (fixed or name in self._rules):
                steps[name] = steps.get(name, 0) + sign * self._stoichiometry(part, reaction)
        law = self._law(reaction, False)
        if reaction.getReversible() and (sides := law.as_difference()):
            return [(sides[0], steps), (sides[1], {name: -n for name, n in steps.items()})]
        return [(law, steps)]

    def _stoichiometry(self, part: Any, reaction: Any) -> int:
        place = f"the stoichiometry of {part.getSpecies()!r} in {_label(reaction)}"
        if part.isSetStoichiometryMath():
            math_ = part.getStoichiometryMath().getMath()
            formula = self._translate(math_, self._scope(False), f"<stoichiometryMath>, {place},")
        else:
            formula = self._meaning(part.getId(), False) if part.isSetId() else _own_value(part)
        if "species" in formula.inputs or not _is_count(number := self._number(formula)):
            raise ValueError(f"{place} is not a fixed whole number.")
        return round(number)

    def _law(self, reaction: Any, at_start: bool) -> Expression:
        if (law := reaction.getKineticLaw()) is None:
            raise ValueError(f"{_label(reaction)} has no <kineticLaw>.")
        own = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        local = {p.getId(): self._parameter(f"{reaction.getId()}.{p.getId()}", p) for p in own}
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
        return self._parameter(name, element) if kind == "parameter" else _own_value(element)

    def _amount(self, species: Any, at_start: bool) -> Expression:
        name = species.getId()
        if name in self._rules or (at_start and name in self._assigned):
            return self._sized("times", self._meaning(name, at_start), species, at_start)
        if not at_start:
            return Expression("species", value=name)
        if species.isSetInitialAmount():
            return Expression.of(species.getInitialAmount())
        if not species.isSetInitialConcentration():
            raise ValueError(f"{_label(species)} has no initialAmount or initialConcentration.")
        size = self._meaning(species.getCompartment(), True)
        return Expression("times", (Expression.of(species.getInitialConcentration()), size))

    def _sized(self, kind: str, formula: Expression, species: Any, at_start: bool) -> Expression:
        """From an amount to what the species' id stands for, or back."""
        home = self._model.getCompartment(species.getCompartment())
        if species.getHasOnlySubstanceUnits() or (
            home and home.getSpatialDimensionsAsDouble() == 0
        ):
            return formula
        return Expression(kind, (formula, self._meaning(species.getCompartment(), at_start)))

    def _parameter(self, name: str, parameter: Any) -> Expression:
        value, floats = parameter.getValue(), jnp.finfo(jnp.result_type(float))
        if not parameter.isSetValue():
            raise ValueError(f"{_label(parameter)} has no value.")
        if 0 < abs(value) < float(floats.tiny) or float(floats.max) < abs(value) < math.inf:
            raise ValueError(f"{_label(parameter)} is {value:g}, beyond float32. Enable float64.")
        self._params[name] = value
        return Expression("parameter", value=name)

    def _number(self, formula: Expression) -> float:
        with np.errstate(all="ignore"):
            return float(formula(np, None, self._params, {}))


def _participants(reaction: Any) -> list[tuple[Any, int]]:
    taken = [(part, -1) for part in reaction.getListOfReactants()]
    return taken + [(part, 1) for part in reaction.getListOfProducts()]


def _own_value(element: Any) -> Expression:
    """The size of a compartment, or a stoichiometry. Tools leave out one that is 1."""
    if element.getElementName() == "compartment":
        return Expression.of(element.getSize() if element.isSetSize() else 1)
    return Expression.of(element.getStoichiometry() if element.isSetStoichiometry() else 1)


def _is_count(number: float) -> bool:
    return abs(number) < 2**31 and abs(number - round(number)) <= 1e-6 * abs(number)


def _label(element: Any) -> str:
    return f"<{element.getElementName()}> {element.getId()!r}"
