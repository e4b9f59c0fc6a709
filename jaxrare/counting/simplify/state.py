"""A formula on its way to being simplified, and the limit on that work."""

import collections
import dataclasses
import functools
import math
import time
from collections.abc import Iterable

# Distinct literals in rising order, never of the same variable.
Clause = tuple[int, ...]


class Unsatisfiable(Exception):
    """The formula has been shown to have no solution."""


@dataclasses.dataclass
class WorkLimit:
    """A budget of literals visited. It does not follow the clock, unless a deadline is given."""

    left: float
    deadline: float = math.inf

    def spend(self, amount: float) -> bool:
        """Pay for some work, and say whether there is any left."""
        self.left -= amount
        if self.deadline < math.inf and time.monotonic() > self.deadline:
            self.left = 0
        return self.left > 0


@dataclasses.dataclass
class State:
    """The clauses that are left, and how to get back each variable that has gone.

    Attributes:
        definitions: In the order of removal, a variable and a list of terms. The variable is true
            if all literals of some term are. Each solution of ``clauses`` so extends in one way.
        removed: How many variables each rule has removed.
    """

    clauses: list[Clause]
    definitions: list[tuple[int, list[Clause]]] = dataclasses.field(default_factory=list)
    removed: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def define(self, rule: str, variable: int, terms: list[Clause]) -> None:
        """Record that a rule has removed a variable."""
        self.definitions.append((variable, terms))
        self.removed[rule] += 1

    @property
    def literals(self) -> int:
        """The size of the formula."""
        return sum(map(len, self.clauses))


def occurrences(clauses: Iterable[Clause]) -> collections.defaultdict[int, list[int]]:
    """For each literal, the indices of its clauses."""
    where = collections.defaultdict(list)
    for index, clause in enumerate(clauses):
        for literal in clause:
            where[literal].append(index)
    return where


def truth_table(clauses: Iterable[Iterable[int]], variables: list[int]) -> int:
    """Bit ``a`` says if the clauses hold when variable ``i`` of the list is bit ``i`` of ``a``."""
    table = everything = (1 << (1 << len(variables))) - 1
    columns = dict(zip(variables, _columns(len(variables)), strict=True))
    for clause in clauses:
        holds = 0
        for literal in clause:
            holds |= columns[literal] if literal > 0 else everything ^ columns[-literal]
        table &= holds
    return table


@functools.cache
def _columns(variables: int) -> list[int]:
    everything = (1 << (1 << variables)) - 1
    return [everything // ((1 << (1 << i)) + 1) << (1 << i) for i in range(variables)]
