"""The likeliest states of a jump process, and the equation for ``v`` solved on them in float64.

States are added in order of their expected visits, so no likely way to the target is passed over.
With the states beyond counted as worthless, the solution is a lower bound.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxrare.markov import chains, pilots
from jaxrare.markov.learning import network
from jaxrare.markov.tilting.guide import MOST_STATES, hashes
from jaxrare.markov.tilting.sums import Arrivals, Course, Rewards
from jaxrare.primitives.pytrees import take
from jaxrare.primitives.streams import Seeds

_BATCH = 128
_MOST_NUMBERS = 2**25
# Beyond this many operations a factorisation is dearer than sweeps.
_MOST_ELIMINATION = 3e9
_MOST_SWEEPS = 1024
# Paths that never end would make the matrix singular.
_DEATH = 1e-13


@dataclasses.dataclass(frozen=True)
class Solution:
    """The equation solved on the expanded states.

    Attributes:
        values: ``v`` at each of them.
        value: ``v`` at the start.
        visits: The expected visits to each state that has been seen, expanded or not.
        steps, time: The mean length of a path under the tilt by ``values``.
        settled: The solver converged.
    """

    values: np.ndarray
    value: float
    visits: np.ndarray
    steps: float
    time: float
    settled: bool


class Graph:
    """States that have been seen, numbered in that order. Those ``expanded`` have known moves."""

    def __init__(
        self, budget: pilots.Budget, course: Course, rewards: Rewards, seeds: Seeds
    ) -> None:
        self._budget, self._course, self._rewards = budget, course, rewards
        self._numbers: dict[int, int] = {}
        self._moves: list[tuple[np.ndarray, ...]] = []
        self._size, self._capacity = 0, MOST_STATES
        self.expanded = np.zeros(0, int)
        first, described = pilots.call(_begin, course, rewards, seeds)
        if np.isnan(first.heights).any():
            chains.raise_failure(course.chain, take(first.states, np.isnan(first.heights).argmax()))
        self.has_one_start = len(np.unique(described[0], axis=0)) == 1
        self._paid_at_once = float(first.paid[first.ends].sum()) / len(seeds)
        self._rows = jax.tree.map(lambda leaf: leaf[:0], (first.states, *described))
        self._starts = self._number((first.states, *described), ~first.ends)
        self._start_share = 1 / len(seeds)
        self._priorities = np.bincount(self._starts) * self._start_share

    @property
    def states(self) -> Any:
        """Each state."""
        return take(self._rows[0], slice(self._size))

    @property
    def keys(self) -> np.ndarray:
        """The hash of each state."""
        return self._rows[1][: self._size]

    @property
    def inputs(self) -> np.ndarray:
        """The features of each state."""
        return self._rows[2][: self._size]

    @property
    def frontier(self) -> np.ndarray:
        """Which states have been seen and not expanded."""
        mask = np.ones(self._size, bool)
        mask[self.expanded] = False
        return mask

    @property
    def typical_wait(self) -> float:
        """The median over the expanded states of the mean time to the next jump."""
        return float(1 / np.median(np.concatenate([moves[3] for moves in self._moves])))

    @property
    def full(self) -> bool:
        """Whether no more states can be expanded."""
        return len(self.expanded) >= self._capacity or len(self.expanded) == self._size

    def double(self, visits: np.ndarray | None) -> None:
        """Expand as many states again, those with the most visits first."""
        if visits is not None:
            self._priorities = visits.copy()
        goal = max(2 * len(self.expanded), _BATCH // 2)
        while len(self.expanded) < goal and not self.full:
            waiting = np.flatnonzero(self.frontier)
            room = min(_BATCH, len(waiting), self._capacity - len(self.expanded))
            self._expand(waiting[np.argpartition(-self._priorities[waiting], room - 1)[:room]])

    def solve(self, discount: float, beyond: np.ndarray | None = None) -> Solution:
        """Solve for ``v``, given its values ``beyond`` the expanded states, by their numbers."""
        size = len(self.expanded)
        if not size:
            return Solution(np.zeros(0), self._paid_at_once, np.zeros(0), 0.0, 0.0, True)
        sources, ends, rates, totals, gains = map(np.concatenate, zip(*self._moves, strict=True))
        waits = (1 - _DEATH) / (totals + discount)
        moves = sparse.csr_array((rates * waits[sources], (sources, ends)), (size, self._size))
        outside = np.zeros(self._size) if beyond is None else np.where(self.frontier, beyond, 0)
        starts = np.bincount(self._starts, minlength=self._size) * self._start_share
        values, inside, settled = _solved(
            moves[:, self.expanded], gains * waits + moves @ outside, starts[self.expanded]
        )
        value = self._paid_at_once + starts @ outside + starts[self.expanded] @ values
        shares = inside * values / value if value > 0 else 0 * values
        visits = starts + moves.T @ inside
        return Solution(values, value, visits, shares.sum(), shares @ waits, settled)

    def _expand(self, numbers: np.ndarray) -> None:
        self._budget.charge(_BATCH)
        states = take(self._rows[0], np.resize(numbers, _BATCH))
        outlook, described = pilots.call(_outlook, self._course, self._rewards, states)
        if outlook.broken.any():
            chains.raise_failure(self._course.chain, take(states, outlook.broken.argmax()))
        after, rates = outlook.after, outlook.rates.astype(float)
        rates[len(numbers) :] = 0
        totals, going = rates.sum(1)[: len(numbers)], (rates.ravel() > 0) & ~after.ends
        gains = outlook.income + (rates * (after.ends * after.paid).reshape(rates.shape)).sum(1)
        ends = self._number((after.states, *described), going)
        sources, flows = np.flatnonzero(going) // rates.shape[1], rates.ravel()[going]
        self._moves.append(
            (sources + len(self.expanded), ends, flows, totals, gains[: len(totals)])
        )
        self.expanded = np.append(self.expanded, numbers)
        pushed = flows * (self._priorities[numbers] / totals)[sources]
        self._priorities = np.pad(self._priorities, (0, self._size - len(self._priorities)))
        np.add.at(self._priorities, ends, pushed)
        self._capacity = min(MOST_STATES, _MOST_NUMBERS // (described[1].size // _BATCH))

    def _number(self, rows: Any, wanted: np.ndarray) -> np.ndarray:
        """The numbers of the wanted rows of states, hashes and features. New ones are kept."""
        rows, known = take(rows, wanted), self._numbers
        keys = np.ascontiguousarray(rows[1]).view(np.uint64).ravel().tolist()
        numbers = np.array([known.setdefault(key, len(known)) for key in keys], int)
        self._size = len(known)

        def stored(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            if len(old) < self._size:
                old = np.resize(old, (2 * self._size, *old.shape[1:]))
            old[numbers] = new
            return old

        self._rows = jax.tree.map(stored, jax.tree.map(_writable, self._rows), rows)
        return numbers


def _writable(leaf: np.ndarray) -> np.ndarray:
    return np.require(leaf, requirements="W")


def _described(arrivals: Arrivals) -> tuple[Array, Array]:
    return hashes(arrivals.states), network.features(arrivals.states, arrivals.heights)


def _begin(course: Course, rewards: Rewards, seeds: Seeds) -> Any:
    first = course.begin(rewards, seeds)
    return first, _described(first)


def _outlook(course: Course, rewards: Rewards, states: Any) -> Any:
    outlook = course.outlook(rewards, states)
    return outlook, _described(outlook.after)


def _solved(moves: Any, gains: np.ndarray, starts: np.ndarray) -> tuple[Any, Any, bool]:
    """``v = gains + moves @ v`` and ``visits = starts + visits @ moves``, and whether they settled.

    Neither way subtracts off the diagonal, so the smallest values keep their relative accuracy.
    """
    size = len(gains)
    places = np.argsort(csgraph.reverse_cuthill_mckee(moves))
    rows, columns = moves.nonzero()
    band = abs(places[rows] - places[columns]).max(initial=0)
    if size * float(band) ** 2 <= _MOST_ELIMINATION:
        matrix = sparse.csc_array(sparse.eye_array(size) - moves)
        factors = linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return abs(factors.solve(gains)), abs(factors.solve(starts, "T")), True
    values, visits, backwards = gains, starts, moves.T.tocsr()
    for _ in range(_MOST_SWEEPS // 16):
        earlier = np.append(values, visits)
        for _ in range(16):
            values, visits = gains + moves @ values, starts + backwards @ visits
        if (earlier >= (1 - 1e-4) * np.append(values, visits)).all():
            return values, visits, True
    return values, visits, False
