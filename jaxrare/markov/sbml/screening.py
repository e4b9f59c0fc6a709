"""One pass over the XML before libSBML sees it, for what it would crash on, drop or misread."""

import dataclasses
import re
from xml.parsers import expat

MOST_DEPTH = 128
# libSBML nests the terms of a sum, and recurses through them.
_MOST_TERMS = 1000
_UNSUPPORTED = {
    "event": "it changes the state at no rate",
    "rateRule": "it changes a value between jumps",
    "algebraicRule": "it defines a value only implicitly",
    "externalModelDefinition": "it refers to another file; flatten the model first",
}
_INTEGER = r"\s*[+-]?\d+\s*"
_REAL = r"\s*[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?\s*"
# libSBML reads a number as far as it can and drops the rest, so that 1,5 is 1.
_NUMBERS = {
    "real": _REAL,
    "integer": r"\s*[+-]?\d+(\.0*)?\s*",
    "rational": f"{_INTEGER}<sep/>{_INTEGER}",
    "e-notation": f"{_REAL}<sep/>{_INTEGER}",
}
_REMARKS = ("annotation", "annotation-xml", "notes", "message")
_QUALIFIERS = {"log": "logbase", "root": "degree"}


@dataclasses.dataclass
class _Element:
    """An open element, with the tags of its children in MathML. A remark means nothing."""

    tag: str
    attributes: dict[str, str]
    is_remark: bool
    children: list[str] = dataclasses.field(default_factory=list)
    text: list[str] = dataclasses.field(default_factory=list)

    @property
    def label(self) -> str:
        name = self.attributes.get("id") or self.attributes.get("variable")
        return f"<{self.tag}> {name!r}" if name else f"<{self.tag}>"

    def fault(self) -> str | None:
        """What libSBML would drop or misread without a word, once the element is whole."""
        given = self.attributes.get
        if self.tag == "reaction" and given("fast", "").strip() in ("true", "1"):
            return f"{self.label} is fast, which is not supported"
        if self.tag in ("model", "modelDefinition", "species") and given("conversionFactor"):
            return f"the conversionFactor of {self.label} is not supported"
        if self.tag == "cn":
            text, kind, base = "".join(self.text), given("type", "real"), given("base", "10")
            if base != "10" or not re.fullmatch(_NUMBERS.get(kind, ".*"), text, re.ASCII):
                return f"<cn> {text.strip()[:40]!r} is no {kind} number in base 10"
        if self.tag == "apply" and self.children and self.children[0] in _QUALIFIERS:
            operator, qualifier = self.children[0], _QUALIFIERS[self.children[0]]
            if self.children[1:-1] not in ([], [qualifier]) or self.children[-1] == qualifier:
                return f"<{operator}> takes one operand, after any <{qualifier}>"
        return None


def screen(text: str) -> None:
    """Refuse what is no SBML, too deep, or not supported."""
    parser = expat.ParserCreate(namespace_separator=" ")
    path: list[_Element] = []
    required: set[str] = set()

    def refuse(reason: str) -> None:
        raise ValueError(f"line {parser.CurrentLineNumber}: {reason}.")

    def opened(name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not path:
            if tag != "sbml":
                refuse(f"the outermost element is <{tag}>, not <sbml>")
            flags = (key.rpartition(" ") for key, v in attributes.items() if v in ("true", "1"))
            required.update(s for s, _, key in flags if key == "required" and "/comp/" not in s)
        elif space.endswith("MathML"):
            path[-1].children.append(tag)
            written(f"<{tag}/>")
        if len(path) >= MOST_DEPTH or (path and len(path[-1].children) > _MOST_TERMS):
            refuse(f"elements nest over {MOST_DEPTH} deep, or have over {_MOST_TERMS} terms")
        is_remark = tag in _REMARKS or bool(path and path[-1].is_remark)
        path.append(_Element(tag, attributes, is_remark))
        if not is_remark and (tag in _UNSUPPORTED or space in required):
            reason = _UNSUPPORTED.get(tag, f"it belongs to the package {space}")
            refuse(f"{path[-1].label} is not supported, since {reason}")

    def written(text: str) -> None:
        if path[-1].tag == "cn":
            path[-1].text.append(text)

    def closed(name: str) -> None:
        element = path.pop()
        if not element.is_remark and (fault := element.fault()):
            refuse(fault)

    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.CharacterDataHandler = written
    parser.EntityDeclHandler = lambda *_: refuse("<!ENTITY> is not supported")
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not XML: {error}.") from None
