"""MathML as plain trees, and their values in NumPy or JAX. Nothing is ever run as Python."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jax.scipy import special as jax_special
from scipy import special

from jaxrare.markov.sbml.document import libsbml
from jaxrare.markov.sbml.precision import snapped
from jaxrare.markov.sbml.screening import MOST_DEPTH

MOST_NODES = 200_000


@dataclasses.dataclass(frozen=True, eq=False)
class Expression:
    """An operator of MathML and its operands; or a ``number``, ``species`` or ``parameter``."""

    kind: str
    operands: tuple["Expression", ...] = ()
    value: Any = None

    @classmethod
    def of(cls, number: float) -> "Expression":
        """A constant."""
        return cls("number", value=float(number))

    @functools.cached_property
    def inputs(self) -> frozenset[tuple[str, str]]:
        """The kind and the id of each species and parameter that it depends on."""
        own = [(self.kind, self.value)] if self.kind in ("species", "parameter") else []
        return frozenset(own).union(*(operand.inputs for operand in self.operands))

    @property
    def species(self) -> set[str]:
        """The ids of the species that it depends on."""
        return {name for kind, name in self.inputs if kind == "species"}

    def __call__(self, xp: Any, state: Any, params: Any, known: dict[int, Any]) -> Any:
        """The value, as a float of the module ``xp``. ``known`` keeps those of shared parts."""
        if id(self) not in known:
            if self.kind in ("species", "parameter"):
                value = (state if self.kind == "species" else params)[self.value]
            elif self.kind == "number":
                value = self.value
            else:
                values = [operand(xp, state, params, known) for operand in self.operands]
                whole = self.kind == "power" and self.operands[1].value in range(9)
                # A whole power is exact, and has a derivative at 0.
                values[1:] = [int(self.operands[1].value)] if whole else values[1:]
                value = _OPERATORS[self.kind][1](xp, *values)
            known[id(self)] = xp.asarray(value, float)
        return known[id(self)]


def values_of(formulas: Iterable[Expression], xp: Any, state: Any, params: Any) -> list[Any]:
    """The value of each formula, with the parts that they share computed once."""
    known: dict[int, Any] = {}
    return [formula(xp, state, params, known) for formula in formulas]


def number(formula: Expression, state: Any, params: Any) -> float:
    """The value on the host, which is NaN if there is none."""
    with np.errstate(all="ignore"):
        return float(formula(np, state, params, {}))


class Translator:
    """Turns libSBML's trees into formulas, with the model's functions written out."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions = functions
        self._library, self._nodes, self._depth = libsbml(), 0, 0

    def __call__(self, node: Any, meaning: Callable[[str], Expression], place: str) -> Expression:
        """``meaning`` says what an id stands for, and ``place`` names the element in errors."""
        if node is None:
            raise ValueError(f"{place} has no <math>.")
        self._nodes, self._depth = self._nodes + 1, self._depth + 1
        if self._nodes > MOST_NODES or self._depth > MOST_DEPTH:
            raise ValueError(
                f"{place} is defined by itself, or written out the formulas nest over {MOST_DEPTH} "
                f"deep or have over {MOST_NODES} terms."
            )
        formula = self._translated(node, meaning, place)
        self._depth -= 1
        return formula

    def _translated(
        self, node: Any, meaning: Callable[[str], Expression], place: str
    ) -> Expression:
        library, kind = self._library, node.getType()
        if kind == library.AST_NAME:
            return meaning(node.getName())
        # libSBML's own values of these have eight digits.
        constants = {library.AST_CONSTANT_PI: math.pi, library.AST_CONSTANT_E: math.e}
        if node.isNumber() or node.isConstant() or kind == library.AST_NAME_AVOGADRO:
            return Expression.of(constants.get(kind, node.getValue()))
        # The name of a <csymbol> is any text that its author chose, so its type must name it.
        names = {library.AST_NAME_TIME: "time", library.AST_FUNCTION: node.getName()}
        bare = library.ASTNode(kind)
        name = names.get(kind) or bare.getOperatorName() or bare.getName() or "csymbol"
        operands = tuple(self(child, meaning, place) for child in _operands(node, name))
        if kind == library.AST_FUNCTION:
            return self._called(name, operands, place)
        if name not in _OPERATORS:
            raise ValueError(f"<{name}> in {place} is not supported.")
        if len(operands) not in _OPERATORS[name][0]:
            raise ValueError(f"<{name}> in {place} has {len(operands)} operands.")
        return Expression(name, operands)

    def _called(self, name: str, operands: tuple[Expression, ...], place: str) -> Expression:
        function = self._functions.get(name)
        if function is None or function.getNumArguments() != len(operands):
            raise ValueError(f"{place} calls {name!r}, but no <functionDefinition> fits.")
        names = [function.getArgument(index).getName() for index in range(len(operands))]
        place = f"<functionDefinition> {name!r}"
        if len(set(names)) < len(names):
            raise ValueError(f"{place} has two arguments of one name.")
        return self(
            function.getBody(), _among(dict(zip(names, operands, strict=True)), place), place
        )


def _among(arguments: Mapping[str, Expression], place: str) -> Callable[[str], Expression]:
    def meaning(name: str) -> Expression:
        if name not in arguments:
            raise ValueError(f"{place} uses {name!r}, which is none of its arguments.")
        return arguments[name]

    return meaning


def _operands(node: Any, name: str) -> list[Any]:
    """The children, with the nested pairs that libSBML makes of a sum or product undone."""
    found, waiting = [], [node]
    while waiting:
        top = waiting.pop()
        if top is node or (name in ("plus", "times") and top.getType() == node.getType()):
            waiting += [top.getChild(index) for index in reversed(range(top.getNumChildren()))]
        else:
            found.append(top)
    return found


def _piecewise(xp: Any, *values: Any) -> Any:
    result = values[-1] if len(values) % 2 else math.nan
    for index in reversed(range(0, len(values) - 1, 2)):
        result = xp.where(values[index + 1] != 0, values[index], result)
    return result


def _sum(xp: Any, *terms: Any) -> Any:
    return snapped(xp, sum(terms, xp.zeros(())), 0.0, sum(map(abs, terms)))


def _tidy(xp: Any, value: Any) -> Any:
    """A whole number where rounding alone hides one."""
    return snapped(xp, value, xp.round(value), value)


def _quotient(xp: Any, a: Any, b: Any) -> Any:
    return xp.trunc(_tidy(xp, a / b))


def _factorial(xp: Any, n: Any) -> Any:
    log = (special if xp is np else jax_special).gammaln(n + 1)
    return xp.where(abs(n - xp.round(n)) < 1e-6, xp.round(xp.exp(log)), math.nan)


def _named(name: str) -> Callable[..., Any]:
    return lambda xp, *values: getattr(xp, name)(*values)


def _folded(name: str, *first: Any) -> Callable[..., Any]:
    return lambda xp, *values: functools.reduce(getattr(xp, name), values, *first)


def _chained(holds: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda xp, *values: math.prod(
        1.0 * holds(snapped(xp, a, b, b), b) for a, b in itertools.pairwise(values)
    )


_ANY, _SOME, _ONE, _TWO = range(MOST_NODES), range(1, MOST_NODES), (1,), (2,)
_ANGLES = [f"{a}{b}{c}" for a in ("", "arc") for b in ("sin", "cos", "tan") for c in ("", "h")]
_ORDERS = {"eq": "eq", "lt": "lt", "gt": "gt", "leq": "le", "geq": "ge"}
# How many operands each takes, and its value.
_OPERATORS: dict[str, tuple[Any, Callable[..., Any]]] = {
    "plus": (_ANY, _sum),
    "times": (_ANY, lambda xp, *factors: math.prod(factors)),
    "minus": ((1, 2), lambda xp, a, b=None: -a if b is None else _sum(xp, a, -b)),
    "divide": (_TWO, _named("divide")),
    "power": (_TWO, lambda xp, a, b: a**b),
    "root": (_TWO, lambda xp, degree, a: a ** (1 / degree)),
    "log": (_TWO, lambda xp, base, a: xp.log(a) / xp.log(base)),
    "ln": (_ONE, _named("log")),
    "floor": (_ONE, lambda xp, a: xp.floor(_tidy(xp, a))),
    "ceiling": (_ONE, lambda xp, a: xp.ceil(_tidy(xp, a))),
    "factorial": (_ONE, _factorial),
    "rem": (_TWO, lambda xp, a, b: _sum(xp, a, -b * _quotient(xp, a, b))),
    "quotient": (_TWO, _quotient),
    "min": (_SOME, _folded("minimum")),
    "max": (_SOME, _folded("maximum")),
    "and": (_ANY, _folded("logical_and", True)),
    "or": (_ANY, _folded("logical_or", False)),
    "xor": (_ANY, _folded("logical_xor", False)),
    "not": (_ONE, _named("logical_not")),
    "neq": (_TWO, _chained(operator.ne)),
    "implies": (_TWO, lambda xp, a, b: (a == 0) | (b != 0)),
    "piecewise": (_SOME, _piecewise),
    **{name: (_ONE, _named(name)) for name in ("abs", "exp", *_ANGLES)},
    **{name: (_SOME, _chained(getattr(operator, own))) for name, own in _ORDERS.items()},
}
