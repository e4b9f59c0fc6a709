"""The units of Level 2 that ask for a conversion. All others only describe a number."""

from typing import Any

from jaxrare.markov.sbml.document import libsbml

_BUILT_IN = {
    "substance": ("mole", 1),
    "time": ("second", 1),
    "volume": ("litre", 1),
    "area": ("metre", 2),
    "length": ("metre", 1),
}
_SIZES = {3: "volume", 2: "area", 1: "length"}


def check_units(model: Any) -> None:
    """Refuse a law or a concentration in other units than those of what it is combined with."""

    def compare(place: str, own: str, other: str) -> None:
        if own and own != other and _defined(model, own) != _defined(model, other):
            raise ValueError(f"the {place} are {own!r}, not {other!r}. Units are not converted.")

    for reaction in model.getListOfReactions():
        if (law := reaction.getKineticLaw()) is None:
            continue
        place = f"of the <kineticLaw> of {reaction.getId()!r}"
        compare(f"timeUnits {place}", law.getTimeUnits(), "time")
        for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if species := model.getSpecies(part.getSpecies()):
                units = species.getSubstanceUnits() or "substance"
                compare(f"substanceUnits {place}", law.getSubstanceUnits(), units)
    for species in model.getListOfSpecies():
        home = model.getCompartment(species.getCompartment())
        if home and species.isSetSpatialSizeUnits():
            units = home.getUnits() or _SIZES.get(home.getSpatialDimensions(), "dimensionless")
            place = f"spatialSizeUnits of <species> {species.getId()!r}"
            compare(place, species.getSpatialSizeUnits(), units)


def _defined(model: Any, name: str) -> list[tuple[str, float, float]]:
    """The kind, the exponent and the multiplier of each factor of a unit."""
    if (definition := model.getUnitDefinition(name)) is None:
        return [(*_BUILT_IN.get(name, (name, 1)), 1.0)]
    kind = libsbml().UnitKind_toString
    return sorted(
        (
            kind(unit.getKind()),
            unit.getExponent(),
            unit.getMultiplier() * float(f"1e{unit.getScale()}"),
        )
        for unit in definition.getListOfUnits()
    )
