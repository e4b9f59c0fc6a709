"""Literals that are forced or equivalent: by unit propagation, probing and implication cycles.

Lagniez and Marquis, "Preprocessing for propositional model counting", describe these rules.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.counting.simplify.state import Clause, State, Unsatisfiable, WorkLimit, occurrences


def settle(state: State, probing: WorkLimit) -> None:
    """Remove the variables that are forced, and all but one of each set of equivalent ones."""
    trail = _Trail(state.clauses, probing)
    if not trail.assume([clause[0] for clause in state.clauses if len(clause) == 1]):
        raise Unsatisfiable
    pairs = _probe(trail)
    true = trail.true
    for literal in trail.order:
        state.define("forced", abs(literal), [()] if literal > 0 else [])
    if true:
        open_clauses = (clause for clause in state.clauses if true.isdisjoint(clause))
        state.clauses = [tuple(k for k in clause if -k not in true) for clause in open_clauses]
    pairs = [(a, b) for a, b in pairs if true.isdisjoint((a, -a, b, -b))]
    _merge(state, [c for c in state.clauses if len(c) == 2] + pairs)


class _Trail:
    """A partial assignment that is closed under unit propagation, and can be taken back."""

    def __init__(self, clauses: list[Clause], effort: WorkLimit) -> None:
        self.clauses, self.where, self.effort = clauses, occurrences(clauses), effort
        self.not_false = list(map(len, clauses))
        self.true: set[int] = set()
        self.order: list[int] = []

    def assume(self, literals: list[int]) -> bool:
        """Make literals true with all that they force, and say whether no clause fails."""
        true, not_false, clauses, work = self.true, self.not_false, self.clauses, 0
        for literal in literals:
            if -literal in true:
                self.effort.spend(work)
                return False
            if literal not in true:
                true.add(literal)
                self.order.append(literal)
                shortened = self.where.get(-literal, ())
                work += 2 + len(shortened)
                for index in shortened:
                    not_false[index] -= 1
                    if not_false[index] == 1:
                        work += len(clauses[index])
                        literals += [k for k in clauses[index] if -k not in true]
        self.effort.spend(work)
        return True

    def consequences(self, literal: int) -> list[int] | None:
        """What a literal would force, or ``None`` if it fails."""
        mark = len(self.order)
        holds, forced = self.assume([literal]), self.order[mark:]
        del self.order[mark:]
        self.true.difference_update(forced)
        for undone in forced:
            for index in self.where.get(-undone, ()):
                self.not_false[index] += 1
        return forced if holds else None


def _probe(trail: _Trail) -> list[Clause]:
    """Try both values of each variable, keep what both force, and return the equivalences seen."""
    pairs: list[Clause] = []
    for variable in sorted({abs(literal) for literal in trail.where}):
        if trail.effort.left <= 0:
            break
        if variable in trail.true or -variable in trail.true:
            continue
        first, second = trail.consequences(variable), trail.consequences(-variable)
        if first is None or second is None:
            forced = [-variable if first is None else variable]
        else:
            others = set(second)
            forced = [literal for literal in first if literal in others]
            same = [literal for literal in first[1:] if -literal in others]
            pairs += [pair for k in same for pair in ((-variable, k), (variable, -k))]
        if not trail.assume(forced):
            raise Unsatisfiable
    return pairs


def _merge(state: State, pairs: list[Clause]) -> None:
    """Replace the literals on each cycle of implications by that of the lowest variable."""
    ends = np.array(pairs, int).reshape(-1, 2)
    nodes = 2 * abs(ends) + (ends < 0)
    size = int(nodes.max(initial=0)) + 2 & ~1
    arcs = (nodes ^ 1).ravel(), nodes[:, ::-1].ravel()
    graph = sparse.csr_array((np.ones(nodes.size, bool), arcs), (size, size))
    _, cycle = csgraph.connected_components(graph, connection="strong")
    if (cycle[::2] == cycle[1::2]).any():
        raise Unsatisfiable
    leaders = np.unique(cycle, return_index=True)[1][cycle[::2]]
    names = {}
    for variable in np.flatnonzero(leaders // 2 != np.arange(size // 2)).tolist():
        leader = int(leaders[variable] // 2 * (-1) ** (leaders[variable] % 2))
        names[variable], names[-variable] = leader, -leader
        state.define("equivalent", variable, [(leader,)])
    if names:
        renamed = ({names.get(k, k) for k in clause} for clause in state.clauses)
        state.clauses = [tuple(sorted(c)) for c in renamed if not any(-k in c for k in c)]
    state.clauses = list(dict.fromkeys(state.clauses))
