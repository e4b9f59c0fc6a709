"""Variables that the others define, and clauses that others imply.

A variable is *defined* if its own clauses never leave it a choice, as at the output of a gate.
Resolving it away then keeps the count (Lagniez, Lonca and Marquis, "Improving model counting by
leveraging definability"). If nothing else reads the gate, its clauses simply go.
"""

import collections

from jaxrare.counting.simplify.state import Clause, State, WorkLimit, occurrences, truth_table

# The most inputs of a gate that is recognised by its truth table.
_MOST_INPUTS = 10
_MOST_PAIRS_A_CLAUSE = 32


def eliminate(state: State, effort: WorkLimit) -> None:
    """Resolve away defined variables wherever that leaves the formula no larger."""
    pool = _Pool(state.clauses)
    variables = sorted({abs(literal) for literal in pool.where}, reverse=True)
    queue, waiting = collections.deque(variables), set(variables)
    while queue and effort.left > 0:
        waiting.remove(variable := queue.popleft())
        ups, downs = pool.holding(variable), pool.holding(-variable)
        effort.spend(4 + len(ups) + len(downs))
        if not 0 < len(ups) * len(downs) <= _MOST_PAIRS_A_CLAUSE * (len(ups) + len(downs)):
            continue
        # A gate's clause is short, or has a short clause for each of its literals.
        longest = max(_MOST_INPUTS + 1, len(ups) + len(downs))
        short = [clause for index in ups + downs if len(clause := pool.clauses[index]) <= longest]
        if not _contradict([frozenset(clause) - {variable, -variable} for clause in short], effort):
            continue
        # What must hold when the variable is false, and when it is true.
        if_false = [frozenset(pool.clauses[index]) - {variable} for index in ups]
        if_true = [frozenset(pool.clauses[index]) - {-variable} for index in downs]
        if (resolvents := _resolvents(if_false, if_true, effort)) is None:
            continue
        state.define("defined", variable, [tuple(-k for k in rest) for rest in if_false])
        pool.replace(ups + downs, resolvents)
        touched = {abs(k) for rest in if_false + if_true for k in rest} - waiting
        queue.extend(sorted(touched, reverse=True))
        waiting |= touched
    state.clauses = pool.alive()


def subsume(state: State, effort: WorkLimit) -> None:
    """Drop clauses that contain another, and literals whose negation completes such a pair."""
    pool = _Pool(sorted(state.clauses, key=len))
    for index, clause in enumerate(pool.clauses):
        if index in pool.gone:
            continue
        rarest = min(clause, key=lambda k: len(pool.where[k]) + len(pool.where[-k]))
        own, others = frozenset(clause), pool.holding(rarest) + pool.holding(-rarest)
        for other in others:
            longer = pool.clauses[other]
            effort.left -= 1 + len(longer) / 8
            if (
                other != index
                and len(longer) >= len(own)
                and len(extra := own.difference(longer)) < 2
            ):
                if not extra:
                    pool.replace([other], [])
                elif (spare := -min(extra)) in longer and len(longer) > 1:
                    pool.replace([other], [tuple(k for k in longer if k != spare)])
                    effort.left -= 2 * len(longer)
        if not effort.spend(len(clause)):
            break
    state.clauses = pool.alive()


class _Pool:
    """Clauses that can be replaced, with an index of their literals."""

    def __init__(self, clauses: list[Clause]) -> None:
        self.clauses, self.where = list(clauses), occurrences(clauses)
        self.gone: set[int] = set()

    def holding(self, literal: int) -> list[int]:
        self.where[literal] = [index for index in self.where[literal] if index not in self.gone]
        return self.where[literal]

    def replace(self, old: list[int], new: list[Clause]) -> None:
        self.gone.update(old)
        for clause in new:
            for literal in clause:
                self.where[literal].append(len(self.clauses))
            self.clauses.append(clause)

    def alive(self) -> list[Clause]:
        return [clause for index, clause in enumerate(self.clauses) if index not in self.gone]


def _resolvents(
    if_false: list[frozenset[int]], if_true: list[frozenset[int]], effort: WorkLimit
) -> list[Clause] | None:
    """The clauses that replace a variable's own, if they are no larger."""
    rests = if_false + if_true
    size = sum(map(len, rests)) + len(rests)
    effort.spend(size)
    if not all(rests):
        return None
    found, room = dict[Clause, None](), size
    for first in if_false:
        opposite = frozenset(-literal for literal in first)
        effort.spend(len(if_true))
        for second in if_true:
            if opposite.isdisjoint(second) and (both := tuple(sorted(first | second))) not in found:
                found[both], room = None, room - len(both)
                if room < 0:
                    return None
    return list(found)


def _contradict(rests: list[frozenset[int]], effort: WorkLimit) -> bool:
    """Whether clauses are seen to have no solution, by one step of propagation or by a table."""
    effort.spend(2 * sum(map(len, rests)))
    false = {-min(rest) for rest in rests if len(rest) == 1}
    if false and any(rest <= false for rest in rests):
        return True
    inputs, chosen = set[int](), []
    for rest in sorted(rests, key=len):
        if len(more := inputs.union(map(abs, rest))) <= _MOST_INPUTS:
            inputs = more
            chosen.append(rest)
    return not truth_table(chosen, list(inputs))
