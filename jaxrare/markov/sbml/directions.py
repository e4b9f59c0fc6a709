"""The law of a reversible reaction as a forward rate less a backward rate.

A net rate does not say what the two are, so they are taken from how it is written. A term is
*forward* if it is 0 without the species that the reaction uses up. It is *backward* if it is 0
without those that the reaction makes, and needs none that is only a reactant. The outermost
difference whose terms are all one or the other is the split: ``f*A*(1-p) - r*B*(B-1)`` keeps its
brackets.
"""

import collections
import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from jaxrare.markov.sbml.formulas import Expression, number

_MOST_STEPS = 20_000
_ZERO = Expression.of(0)
_NEVER_NEGATIVE = {"species", "exp", "abs", "factorial", "cosh"}
_NEVER_NEGATIVE |= {"eq", "neq", "lt", "gt", "leq", "geq", "and", "or", "xor", "not", "implies"}
# These are not negative unless an operand is.
_KEEP_SIGN = {"plus", "times", "min", "floor", "ceiling", "rem", "quotient", "root"}
_KEEP_SIGN |= {"sinh", "tanh", "arctan", "arcsinh"}

Sides = tuple[Expression, Expression]
Signed = tuple[int, Expression]


class Directions:
    """Splits the law of one reaction.

    Args:
        taken, made: The stoichiometries of the reactants and the products that it changes.

    Attributes:
        signs: The sign of each constant that the split rests on.
    """

    def __init__(
        self, taken: Mapping[str, float], made: Mapping[str, float], params: Mapping[str, float]
    ) -> None:
        self._taken, self._made, self._params = taken, made, params
        net = {name: made.get(name, 0) - taken.get(name, 0) for name in {*taken, *made}}
        self._used_up = {sign: {n for n in net if sign * net[n] < 0} for sign in (1, -1)}
        self._only_taken, self._steps = taken.keys() - made.keys(), 0
        self._signed = functools.cache(self._with_sign)
        self._is_rate = functools.cache(self._is_never_negative)
        self.signs: dict[Expression, int] = {}

    def rates(self, law: Expression, is_declared: bool) -> list[Expression] | None:
        """The forward rate and any backward rate, or ``None`` if the law leaves them open.

        Unless the file declares the reaction reversible, each side needs a species of its own. A
        birth at the rate ``N*(1 - N/K)`` might otherwise gain deaths.
        """
        sign, size = self._signed(law)
        has_own = bool(self._only_taken and self._made.keys() - self._taken.keys())
        # A backward rate would show in the products, or else once the reactants are gone.
        is_one_way = has_own and law.species.isdisjoint(self._made)
        if (sign > 0 and self._is_rate(size)) or (is_one_way and _without(self._taken, law) == 0):
            return [law]
        sides = self._sides(sign, size, Expression.of(1)) if is_declared or has_own else None
        return [*sides] if sides and self._steps <= _MOST_STEPS else None

    def _sides(self, sign: int, size: Expression, rest: Expression) -> Sides | None:
        """``sign * size`` as a difference, where the law has it times ``rest``."""
        self._steps += 1
        if self._steps > _MOST_STEPS:
            return None
        if self._is_rate(size):
            return self._whole(sign, size, rest)
        if size.kind == "plus":
            return self._of_sum(sign, size, rest)
        if size.kind in ("times", "divide"):
            return self._of_product(sign, size, rest)
        return self._of_pieces(sign, size, rest) if size.kind == "piecewise" else None

    def _of_sum(self, sign: int, size: Expression, rest: Expression) -> Sides | None:
        terms = self._terms(sign, size)
        opposed = len({own for own, _ in terms}) > 1
        # 1 - p is a share, not two events.
        if not size.species and not all(term.inputs for _, term in terms):
            return None
        found = [(opposed and self._whole(*t, rest)) or self._sides(*t, rest) for t in terms]
        return _joined("plus", found)

    def _of_product(self, sign: int, size: Expression, rest: Expression) -> Sides | None:
        found = []
        for place in range(len(size.operands) if size.kind == "times" else 1):
            if self._is_rate(factor := size.operands[place]):
                continue
            others = Expression("times", (rest, _with(size, place, Expression.of(1))))
            if sides := self._sides(sign, factor, others):
                found.append((_with(size, place, sides[0]), _with(size, place, sides[1])))
        return found[0] if len(found) == 1 else None

    def _of_pieces(self, sign: int, size: Expression, rest: Expression) -> Sides | None:
        found: list[Sides | None] = []
        for place, part in enumerate(size.operands):
            if place % 2:
                found.append((part, part))
            else:
                own, value = self._signed(part)
                found.append(self._sides(sign * own, value, rest))
        return _joined("piecewise", found)

    def _whole(self, sign: int, size: Expression, rest: Expression) -> Sides | None:
        """The term as one rate, if it has the direction of its sign."""
        term, needed = Expression("times", (rest, size)), self._used_up[sign]
        if needed and _without(needed, term) != 0:
            return None
        if sign > 0:
            return size, _ZERO
        needs_reactants = _without(self._only_taken, term) == 0 != _without((), term)
        return None if needs_reactants else (_ZERO, size)

    def _terms(self, sign: int, size: Expression) -> list[Signed]:
        """The terms of a sum, and of the sums directly within it."""
        self._steps += 1
        if size.kind != "plus" or self._steps > _MOST_STEPS:
            return [(sign, size)]
        signed = map(self._signed, size.operands)
        return [term for own, part in signed for term in self._terms(sign * own, part)]

    def _with_sign(self, formula: Expression) -> Signed:
        """The formula as a sign times a size, in which a difference is a sum with negated terms."""
        kind, parts = formula.kind, formula.operands
        if kind == "minus" and len(parts) == 1:
            sign, size = self._signed(parts[0])
            return -sign, size
        if kind == "minus" and formula.inputs:
            return self._signed(Expression("plus", (parts[0], _negated(parts[1]))))
        if kind in ("times", "divide"):
            signed = [*map(self._signed, parts)]
            sizes = tuple(size for _, size in signed)
            return math.prod(sign for sign, _ in signed), Expression(kind, sizes)
        if kind == "plus" and formula.inputs:
            signed = [*map(self._signed, parts)]
            if len({sign for sign, _ in signed}) > 1:
                return 1, formula
            return signed[0][0], Expression(kind, tuple(size for _, size in signed))
        if kind == "power" and parts[1].value == 1:
            return self._signed(parts[0])
        if formula.species or (kind == "piecewise" and formula.inputs):
            return 1, formula
        sign = self.signs[formula] = -1 if number(formula, None, self._params) < 0 else 1
        return sign, formula if sign > 0 else _negated(formula)

    def _is_never_negative(self, size: Expression) -> bool:
        """Whether a size can hide no backward rate."""
        kind, parts = size.kind, size.operands

        def is_plain(part: Expression) -> bool:
            sign, own = self._signed(part)
            return sign > 0 and self._is_rate(own)

        if kind in _NEVER_NEGATIVE or not size.inputs or self._counts_pairs(size):
            return True
        if not size.species and kind not in ("plus", "times", "divide", "piecewise"):
            return True
        if kind == "power" and parts[1].kind == "number" and parts[1].value % 2 == 0:
            return True
        if kind == "max":
            return any(map(is_plain, parts))
        deciding = {"divide": parts[:1], "power": parts[:1], "piecewise": parts[::2]}
        return (kind in _KEEP_SIGN or kind in deciding) and all(
            map(is_plain, deciding.get(kind, parts))
        )

    def _counts_pairs(self, size: Expression) -> bool:
        """Whether it is a multiple of ``X - n``, as in mass action with over ``n`` of ``X``."""
        if size.kind != "plus" or len(size.inputs) != 1 or not size.species:
            return False
        (name,), counts = size.species, np.arange(4.0)
        with np.errstate(all="ignore"):
            values = size(np, {name: counts}, {}, {})
            root = values[0] / (values[0] - values[1])
            is_linear = np.allclose(values / values[0], 1 - counts / root)
        is_whole = is_linear and values[0] < 0 and abs(root - root.round()) < 1e-9
        return bool(is_whole and 0 < root.round() < self._taken.get(name, 0))


def _without(absent: Iterable[str], term: Expression) -> float:
    """The value with these species absent, and unrelated values of all else."""
    draws = np.random.default_rng(0)
    params = collections.defaultdict[str, float](lambda: draws.uniform(1, 2))
    state = collections.defaultdict(lambda: int(draws.integers(10, 100)), dict.fromkeys(absent, 0))
    return number(term, state, params)


def _negated(formula: Expression) -> Expression:
    return Expression("minus", (formula,))


def _with(formula: Expression, place: int, part: Expression) -> Expression:
    parts = formula.operands
    return Expression(formula.kind, (*parts[:place], part, *parts[place + 1 :]))


def _joined(kind: str, found: list[Sides | None]) -> Sides | None:
    """The operator on the forward parts and on the backward parts, if every part has both."""
    sides = [each for each in found if each]
    if len(sides) < len(found):
        return None
    return Expression(kind, tuple(a for a, _ in sides)), Expression(
        kind, tuple(b for _, b in sides)
    )
