"""Linear equations of an absorbing process, solved to a small relative error in every entry.

Gaussian elimination subtracts on the diagonal, which acts as a chance of about 1e-16 of dying at
each jump. That ruins a deep well, where paths make 1e20 jumps. So each well gets a *home*, at which
the sparse elimination stops paths. The small chain between the homes is solved without subtracting
(Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for Markov
chains").
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

# This chance of dying keeps the matrix regular while a well still has no home.
_DEATH, _MOST_JUMPS = 1e-14, 1e8
_MOST_HOMES, _MOST_TRIES = 256, 12


class Unsolvable(Exception):
    """The equations cost too much, or have too many wells."""


class Elimination:
    """The factors of ``diag(total rates) - moves``.

    Args:
        moves: The rates between the states, with none from a state to itself.
        exits: The rate at which each state is left for good. Every state must lead to one.
        homes: A first guess at the homes.

    Attributes:
        rounding: A bound on the relative error that the elimination adds.
    """

    def __init__(self, moves: Any, exits: np.ndarray, homes: Sequence[int] = ()) -> None:
        size, self.homes = len(exits), [*homes]
        self.totals = moves.sum(1) + exits
        chances = sparse.csc_array(sparse.diags_array(1 / self.totals) @ moves)
        for _ in range(_MOST_TRIES):
            going = np.ones(size)
            going[self.homes] = 0
            matrix = (1 + _DEATH) * sparse.eye_array(size) - chances @ sparse.diags_array(going)
            self._factors = factored(matrix)
            jumps = abs(self._factors.solve(np.ones(size)))
            if jumps.max() <= _MOST_JUMPS or len(self.homes) > _MOST_HOMES:
                break
            self.homes += self._busiest(moves, (jumps > _MOST_JUMPS) & (going > 0))
        if not jumps.max() <= _MOST_JUMPS:
            raise Unsolvable
        self.rounding = 2 * _DEATH * jumps.max() * (len(self.homes) + 1)
        ways = np.column_stack([chances[:, self.homes].toarray(), exits / self.totals])
        ends = self._factors.solve(ways) if self.homes else ways
        self._to_homes = ends[:, :-1]
        self._visits = expected_visits(ends[self.homes, :-1], ends[self.homes, -1])

    def values(self, incomes: np.ndarray) -> np.ndarray:
        """The mean that a path earns from each state, at these rewards for each unit of time."""
        first = self._factors.solve(incomes / self.totals)
        return first + self._to_homes @ (self._visits @ first[self.homes])

    def times(self, starts: np.ndarray) -> np.ndarray:
        """The mean time in each state, from a law of the start, or from one in each column."""
        sources = starts.copy()
        sources[self.homes] += self._visits.T @ (self._to_homes.T @ starts)
        return (self._factors.solve(sources, "T").T / self.totals).T

    def _busiest(self, moves: Any, slow: np.ndarray) -> list[int]:
        """The most visited state in each connected set of slow ones."""
        places = np.flatnonzero(slow)
        visits = abs(self._factors.solve(1.0 * slow, "T"))[places]
        labels = csgraph.connected_components(moves[places][:, places], connection="weak")[1]
        order = np.argsort(-visits)
        return places[order[np.unique(labels[order], return_index=True)[1]]][:_MOST_HOMES].tolist()


def elimination_cost(moves: Any) -> float:
    """The operations of a banded elimination. A sparse one takes several times fewer."""
    pattern = sparse.csr_array(moves + moves.T + sparse.eye_array(moves.shape[0]))
    places = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    return float((widths.astype(float) ** 2).sum())


def closed_classes(moves: Any, exits: np.ndarray) -> np.ndarray:
    """For each state, the number of the class that it can never leave; -1 if there is none."""
    labels = csgraph.connected_components(moves, connection="strong")[1]
    sources, ends = moves.nonzero()
    left = np.zeros(len(labels), bool)
    left[labels[sources[labels[sources] != labels[ends]]]] = left[labels[exits > 0]] = True
    return np.where(left[labels], -1, labels)


def factored(matrix: Any) -> Any:
    """Without pivoting, nothing off the diagonal is ever subtracted."""
    try:
        options = {"SymmetricMode": True}
        return linalg.splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options=options)
    except RuntimeError as error:
        raise Unsolvable from error


def expected_visits(chances: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """``inv(I - chances)``, with each pivot summed from the ways out of its state."""
    size = len(exits)
    table, pivots = np.column_stack([chances, exits, np.eye(size)]), np.zeros(size)
    for k in range(size):
        pivots[k] = table[k, k + 1 : size + 1].sum()
        table[k + 1 :, k + 1 :] += np.outer(table[k + 1 :, k], table[k, k + 1 :] / pivots[k])
    visits = table[:, size + 1 :]
    for k in reversed(range(size)):
        visits[k] = (visits[k] + table[k, k + 1 : size] @ visits[k + 1 :]) / pivots[k]
    return visits
