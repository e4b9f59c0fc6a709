"""From an SBML file to libSBML's model, unless libSBML loses part of it."""

import json
import os
import re
from pathlib import Path
from typing import Any

from jaxrare.markov.sbml.screening import MOST_DEPTH, screen

MOST_BYTES, _MOST_SUBMODELS = 2**24, 1000
# Faults of libSBML by their ids: of MathML, and an element that it does not know.
_LOSSY = {*range(10201, 10209), 10218, *range(99219, 99226), 10102}
# What libSBML says of other faults that lose something.
_LOSSES = r"must be (of type |an? )?\W?(double|boolean)|Only one <\w+> element is permitted"
_STRAY = r"Attribute '(\w+)' is not part of .* <(species\w*|reaction|kineticLaw|compartment)>"
# Attributes that mean nothing for the rates, in a file whose level does not have them.
_HARMLESS = {
    *("id", "name", "metaid", "sboTerm", "compartment", "constant", "fast", "charge", "outside"),
    *("speciesType", "compartmentType", "units", "formula"),
}


def libsbml() -> Any:
    """The library, which is an extra."""
    try:
        import libsbml as library
    except ImportError as error:
        raise ImportError("read_sbml needs libSBML: pip install 'jaxrare[sbml]'.") from error
    return library


def read_document(path: str | os.PathLike[str]) -> Any:
    """The document, with any submodels flattened."""
    with Path(path).open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"it is larger than {MOST_BYTES // 2**20} MiB.")
    text, library = _decoded(data), libsbml()
    screen(text)
    document = library.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isFatal() or (error.isError() and _is_lossy(error)):
            raise ValueError(f"line {error.getLine()}: {' '.join(error.getMessage().split())}")
    if document.getModel() is None or document.getLevel() < 2:
        raise ValueError("it holds no <model> of SBML level 2 or 3.")
    if _submodels(document, document.getModel(), 0):
        options = library.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        if document.convert(options) != library.LIBSBML_OPERATION_SUCCESS:
            raise ValueError("its <submodel> elements could not be flattened.")
    return document


def _decoded(data: bytes) -> str:
    """The text without its declaration. Ids are ASCII, so a wrong guess can only garble a name."""
    text = data.decode(json.detect_encoding(data), "replace").rstrip("\x1a\0 \t\r\n\ufffd")
    return re.sub(r"\A[\s\ufeff]*(<\?xml\s[^>]*\?>)?", "", text)


def _is_lossy(error: Any) -> bool:
    """Tools save files with many harmless faults. These ones lose part of the model."""
    stray = re.search(_STRAY, error.getMessage())
    return bool(
        error.getCategory() == libsbml().LIBSBML_CAT_XML
        or error.getErrorId() in _LOSSY
        or re.search(_LOSSES, error.getMessage())
        or (stray and stray[1] not in _HARMLESS)
    )


def _submodels(document: Any, model: Any, depth: int) -> int:
    """How many submodels flattening would make."""
    plugin, total = model and model.getPlugin("comp"), 0
    for submodel in plugin.getListOfSubmodels() if plugin else ():
        if depth < MOST_DEPTH:
            inner = document.getPlugin("comp").getModelDefinition(submodel.getModelRef())
            total += 1 + _submodels(document, inner, depth + 1)
        if total > _MOST_SUBMODELS or depth == MOST_DEPTH:
            raise ValueError(f"it has over {_MOST_SUBMODELS} <submodel> instances, or a cycle.")
    return total
