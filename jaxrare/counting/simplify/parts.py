"""Independent parts of a formula, of which the tiny ones are enumerated."""

import collections
import dataclasses
import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.counting.simplify.state import Clause, State, Unsatisfiable, WorkLimit, truth_table

MOST_ENUMERATED = 16


@dataclasses.dataclass(frozen=True)
class Part:
    """Variables that share no clause with the rest. Bit ``i`` of a solution is variable ``i``."""

    variables: list[int]
    solutions: np.ndarray


def take_tiny(state: State, effort: WorkLimit) -> list[Part]:
    """Remove the tiny parts from the formula, and return them solved."""
    if not state.clauses:
        return []
    lengths = np.fromiter(map(len, state.clauses), int)
    variables = abs(np.fromiter(itertools.chain.from_iterable(state.clauses), int))
    firsts, size = variables[lengths.cumsum() - lengths], variables.max() + 1
    links = np.ones(len(variables), bool), (np.repeat(firsts, lengths), variables)
    _, part_of = csgraph.connected_components(sparse.csr_array(links, (size, size)), directed=False)
    tiny = np.bincount(part_of) <= MOST_ENUMERATED
    grouped = collections.defaultdict(list)
    for clause, part in zip(
        state.clauses, np.where(tiny[part_of], part_of, -1)[firsts].tolist(), strict=True
    ):
        grouped[part].append(clause)
    state.clauses, parts, solved = grouped.pop(-1, []), [], dict[tuple[Clause, ...], np.ndarray]()
    for clauses in grouped.values():
        own = sorted({abs(literal) for clause in clauses for literal in clause})
        # Parts that differ only in their variables' names are solved once.
        names = {sign * v: sign * place for place, v in enumerate(own, 1) for sign in (1, -1)}
        shape = tuple(tuple(names[literal] for literal in clause) for clause in clauses)
        if shape not in solved and effort.left > 0:
            solved[shape] = _solutions(shape, len(own))
            effort.spend(len(solved[shape]) / 4 + len(clauses) * 2 ** len(own) / 2048)
        if shape in solved:
            parts.append(Part(own, solved[shape]))
            state.removed["enumerated"] += len(own)
        else:
            state.clauses += clauses
    return parts


def _solutions(clauses: tuple[Clause, ...], variables: int) -> np.ndarray:
    if not (table := truth_table(clauses, list(range(1, variables + 1)))):
        raise Unsatisfiable
    packed = np.frombuffer(table.to_bytes(2**variables // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little")).astype(np.uint16)
