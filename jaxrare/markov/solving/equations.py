"""Each question as equations on the solved states, with a bound for the states beyond them."""

import dataclasses
from typing import Protocol

import numpy as np
from scipy import sparse

from jaxrare.markov.solving.elimination import (
    Elimination,
    Unsolvable,
    closed_classes,
    elimination_cost,
)
from jaxrare.markov.solving.states import System
from jaxrare.markov.solving.ticks import Erlang, Ticks, Uniformised
from jaxrare.results.status import Status
from jaxrare.runtime.run import PilotStopped

TOLERANCE = 1e-6
# Each of these takes a few seconds: operations of a banded elimination, and of uniformisation.
_MOST_ELIMINATION, _MOST_PRODUCTS = 4e10, 1e9
_MOST_TICKS, _FEWEST_PHASES, _MOST_PHASES, _PHASE_TOLERANCE = 2**15, 16, 2048, 1e-4
# A state beyond the solved ones is taken to be worth at most this many times the best of them.
# That fails only if a well lies beyond them, wholly or in part, which is looked for.
_BEYOND = 10


@dataclasses.dataclass(frozen=True)
class Solution:
    """One question's equations, solved.

    Attributes:
        gap: How much the states beyond could change the value.
        rounding: The relative error of the arithmetic.
        times: The mean time that a path spends in each state.
        values: The answer from each state, for a chance with no horizon and for a mean time.
        escapes: In the long run, the chance from each state of leaving the solved ones too soon.
    """

    value: float
    gap: float
    rounding: float
    times: np.ndarray
    values: np.ndarray | None = None
    ticks: Ticks | None = None
    escapes: np.ndarray | None = None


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
        return Solution(times @ system.hits, times @ system.leaks, factors.rounding, times, values)


class ChanceInTime(_WithHomes):
    """The same within a horizon."""

    def __init__(self, horizon: float) -> None:
        super().__init__()
        self._horizon, self._phases = horizon, _FEWEST_PHASES

    def __call__(self, system: System) -> Solution:
        jumps = (system.moves.sum(1) + system.exits).max() * self._horizon
        # It is exact, and 40 times finer than Erlang's ticks for a pair of isomers.
        if jumps <= _MOST_TICKS and jumps * system.moves.nnz <= _MOST_PRODUCTS:
            return _over(Uniformised(system, self._horizon))
        _check_cost(system.moves)
        found = [self._erlang(system, self._phases)]
        if not found[0].gap < found[0].value / 10:  # More states are needed in any case.
            return found[0]
        found += [self._erlang(system, 2 * self._phases)]
        while True:  # Richardson's extrapolation, up to the most phases.
            found = [*found[-2:], self._erlang(system, 4 * self._phases)]
            firsts = np.log([each.value for each in found]) @ [[-1, 0], [2, -1], [0, 2]]
            change = (firsts[1] - firsts[0]) / 3
            if not abs(change) > _PHASE_TOLERANCE or 4 * self._phases >= _MOST_PHASES:
                break
            self._phases *= 2
        value, rounding = np.exp(firsts[1] + change), found[-1].rounding + abs(change)
        return dataclasses.replace(found[-1], value=value, rounding=rounding, ticks=found[0].ticks)

    def _erlang(self, system: System, phases: int) -> Solution:
        ticks = Erlang(system, self._horizon, phases, self.homes)
        self.homes = ticks.factors.homes
        return dataclasses.replace(_over(ticks), rounding=phases * ticks.factors.rounding)


class MeanTime(_WithHomes):
    """The mean time to a hit."""

    def __call__(self, system: System) -> Solution:
        if (closed_classes(system.moves, system.exits) >= 0).any():
            raise PilotStopped(Status.INFINITE_MEAN if system.exits.any() else Status.PILOT_DIED)
        factors = self._factors(system.moves, system.exits)
        times, values = factors.times(system.starts), factors.values(np.ones_like(system.hits))
        gap = (times @ system.leaks) * _BEYOND * values.max()
        escapes = factors.values(system.edges)
        return Solution(times.sum(), gap, factors.rounding, times, values, escapes=escapes)


class Share(_WithHomes):
    """The share of time in the event, over a cycle from a busy state."""

    _base: int | None = None

    def __call__(self, system: System) -> Solution:
        moves, leaks = system.moves, system.leaks
        base = self._recurrent_state(system)
        is_base = 1.0 * (np.arange(len(leaks)) == base)
        factors = self._factors(moves @ sparse.diags_array(1 - is_base), leaks + moves @ is_base)
        cycle, approach = factors.times(is_base), factors.times(system.starts)
        inside, lengths = factors.values(system.in_event), factors.values(np.ones_like(leaks))
        value = min(inside[base] / lengths[base], 1)
        most = _BEYOND * (inside.max() + value * lengths.max()) / lengths[base]
        if cycle @ leaks > 1 / 2:  # The process was only passing through.
            self._base = None
        times = cycle * most + approach * value if value > 0 else cycle + approach
        escapes = factors.values(system.edges)
        return Solution(value, times @ leaks, factors.rounding, times, escapes=escapes)

    def _recurrent_state(self, system: System) -> int:
        classes, totals = closed_classes(system.moves, system.leaks), system.moves.sum(1)
        if len(np.unique(classes[classes >= 0])) > 1:
            raise PilotStopped(Status.NOT_STATIONARY)
        if self._base is None:
            _check_cost(system.moves)
            exits = system.leaks + 1e-6 * totals + (totals == 0)
            self._base = int(
                (Elimination(system.moves, exits).times(system.starts) * totals).argmax()
            )
        if classes[self._base] < classes.max():
            self._base = int(classes.argmax())
        return self._base


def _over(ticks: Ticks) -> Solution:
    times, system = ticks.times(), ticks.system
    rounding = len(ticks.weights) * np.finfo(float).eps
    return Solution(times @ system.hits, times @ system.leaks, rounding, times, ticks=ticks)


def _check_cost(moves: sparse.csr_array) -> None:
    if moves.shape[0] ** 3 > _MOST_ELIMINATION and elimination_cost(moves) > _MOST_ELIMINATION:
        raise Unsolvable
