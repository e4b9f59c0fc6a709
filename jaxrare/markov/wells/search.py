"""Find the wells of a chain: push scouts out in every direction, and see where they settle."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import chains, pilots
from jaxrare.markov.chain import Chain
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.wells import scouts
from jaxrare.markov.wells.cores import BROKEN, MOST_WELLS, Cores, spreads
from jaxrare.markov.wells.scouts import DIRECTIONS, TRIES, Released
from jaxrare.primitives.pytrees import take
from jaxrare.results.status import Status

COPIES = 128
_FIRST_TICKS, _CHUNK = 32, 4096
# A feature that is still changing so long after the coordinate has settled is a clock or a tally.
_SLOWEST, _LEAST_PATIENCE = 16, 2**13
# Another well may take this many times as long to settle as the first, as in Schloegl's model.
_SLOWEST_WELL = 256
# A path diffuses over a well in its settling time, so a push crosses it in the root of that.
_REACH = 24
_MOST_CORRELATION, _MOST_SHIFT = 0.35, 0.15
_CANDIDATES = 16
# Copies that never settle are escaping if their squared distance still grows by this factor.
_ESCAPE = 1.4
# A first state belongs to a well if it gets there in this many times the well's own settling.
_SOON, _EXACT = 64, 1e12


@dataclasses.dataclass(frozen=True)
class Well:
    """A typical state, as a batch of one, and the steps that its copies take to forget it."""

    home: Any
    steps: int


class WellSearch:
    """The wells of a chain, that of its start first. There are none if its paths do not settle.

    Args:
        stops: Paths end in the target, so what lies behind it is of no account.
        first: A batch of one state to set out from, in place of one that the chain draws.

    Attributes:
        is_passing: Paths end before they settle. The first state then stands in for the first well,
            since a few may still fall into another.
    """

    def __init__(
        self,
        run: pilots.ChainRun,
        key: Array,
        model: Chain | JumpProcess,
        target: TargetSet,
        stops: bool,
        first: Any = None,
    ) -> None:
        self.run, self.model, self.wells = run, model, list[Well]()
        self._random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
        size = pilots.parts(chains.steps_of(model)) + 1
        self.cores, self._used = Cores.none(target, stops, size), np.ones(size, bool)
        self._pushed: list[Released] = []
        self._constant = np.zeros((MOST_WELLS, size), bool)
        if first is None:
            first = pilots.call(Chain.begin, chains.steps_of(model), self.seeds())
        start = self.release(take(first, np.zeros(COPIES, int)), 0)
        first, patience = take(start.states, [0]), int(run.max_steps) // 4
        ticks = self._settle(first, patience)
        self.is_passing = not self.wells and ticks <= patience and bool(start.free[0])
        if self.is_passing:
            self._add(Well(first, ticks), start.inputs[:1].astype(float))
        while self._pushed:  # Each well adds its scouts, and there are only so many wells.
            self._follow(self._pushed.pop())

    @property
    def homes(self) -> Any:
        """The typical states, as one batch."""
        return jax.tree.map(lambda *rows: np.concatenate(rows), *(w.home for w in self.wells))

    def seed(self) -> np.ndarray:
        """A new seed."""
        return self._random.integers(2**32, size=2, dtype=np.uint32)

    def seeds(self) -> np.ndarray:
        """One for each copy."""
        return self._random.integers(2**32, size=(COPIES, 2), dtype=np.uint32)

    def places_of(self, states: Any, is_remote: np.ndarray) -> np.ndarray:
        """The place that a path from each state soon comes to, if any.

        A feature that never changed in a well must have that very value. A path that
        breaks down is an error, unless its first state ``is_remote``.
        """
        weights = np.where(self._constant, _EXACT, self.cores.weights)
        exact, places = dataclasses.replace(self.cores, weights=weights), []
        steps = max([well.steps for well in self.wells], default=0)
        ticks, size = min(_SOON * steps, int(self.run.max_steps)), len(jax.tree.leaves(states)[0])
        for rows in np.resize(np.arange(size), (-(-size // COPIES), COPIES)):
            paths = self.release(take(states, rows), ticks, exact)
            if (broken := (paths.places == BROKEN) & ~is_remote[rows]).any():
                chains.raise_failure(
                    chains.steps_of(self.model), take(paths.states, broken.argmax())
                )
            places.append(paths.places)
        return np.concatenate(places)[:size]

    def release(self, states: Any, ticks: int, cores: Cores | None = None) -> Released:
        """Plain paths, after so many steps or at the first place that they came to."""
        for done in range(0, max(ticks, 1), _CHUNK):
            chunk = min(_CHUNK, ticks - done)
            self.run.charge(COPIES * chunk)
            model = self.model, cores or self.cores
            *fields, made = pilots.call(scouts.release, model, self.seed(), states, np.int32(chunk))
            self.run.spent -= COPIES * (chunk - int(made))
            paths, states = Released(*fields), fields[0]
            if not paths.free.any():
                break
        return paths

    def _follow(self, paths: Released) -> None:
        """Of the scouts that stay away, see whether the least pushed is in a well, and so on."""
        patience = min(_SLOWEST_WELL * self.wells[0].steps, int(self.run.max_steps) // 4)
        ticks = self.wells[-1].steps
        for _ in range(_CANDIDATES):
            paths = self.release(paths.states, ticks)
            if not paths.free.any() or ticks >= patience:
                return
            known = len(self.wells)
            took = self._settle(take(paths.states, [paths.free.argmax()]), patience)
            ticks = took if len(self.wells) > known else min(2 * max(ticks, took), patience)

    def _settle(self, state: Any, patience: int) -> int:
        """Run copies of a state for longer and longer, and add a well if they forget it.

        Each try sets out from the most typical copy of the last. From any other, Schloegl's model
        beside three more species loses a well. Returns the steps of the last try.
        """
        ticks, is_first, calm, escaping = _FIRST_TICKS, not self.wells, 0, False
        while ticks <= patience:
            half = self.release(take(state, np.zeros(COPIES, int)), ticks // 2)
            whole = self.release(half.states, ticks // 2)
            if whole.free.mean() < 0.5:
                return ticks
            before, cloud = (paths.inputs[whole.free].astype(float) for paths in (half, whole))
            offsets = (cloud - np.median(cloud, 0)) / spreads(cloud, 1.0)
            state = take(whole.states, np.flatnonzero(whole.free)[[(offsets**2).sum(1).argmin()]])
            steady = _steady(before, cloud)
            calm = calm or ticks * steady[-1]
            if (
                is_first
                and calm
                and ticks >= min(max(_SLOWEST * calm, _LEAST_PATIENCE), patience / 2)
            ):
                self._used, ticks = steady, ticks if steady.all() else calm
            if steady[self._used].all():
                # On the slope of a known well, the copies that have not yet slid in look steady.
                if is_first or self.release(whole.states, ticks).free.mean() >= 0.5:
                    self._add(Well(state, ticks), cloud)
                return ticks
            away = (np.stack([before, cloud]) - self.cores.centres[0]) * self.cores.weights[0]
            squares = np.median((away**2).sum(2), 1)
            escaping, ticks = squares[1] > _ESCAPE * squares[0], 2 * ticks
        if escaping:
            raise pilots.PilotStopped(Status.NOT_STATIONARY)
        return ticks

    def _add(self, well: Well, cloud: np.ndarray) -> None:
        """Give the well a core, and push scouts from it: along the coordinate, and other ways."""
        if len(self.wells) == MOST_WELLS:
            raise pilots.PilotStopped(Status.OTHER_WELL)
        self._constant[len(self.wells)] = self._used & (np.ptp(cloud, 0) == 0)
        self.wells.append(well)
        self.cores, size = self.cores.with_well(cloud, self._used), cloud.shape[1]
        ways = self._random.normal(size=(DIRECTIONS // 2, size))
        ways[0] = np.arange(size) == size - 1
        ways = np.vstack([ways, -ways]) * self._used / spreads(cloud, 1.0)
        ends = _REACH * math.sqrt(well.steps) / 2.0 ** np.arange(COPIES // DIRECTIONS)[::-1]
        ends = np.append(0, np.ceil(ends)).astype(np.int32)
        states, seed, model = (
            take(well.home, [0] * DIRECTIONS),
            self.seed(),
            (self.model, self.cores),
        )
        stops = []
        for span in np.column_stack([ends[:-1], ends[1:]]):
            self.run.charge(DIRECTIONS * TRIES * int(span[1] - span[0]))
            states = pilots.call(scouts.push, model, seed, states, ways.astype(np.float32), span)
            stops.append(states)
        self._pushed.append(self.release(jax.tree.map(lambda *x: np.concatenate(x), *stops), 0))


def _steady(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Which features have forgotten their earlier values, and kept their law.

    Ranks are not swayed by the few copies that may have left the well.
    """
    first, second = (np.sign(x[:, None] - x).mean(1) for x in (before, after))
    scale = np.sqrt((first**2).mean(0) * (second**2).mean(0))
    forgot = abs((first * second).mean(0)) <= _MOST_CORRELATION * scale
    return forgot & (abs(np.sign(after[:, None] - before).mean((0, 1))) <= 2 * _MOST_SHIFT)
