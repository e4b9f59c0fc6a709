"""The rules in turn, until they find nothing more or have used up their effort."""

import collections
import dataclasses
import itertools
import math

import numpy as np

from jaxrare.counting.cnf import Formula
from jaxrare.counting.simplify import gates, literals, parts
from jaxrare.counting.simplify.extension import Extension
from jaxrare.counting.simplify.state import State, Unsatisfiable, WorkLimit

RULES = ("forced", "equivalent", "defined", "enumerated", "free")
# Each rule may visit this many literals, and so many more for each that the formula has.
_EFFORT, _EFFORT_A_LITERAL = 3_000_000, 8


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A formula with ``factor`` solutions for each solution of ``rest``.

    Attributes:
        removed: How many variables each of ``RULES`` removed.
        extension: Turns solutions of ``rest`` into uniform ones of the formula, if it has any.
    """

    rest: Formula
    factor: int
    removed: dict[str, int]
    extension: Extension | None

    @classmethod
    def of(cls, formula: Formula, deadline: float = math.inf) -> "Reduction":
        """Simplify a formula, in a time that is at most linear in its size."""
        state = State(formula.distinct_clauses())
        allowed = _EFFORT + _EFFORT_A_LITERAL * state.literals
        rounds, probing, subsuming, resolving, listing = (
            WorkLimit(allowed, deadline) for _ in range(5)
        )
        try:
            if not all(state.clauses):
                raise Unsatisfiable
            before = None
            while before != (now := (state.literals, len(state.definitions))):
                before = now
                literals.settle(state, probing)
                if not rounds.spend(0):
                    break
                gates.subsume(state, subsuming)
                gates.eliminate(state, resolving)
                rounds.spend(16 * state.literals)
            tiny = parts.take_tiny(state, listing)
        except Unsatisfiable:
            return cls(Formula.from_clauses([]), 0, {r: state.removed[r] for r in RULES}, None)
        flat = np.fromiter(itertools.chain.from_iterable((*c, 0) for c in state.clauses), int)
        names, flat_names = np.unique(np.append(abs(flat), 0), return_inverse=True)
        rest = Formula.from_literals(np.sign(flat) * flat_names[:-1])
        state.removed["free"] = formula.num_variables - rest.num_variables - state.removed.total()
        sizes = collections.Counter(len(part.solutions) for part in tiny)
        factor = math.prod(size**times for size, times in sizes.items()) << state.removed["free"]
        extension = Extension.of(state, tiny, names[1:], formula.num_variables)
        return cls(rest, factor, {rule: state.removed[rule] for rule in RULES}, extension)
