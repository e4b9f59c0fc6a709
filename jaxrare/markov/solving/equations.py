"""Each question as equations on the solved states, with a bound for the states beyond them."""

import dataclasses
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.markov.solving.elimination import (
    Elimination,
    Unsolvable,
    closed_classes,
    elimination_cost,
)
from jaxrare.markov.solving.states import System
from jaxrare.markov.solving.ticks import Erlang, Ticks, Uniformised, is_reversible, law_by_squaring
from jaxrare.results.status import Status
from jaxrare.runtime.run import PilotStopped

TOLERANCE = 1e-6
# Each of these takes a few seconds: operations of a banded elimination, and of uniformisation.
_MOST_ELIMINATION, _MOST_PRODUCTS = 4e10, 1e9
_MOST_TICKS, _FEWEST_PHASES, _MOST_PHASES, _PHASE_TOLERANCE = 2**15, 16, 2048, 1e-4
# A state beyond the solved ones is taken to be worth at most this many times the best of them.
# That fails only if a well lies beyond them, wholly or in part, which is looked for.
_BEYOND = 10
# A class of states holds the long run if paths stay in it for about one over this many jumps.
_FORGETTING = 1e-6
_FAINT, _MOST_DENSE, _SQUARING = 1e-280, 1024, 1e-5


@dataclasses.dataclass(frozen=True)
class Solution:
    """One question's equations, solved.

    Attributes:
        gap: How much the states beyond could change the value.
        rounding: The relative error of the arithmetic.
        times: The mean time that a path spends in each state.
        values: The answer from each state, for a chance with no horizon and for a mean time.
        escapes: In the long run, the chance from each state of leaving the solved ones too soon.
        law: The chance of each state in the long run, or at a time.
        sign, log_unit: An expectation is ``sign * value * exp(log_unit)``, where ``value`` is that
            of the observable's size.
    """

    value: float
    gap: float
    rounding: float
    times: np.ndarray
    values: np.ndarray | None = None
    ticks: Ticks | None = None
    escapes: np.ndarray | None = None
    law: np.ndarray | None = None
    sign: float = 1.0
    log_unit: float = 0.0


class Equations(Protocol):
    """Solves a growing system, and remembers the homes that it found."""

    def __call__(self, system: System) -> Solution: ...


class _WithHomes:
    def __init__(self) -> None:
        self.homes: list[int] = []

    def _factors(self, moves: sparse.csr_array, exits: np.ndarray) -> Elimination:
        _check_cost(moves)
        factors = Elimination(moves, exits, self.homes)
        self.homes = factors.homes
        return factors


class Chance(_WithHomes):
    """The chance of a hit. It lies between those with the states beyond as failures and as hits."""

    def __call__(self, system: System) -> Solution:
        trapped = closed_classes(system.moves, system.exits) >= 0
        factors = self._factors(system.moves, system.exits + trapped)
        times, values = factors.times(system.starts), factors.values(system.hits)
        return Solution(*_hit_and_gap(system, times), factors.rounding, times, values)


class ChanceInTime(_WithHomes):
    """The same within a horizon."""

    def __init__(self, horizon: float) -> None:
        super().__init__()
        self._horizon, self._phases = horizon, _FEWEST_PHASES

    def __call__(self, system: System) -> Solution:
        # It is exact, and 40 times finer than Erlang's ticks for a pair of isomers.
        if self._is_short(system):
            return self._over(Uniformised(system, self._horizon))
        _check_cost(system.moves)
        found = [self._erlang(system, self._phases)]
        if not found[0].gap < found[0].value / 10:  # More states are needed in any case.
            return found[0]
        found += [self._erlang(system, 2 * self._phases)]
        while True:  # Richardson's extrapolation, up to the most phases.
            found = [*found[-2:], self._erlang(system, 4 * self._phases)]
            firsts = np.log([each.value for each in found]) @ [[-1, 0], [2, -1], [0, 2]]
            signs = np.array([each.sign for each in found]) @ [[-1, 0], [2, -1], [0, 2]]
            change, turn = (firsts[1] - firsts[0]) / 3, (signs[1] - signs[0]) / 3
            if not abs(change) + abs(turn) > _PHASE_TOLERANCE or 4 * self._phases >= _MOST_PHASES:
                break
            self._phases *= 2
        better = {"value": np.exp(firsts[1] + change), "sign": signs[1] + turn}
        rounding = found[-1].rounding + abs(change) + abs(turn)
        return dataclasses.replace(found[-1], **better, rounding=rounding, ticks=found[0].ticks)

    def _is_short(self, system: System) -> bool:
        jumps = (system.moves.sum(1) + system.exits).max() * self._horizon
        return jumps <= _MOST_TICKS and jumps * system.moves.nnz <= _MOST_PRODUCTS

    def _erlang(self, system: System, phases: int) -> Solution:
        ticks = Erlang(system, self._horizon, phases, self.homes)
        self.homes = ticks.factors.homes
        return dataclasses.replace(self._over(ticks), rounding=phases * ticks.factors.rounding)

    def _over(self, ticks: Ticks) -> Solution:
        times, rounding = ticks.times(), len(ticks.weights) * np.finfo(float).eps
        return Solution(*_hit_and_gap(ticks.system, times), rounding, times, ticks=ticks)


class ExpectationInTime(ChanceInTime):
    """The mean of the coordinate at the horizon; or, ``in_logs``, of its exponential."""

    def __init__(self, horizon: float, in_logs: bool) -> None:
        super().__init__(horizon)
        self._in_logs = in_logs

    def __call__(self, system: System) -> Solution:
        if not system.leaks.any() and len(system.leaks) <= _MOST_DENSE:
            law = law_by_squaring(system, self._horizon)
            return self._mean(Solution(0.0, system.unknown, _SQUARING, law), system.heights, law)
        # An Erlang horizon of any length would smear a fast oscillation flat, and seem exact.
        if not self._is_short(system):
            _check_cost(system.moves)
            if not is_reversible(system.moves):
                raise Unsolvable
        return super().__call__(system)

    def _over(self, ticks: Ticks) -> Solution:
        return self._mean(super()._over(ticks), ticks.system.heights, ticks.last)

    def _mean(self, found: Solution, heights: np.ndarray, law: np.ndarray) -> Solution:
        seen = np.append(law > 0, np.full(len(heights) - len(law), found.gap > 0))
        heights = np.where(seen, heights, -np.inf if self._in_logs else 0)
        unit = float(np.nan_to_num(np.nanmax(heights), neginf=0)) if self._in_logs else 0.0
        values = np.exp(heights - unit) if self._in_logs else heights
        terms = law * values[: len(law)]
        size = abs(terms).sum()
        sign = terms.sum() / size if size else 1.0
        # Where chances run out of floats, an observable that grows as fast may go on.
        gap = _BEYOND * (found.gap * (np.nanmax(abs(values)) or 1) + abs(terms) @ (law < _FAINT))
        return dataclasses.replace(found, value=size, gap=gap, law=law, sign=sign, log_unit=unit)


class MeanTime(_WithHomes):
    """The mean time to a hit."""

    def __call__(self, system: System) -> Solution:
        if (closed_classes(system.moves, system.exits) >= 0).any():
            raise PilotStopped(Status.INFINITE_MEAN if system.exits.any() else Status.PILOT_DIED)
        factors = self._factors(system.moves, system.exits)
        times, values = factors.times(system.starts), factors.values(np.ones_like(system.hits))
        gap = (times @ system.leaks + system.unknown) * _BEYOND * values.max()
        escapes = factors.values(system.edges)
        return Solution(times.sum(), gap, factors.rounding, times, values, escapes=escapes)


class Share(_WithHomes):
    """The share of time in the event.

    Each closed class has a busy *base*. Its share over a cycle from there is weighted by the chance
    of coming to that base first.
    """

    _bases, classes = np.zeros(0, int), 0

    def __call__(self, system: System) -> Solution:
        moves, leaks = system.moves, system.leaks
        if not len(self._bases) or not _lead_to(moves, self._bases).all():
            self._bases = _bases(system)
        bases, is_base = self._bases, np.zeros(len(leaks))
        is_base[bases] = 1
        exits = leaks + moves @ is_base + (moves.sum(1) + leaks == 0)
        factors = self._factors(moves @ sparse.diags_array(1 - is_base), exits)
        self.classes = len(bases)
        approach = factors.times(system.starts * (1 - is_base))
        chances = (approach @ moves + system.starts)[bases]
        inside, lengths = factors.values(system.in_event), factors.values(np.ones_like(leaks))
        rates = np.bincount(bases, chances / lengths[bases], len(leaks))
        law, value = factors.times(rates), min(rates @ inside, 1)
        if law @ leaks > rates.sum() / 2:  # The process was only passing through.
            self._bases = bases[:0]
        # A path that is lost on its approach may have been bound for a class inside the event.
        most = _BEYOND * (inside.max() + value * lengths.max())
        times = law * (most if value > 0 else 1 / (rates.sum() or 1)) + approach
        gap, escapes = times @ leaks + system.unknown, factors.values(system.edges)
        return Solution(value, gap, factors.rounding, times, escapes=escapes, law=law)


def _bases(system: System) -> np.ndarray:
    """The busiest state of each class that holds its paths and leads to no other that does."""
    moves, totals = system.moves, system.moves.sum(1)
    _check_cost(moves)
    forgetting = _FORGETTING * totals + (totals == 0)
    times = Elimination(moves, system.leaks + forgetting).times(system.starts)
    labels = csgraph.connected_components(moves, connection="strong")[1]
    pairs = moves.tocoo()
    crossing = labels[pairs.row] != labels[pairs.col]
    leaving = np.bincount(pairs.row, pairs.data * crossing, len(totals)) + system.leaks
    holds = np.bincount(labels, times * (forgetting - leaving)) > 0
    holds |= np.bincount(labels, leaving) == 0
    order = np.argsort(-times * totals)
    bases = order[np.unique(labels[order], return_index=True)[1]][holds]
    if not len(bases):
        return order[:1]
    passing = labels[pairs.row[crossing & _lead_to(moves, bases)[pairs.col]]]
    return bases[~np.isin(labels[bases], passing)]


def _lead_to(moves: sparse.csr_array, states: np.ndarray) -> np.ndarray:
    """From which states one of these can be reached."""
    return csgraph.dijkstra(moves.T, indices=states, unweighted=True, min_only=True) < np.inf


def _hit_and_gap(system: System, times: np.ndarray) -> tuple[float, float]:
    return times @ system.hits + system.arrived, times @ system.leaks + system.unknown


def _check_cost(moves: sparse.csr_array) -> None:
    if moves.shape[0] ** 3 > _MOST_ELIMINATION and elimination_cost(moves) > _MOST_ELIMINATION:
        raise Unsolvable
