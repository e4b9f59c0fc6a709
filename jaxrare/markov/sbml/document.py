"""From an SBML file to libSBML's model, with the checks that must come before libSBML sees it."""

import codecs
import os
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

MOST_BYTES, MOST_DEPTH = 2**24, 128
# libSBML nests the terms of a sum, and recurses through them.
_MOST_TERMS, _MOST_SUBMODELS = 1000, 1000
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}
_UNSUPPORTED = {
    "event": "it changes the state at no rate",
    "rateRule": "it changes a value between jumps",
    "algebraicRule": "it defines a value only implicitly",
    "externalModelDefinition": "it refers to another file; flatten the model first",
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
    _screen(text)
    document = library.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    errors = [document.getError(index) for index in range(document.getNumErrors())]
    # Tools save files with many harmless faults. These ones lose a number or part of a formula.
    for error in errors:
        lossy = (
            error.getCategory() == library.LIBSBML_CAT_XML or 10201 <= error.getErrorId() < 10209
        )
        mistyped = re.search(r"must be (of type |an? )?\W?(double|boolean)", error.getMessage())
        if error.isFatal() or (error.isError() and (lossy or mistyped)):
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
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    text = data.decode(encoding, errors="replace").rstrip("\x1a\0 \t\r\n")
    return re.sub(r"\A[\s\ufeff]*(<\?xml\s[^>]*\?>)?", "", text)


def _screen(text: str) -> None:
    """Refuse what is no SBML, too deep, or not supported, in one pass that builds nothing."""
    parser = expat.ParserCreate(namespace_separator=" ")
    children: list[int] = []
    remarks: list[int] = []
    required: set[str] = set()

    def refuse(reason: str) -> None:
        raise ValueError(f"line {parser.CurrentLineNumber}: {reason}.")

    def opened(name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not children:
            if tag != "sbml":
                refuse(f"the outermost element is <{tag}>, not <sbml>")
            flags = (key.rpartition(" ") for key, v in attributes.items() if v in ("true", "1"))
            required.update(s for s, _, key in flags if key == "required" and "/comp/" not in s)
        else:
            children[-1] += space.endswith("MathML")
        if len(children) >= MOST_DEPTH or (children and children[-1] > _MOST_TERMS):
            refuse(f"elements nest over {MOST_DEPTH} deep, or have over {_MOST_TERMS} terms")
        children.append(0)
        if tag in ("annotation", "notes"):
            remarks.append(len(children))
        if not remarks and (tag in _UNSUPPORTED or space in required):
            reason = _UNSUPPORTED.get(tag, f"it belongs to the package {space}")
            label = attributes.get("id") or attributes.get("variable")
            refuse(f"<{tag}>{f' {label!r}' if label else ''} is not supported, since {reason}")

    def closed(name: str) -> None:
        if remarks and remarks[-1] == len(children):
            remarks.pop()
        children.pop()

    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.EntityDeclHandler = lambda *_: refuse("<!ENTITY> is not supported")
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not XML: {error}.") from None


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
