"""A process up to a horizon, seen at the ticks of a Poisson clock. Nothing is ever subtracted."""

import abc
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse, special, stats
from scipy.sparse import csgraph

from jaxrare.markov.solving.elimination import Elimination, factored
from jaxrare.markov.solving.states import System

_NEGLIGIBLE = 1e-13
# The first tick is this many halvings shorter than any wait, and than the horizon.
_FINER = 36


class Ticks(abc.ABC):
    """The mean time in each state is ``sum(weights[j] * law[j])``, over laws one tick apart.

    With the ``endings`` as weights, the sum is the ``last`` law: that at the horizon.
    """

    system: System
    horizon: float
    weights: np.ndarray
    endings: np.ndarray

    @abc.abstractmethod
    def first(self) -> np.ndarray:
        """The first law."""

    @abc.abstractmethod
    def step(self, law: np.ndarray) -> np.ndarray:
        """A law, one tick later."""

    @abc.abstractmethod
    def sources(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each state, a row of those that a tick leads from, and the chance that it does."""

    def origins(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As ``sources``, from the start to the first law."""
        return self.sources(states)

    @abc.abstractmethod
    def clock(self, random: np.random.Generator, ticks: int) -> np.ndarray:
        """The times of a path that arrives after so many laws: one for each, and the arrival."""

    def times(self) -> np.ndarray:
        """The mean time in each state within the horizon."""
        law, stride = self.first(), math.isqrt(len(self.weights))
        times, self.last, self._kept, flows = np.zeros_like(law), np.zeros_like(law), [], []
        for tick, weight in enumerate(self.weights):
            if tick % stride == 0:
                if weight * self.system.hits.max() < _NEGLIGIBLE * (times @ self.system.hits):
                    break
                self._kept.append(law)
            times += weight * law
            self.last += self.endings[tick] * law
            flows.append(weight * (law @ self.system.hits))
            law = self.step(law)
        self.arrivals = np.array(flows)
        return times

    def backwards(self, last: int) -> Iterator[tuple[int, np.ndarray]]:
        """The laws from a tick back to the first, made again from the few that ``times`` kept."""
        stride = math.isqrt(len(self.weights))
        for block in reversed(range(last // stride + 1)):
            laws = [self._kept[block]]
            while len(laws) < min(stride, last + 1 - block * stride):
                laws.append(self.step(laws[-1]))
            yield from reversed([*enumerate(laws, block * stride)])


class Uniformised(Ticks):
    """Jensen's uniformisation, which is exact: the clock is as fast as the fastest state."""

    def __init__(self, system: System, horizon: float) -> None:
        totals = system.moves.sum(1) + system.exits
        self.system, self.horizon, self._speed = system, horizon, totals.max() or 1 / horizon
        mean = self._speed * horizon
        weights = special.pdtrc(np.arange(int(mean + 40 * math.sqrt(mean)) + 200), mean)
        self.weights = weights[weights > 0] / self._speed
        self.endings = stats.poisson.pmf(np.arange(len(self.weights)), mean)
        forward = (system.moves + sparse.diags_array(self._speed - totals)) / self._speed
        self._into = sparse.csr_array(forward.T)
        self._width = np.arange(np.diff(self._into.indptr).max())

    def first(self) -> np.ndarray:
        """That of the start."""
        return self.system.starts

    def step(self, law: np.ndarray) -> np.ndarray:
        """One jump, or none."""
        return self._into @ law

    def sources(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their neighbours, and themselves."""
        into = self._into
        slots = into.indptr[states][:, None] + self._width
        real = slots < into.indptr[states + 1][:, None]
        return into.indices.take(slots, mode="clip"), real * into.data.take(slots, mode="clip")

    def origins(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Themselves."""
        return states[:, None], np.ones((len(states), 1))

    def clock(self, random: np.random.Generator, ticks: int) -> np.ndarray:
        """The last tick has a gamma law, cut at the horizon, and the others are uniform."""
        share = random.random() * special.gammainc(ticks, self._speed * self.horizon)
        last = min(special.gammaincinv(ticks, share) / self._speed, self.horizon)
        return last * np.concatenate([[0], np.sort(random.random(ticks - 1)), [1]])


class Erlang(Ticks):
    """The horizon is replaced by the time of a few slow ticks, so its length costs nothing.

    The error is a series in one over their number (Asmussen, Avram and Usabel, "Erlangian
    approximations for finite-horizon ruin probabilities").
    """

    def __init__(self, system: System, horizon: float, ticks: int, homes: Sequence[int]) -> None:
        self.system, self.horizon, self._speed = system, horizon, ticks / horizon
        self.weights, self.endings = np.full(ticks, 1 / self._speed), np.arange(ticks) == ticks - 1
        self.factors = Elimination(system.moves, system.exits + self._speed, homes)

    def first(self) -> np.ndarray:
        """That at the first tick."""
        return self.step(self.system.starts)

    def step(self, law: np.ndarray) -> np.ndarray:
        """Any number of jumps."""
        return self._speed * self.factors.times(law)

    def sources(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All states."""
        every = np.arange(len(self.system.starts))
        chances = np.array([self.factors.values(1.0 * (every == state)) for state in states])
        return np.broadcast_to(every, chances.shape), chances

    def clock(self, random: np.random.Generator, ticks: int) -> np.ndarray:
        """Even times."""
        return (np.append(np.arange(ticks), ticks - 0.5) + 0.5) / self._speed


def law_by_squaring(system: System, horizon: float) -> np.ndarray:
    """The law at the horizon of a few states that are never left, from one very short tick."""
    totals = system.moves.sum(1)
    squarings = _FINER + max(math.frexp(totals.max() * horizon)[1], 0)
    tick = math.ldexp(horizon, -squarings)
    chances = system.moves.toarray() * tick + np.diag(1 - totals * tick)
    for _ in range(squarings):
        chances = chances @ chances
        chances /= chances.sum(1, keepdims=True)
    return system.starts @ chances


def is_reversible(moves: sparse.csr_array) -> bool:
    """Whether each class is in detailed balance, so that nothing oscillates.

    The log of each rate over its reverse is then a difference of potentials.
    """
    labels, pairs = csgraph.connected_components(moves, connection="strong")[1], moves.tocoo()
    inner = labels[pairs.row] == labels[pairs.col]
    rows, columns, size = pairs.row[inner], pairs.col[inner], len(labels)
    if not inner.any() or not (reverses := moves[columns, rows]).all():
        return not inner.any()
    rises, grounds = np.log(pairs.data[inner] / reverses), np.zeros(size)
    grounds[np.unique(labels, return_index=True)[1]] = 1
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    laplacian = sparse.diags_array(links.sum(1) + grounds) - links
    potentials = factored(laplacian).solve(np.bincount(columns, rises, size))
    return np.allclose(potentials[columns] - potentials[rows], rises, rtol=0, atol=1e-4)
