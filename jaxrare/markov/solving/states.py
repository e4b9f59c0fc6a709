"""The states of a jump process, listed outwards from its start with the likeliest first."""

import copy
import dataclasses
import enum
import itertools
from typing import Any, NoReturn

import jax
import numpy as np
from scipy import sparse

from jaxrare.markov import chains, pilots
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.jump_process import JumpProcess, jump_chain, rates_of, successors
from jaxrare.markov.packing import Packing, keys_of

BATCH = 512
_MOST_NUMBERS = 2**25
# A frontier of so few states is that of a process along a line.
_THIN = 8
_FARTHEST = 2**24
# States wait their turn while their flux is below this share of the largest. Two queues would
# otherwise take four times as long.
_SELECTIVE, _MOST_FLUX = 1e-3, 1e290


class DeadEndError(ValueError):
    """A state with no way out matters to the answer."""


class Kind(enum.IntEnum):
    """What is known of a state that has been seen."""

    FRONTIER = 0
    SOLVED = 1
    HIT = 2
    FAILED = 3
    BROKEN = 4
    DEAD_END = 5


@dataclasses.dataclass(frozen=True)
class System:
    """The rates of the solved states: among them, and to each other kind of state.

    Attributes:
        leaks: To the frontier and to broken states, beyond which nothing is known.
        edges: To the frontier alone.
        starts: The law of the start, of which the share ``arrived`` lies in the target, and the
            share ``unknown`` beyond the solved states.
        in_event: 1 where the coordinate is at least the threshold.
        heights: The coordinate of the solved states, and then of those beyond.
    """

    moves: Any
    hits: np.ndarray
    failures: np.ndarray
    leaks: np.ndarray
    edges: np.ndarray
    starts: np.ndarray
    in_event: np.ndarray
    arrived: float
    unknown: float
    heights: np.ndarray

    @property
    def exits(self) -> np.ndarray:
        """The rate of leaving the solved states."""
        return self.hits + self.failures + self.leaks


class States:
    """States are numbered as they are seen. ``solved`` lists those whose events are known.

    Args:
        first: Some first states, their heights and their chances, and the chance of all others.
        floor: Paths fail where the coordinate is at most this.
        stops: Paths end in the target.
        rests: A path may stay in a state that has no way out.

    Attributes:
        starts, masses: The numbers of the first states, and their chances.
        rates, ends: For each solved state and event, the rate and the number of the next state.
    """

    def __init__(
        self,
        run: pilots.ChainRun,
        process: JumpProcess,
        target: TargetSet,
        first: tuple[Any, np.ndarray, np.ndarray, float],
        floor: float,
        stops: bool,
        rests: bool = False,
    ) -> None:
        self._run, self.process, self.target = run, process, target
        self._floor, self._stops, self._rests = floor, stops, rests
        self.masses, self._unlisted = first[2:]
        self.packing, self._numbers = Packing.of(first[0]), dict[int, int]()
        rows = self.packing.pack(first[0])
        fields = [("row", float, rows.shape[1:]), ("height", float), ("kind", np.int8)]
        self._table = np.zeros(0, [*fields, ("flux", float), ("parent", int), ("depth", int)])
        self._parts: list[tuple[np.ndarray, ...]] = []
        self.size = 0
        self.starts = self._number(rows, keys_of(rows), first[1], None)
        np.add.at(self.seen["flux"], self.starts, self.masses)

    @property
    def seen(self) -> np.ndarray:
        """A record for each state. ``flux`` is a guess at how often paths come to it."""
        return self._table[: len(self._numbers)]

    @property
    def frontier(self) -> np.ndarray:
        """The states whose events are not yet known."""
        return np.flatnonzero(self.seen["kind"] == Kind.FRONTIER)

    @property
    def start_law(self) -> np.ndarray:
        """The chance of starting in each state."""
        return np.bincount(self.starts, self.masses, len(self.seen))

    @property
    def is_thin(self) -> bool:
        """Whether the states lie along a line or a few."""
        return len(self.frontier) <= _THIN

    def copy(self) -> "States":
        """The same, which further growth leaves alone."""
        other = copy.copy(self)
        other._numbers, other._table = dict(self._numbers), self.seen.copy()
        return other

    def states(self, numbers: np.ndarray) -> Any:
        """The states with these numbers."""
        return self.packing.unpack(self.seen["row"][numbers])

    def numbers(self, states: Any) -> np.ndarray:
        """The number of each state; -1 if it has not been seen."""
        return self._found(keys_of(self.packing.pack(states)))

    def grow(self, size: int, enough: float) -> bool:
        """Solve about so many states, or all that there are. Returns whether memory allowed it.

        It stops sooner, though not at once, if the flux to the frontier seems to be small enough.
        """
        frontier, fits, least = self.frontier, True, 1.25 * self.size
        while self.size < size and len(frontier) and fits:
            before, fluxes = len(self.seen), self.seen["flux"][frontier]
            if self.size > least and fluxes.sum() < enough:
                break
            floor = _SELECTIVE * fluxes.max() * (len(frontier) > _THIN)
            room = min(BATCH, (fluxes >= floor).sum())
            self._expand(frontier[np.argpartition(-fluxes, room - 1)[:room]], _SELECTIVE * floor)
            frontier = np.append(frontier, np.arange(before, len(self.seen)))
            frontier = frontier[self.seen["kind"][frontier] == Kind.FRONTIER]
            fits = self.seen["row"].size + self.size * self._parts[0][1].shape[1] < _MOST_NUMBERS
        self._parts = [tuple(map(np.concatenate, zip(*self._parts, strict=True)))]
        self.solved, self.rates, self.ends = self._parts[0]
        # Larger integers would not survive as floats.
        return fits and bool(abs(self.seen["row"]).max() < 2**53)

    def system(self, rates: np.ndarray, reached: np.ndarray | None = None) -> System:
        """The equations under these rates of each solved state's events.

        Args:
            reached: Which further states count as hits.
        """
        every, heights = self.seen["kind"], self.seen["height"]
        if reached is not None:
            every, rates = np.where(reached, Kind.HIT, every), rates * ~reached[self.solved, None]
        places = np.full(len(self.seen), -1)
        places[self.solved] = np.arange(self.size)
        kinds = every[self.ends]
        inner = (kinds == Kind.SOLVED) & (self.ends != self.solved[:, None]) & (rates > 0)
        entries = rates[inner], (np.nonzero(inner)[0], places[self.ends[inner]])
        ways = kinds == Kind.HIT, kinds == Kind.FAILED, kinds == Kind.FRONTIER, kinds >= Kind.BROKEN
        hits, failures, edges, broken = ((rates * way).sum(1) for way in ways)
        law, beyond = self.start_law, (every == Kind.FRONTIER) | (every >= Kind.BROKEN)
        starts = (law * (every == Kind.SOLVED))[self.solved]
        in_event = 1.0 * (heights[self.solved] >= self.target.threshold)
        others = law @ (every == Kind.HIT), law @ beyond + self._unlisted
        heights = np.append(heights[self.solved], heights[beyond])
        moves = sparse.csr_array(entries, (self.size,) * 2)
        return System(
            moves, hits, failures, edges + broken, edges, starts, in_event, *others, heights
        )

    def weigh(self, times: np.ndarray) -> None:
        """Renew each flux from the mean time in each solved state."""
        flows = (times[:, None] * self.rates).ravel()
        self.seen["flux"] = np.bincount(self.ends.ravel(), flows, len(self.seen)) + self.start_law

    def complain(self, number: Any) -> NoReturn:
        """Raise the error that a broken state calls for."""
        chain, state = jump_chain(self.process), self.states(number)
        if self.seen["kind"][number] == Kind.DEAD_END:
            raise DeadEndError(chain.complaint(state))
        chains.raise_failure(chain, state)

    def drifts_away(self) -> bool:
        """Whether the drift points outwards anywhere along the lines that a thin frontier is on."""
        for record in self.seen[self.frontier]:
            step = record["row"] - self.seen["row"][record["parent"]]
            rows = record["row"] + np.geomspace(1, _FARTHEST, BATCH).round()[:, None] * step
            rates, after, heights = self._events(rows)
            drifts = (rates * ((after - rows[:, None]) @ step)).sum(1)
            onwards = ((rates > 0) & ((after - rows[:, None]) @ step > 0)).any(1)
            ended = ((rates > 0) & (self._kinds(heights) != Kind.FRONTIER)).any(1)
            reached = np.logical_and.accumulate(onwards & ~ended & (rates >= 0).all(1))
            if (reached & (drifts > 0)).any():
                return True
        return False

    def _events(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rate of each event, and the row and the height after it."""
        self._run.charge(BATCH)
        states = self.packing.unpack(rows[np.arange(BATCH) % len(rows)])
        rates, after, heights = pilots.call(_events, (self.process, self.target), states)
        used = slice(len(rows))
        return rates[used].astype(float), self.packing.pack(after)[used], heights[used]

    def _expand(self, numbers: np.ndarray, floor: float) -> None:
        """Solve these states. Spare room in the batch goes to those straight on from each,
        for as long as their flux stays above a floor. A process along a line needs a fifteenth of
        the batches for that."""
        length, records = BATCH // len(numbers), self.seen[numbers]
        steps = records["row"] - self.seen["row"][records["parent"]]
        rows = records["row"][:, None] + np.arange(length)[:, None] * steps[:, None]
        rows = rows.reshape(-1, rows.shape[-1])
        rates, after, heights = self._events(rows)
        own, keys = keys_of(rows), keys_of(after)
        faults = [~((rates >= 0) & (rates < np.inf)).all(1), ~rates.any(1) & (not self._rests)]
        kinds = np.select(faults, [Kind.BROKEN, Kind.DEAD_END], Kind.SOLVED)
        sound = kinds == Kind.SOLVED
        rates = np.where(sound[:, None], rates, 0)
        chances = rates / np.where(rates.any(1), rates.sum(1), 1)[:, None]
        # A state further on counts only if an event leads to it from the one before.
        leads = (keys == np.roll(own, -1)[:, None]) & (self._kinds(heights) == Kind.FRONTIER)
        links = np.roll((chances * leads).sum(1), 1).reshape(-1, length)
        # Paths stay beyond the solved states until they step back, which under detailed balance
        # makes the visits to a state its inflow over the chance of that step. Without it,
        # Schloegl's model beside another species has half as much error again.
        backs = (chances * (keys == np.roll(own, 1)[:, None])).sum(1).reshape(-1, length)
        inwards = chances[::length] > 0
        inwards[inwards] = self._are_solved(keys[::length][inwards])
        backs[:, 0] = (chances[::length] * inwards).sum(1)
        with np.errstate(all="ignore"):
            gains = np.column_stack([records["flux"], links[:, 1:]]) / np.where(backs > 0, backs, 1)
            fluxes = np.fmin(gains.cumprod(1), _MOST_FLUX)
        wanted = (links > 0) & (fluxes >= floor)
        wanted[:, 0] = True
        real, fluxes = np.flatnonzero(np.logical_and.accumulate(wanted, 1)), fluxes.ravel()

        sources, events = np.nonzero(rates[real] > 0)
        pairs, before = (real[sources], events), len(self.seen)
        found = self._number(after[pairs], keys[pairs], heights[pairs], own[pairs[0]])
        depths = records["depth"][:, None] + np.arange(length) + 1
        self.seen["depth"][found[found >= before]] = depths.ravel()[pairs[0][found >= before]]
        owners = np.array([self._numbers[key] for key in own[real].tolist()])
        ends = np.repeat(owners[:, None], rates.shape[1], 1)
        ends[sources, events] = found
        new = np.unique(owners, return_index=True)[1]
        new = new[self.seen["kind"][owners[new]] == Kind.FRONTIER]
        self.seen["kind"][owners[new]] = kinds[real[new]]
        new = new[sound[real[new]]]
        np.add.at(self.seen["flux"], ends[new], fluxes[real[new], None] * chances[real[new]])
        self._parts.append((owners[new], rates[real[new]], ends[new]))
        self.size += len(new)

    def _found(self, keys: np.ndarray) -> np.ndarray:
        numbers = map(self._numbers.get, keys.ravel().tolist(), itertools.repeat(-1))
        return np.fromiter(numbers, int, keys.size).reshape(keys.shape)

    def _are_solved(self, keys: np.ndarray) -> np.ndarray:
        numbers = self._found(keys)
        return (numbers >= 0) & (self.seen["kind"][numbers] == Kind.SOLVED)

    def _kinds(self, heights: np.ndarray) -> np.ndarray:
        kinds = np.where(heights <= self._floor, Kind.FAILED, Kind.FRONTIER)
        kinds[self._stops & (heights >= self.target.threshold)] = Kind.HIT
        kinds[np.isnan(heights)] = Kind.BROKEN
        return kinds

    def _number(
        self, rows: np.ndarray, keys: np.ndarray, heights: np.ndarray, parents: np.ndarray | None
    ) -> np.ndarray:
        """The number of each row. New ones are kept, with the key of the state before them."""
        known, before = self._numbers, len(self._numbers)
        distinct, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        numbers = np.array([known.setdefault(key, len(known)) for key in distinct.tolist()], int)
        if len(self._table) < len(known):
            self._table = np.append(self._table, np.zeros(len(known), self._table.dtype))
        new, records = firsts[numbers >= before], self._table[before : len(known)]
        records["row"], records["height"] = rows[new], heights[new]
        records["kind"] = self._kinds(heights[new])
        records["parent"] = [known[k] for k in (keys if parents is None else parents)[new].tolist()]
        return numbers[inverse]


def _events(model: tuple[JumpProcess, TargetSet], states: Any) -> tuple[Any, Any, Any]:
    rates = rates_of(model[0], states)
    after = successors(model[0], states, rates.shape[1])
    return rates, after, jax.vmap(model[1].heights)(after)
