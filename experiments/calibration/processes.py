"""Jump processes from queueing, reliability and chemistry, with exact answers."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, sparse
from scipy.sparse import linalg as sparse_linalg

import jaxrare as rare


@dataclasses.dataclass(frozen=True)
class Lattice:
    """A process on integer vectors, in which each event adds a fixed change.

    Attributes:
        sizes: For exact answers, the box of states. No event may leave it unless paths have ended.
    """

    start: tuple[int, ...]
    rates: Callable[[Any], Any]
    changes: tuple[tuple[int, ...], ...]
    sizes: tuple[int, ...]

    @property
    def process(self) -> rare.JumpProcess:
        """The process."""
        return rare.JumpProcess(self._start, self.rates, self._jump)

    @property
    def jumps(self) -> rare.Chain:
        """Its jumps, as a chain whose law is hidden."""
        return rare.Chain(self._start, self._step)

    def generator(self) -> tuple[np.ndarray, Any, int]:
        """The states of the box, the generator on them, and the place of the start."""
        states = np.array([*itertools.product(*map(range, self.sizes))])
        rates = np.asarray(jax.vmap(self.rates)(states), float)
        ends = np.moveaxis(states[:, None] + np.array(self.changes), -1, 0)
        columns = np.ravel_multi_index(tuple(ends), self.sizes, mode="clip").ravel()
        rows = np.repeat(np.arange(len(states)), len(self.changes))
        moves = sparse.csr_array((rates.ravel(), (rows, columns)), (len(states),) * 2)
        start = int(np.ravel_multi_index(self.start, self.sizes))
        return states, moves - sparse.diags_array(rates.sum(1)), start

    def committor(self, coordinate: Callable[[Any], Any], horizon: float | None = None) -> float:
        """The chance that the coordinate reaches 1 before 0, from the start."""
        states, generator, start = self.generator()
        heights = np.asarray(jax.vmap(coordinate)(states))
        hit = heights >= 1 - 1e-6
        going = sparse.diags_array(1.0 * ((heights > 0) & ~hit))
        if horizon is not None:
            return float(_transition(going @ generator, horizon)[start] @ hit)
        system = sparse.eye_array(len(hit)) - going - going @ generator
        return float(sparse_linalg.spsolve(system.tocsc(), 1.0 * hit)[start])

    def mean_time(self, coordinate: Callable[[Any], Any], at_least: float, home: Any) -> float:
        """The mean time to the target, by cycles from a home so that nothing cancels."""
        states, generator, start = self.generator()
        hit = np.asarray(jax.vmap(coordinate)(states)) >= at_least
        place = int(np.ravel_multi_index(home, self.sizes))
        inside = ~hit & (np.arange(len(hit)) != place)
        going = sparse.diags_array(1.0 * inside)
        system = (sparse.eye_array(len(hit)) - going - going @ generator).tocsc()
        chance, time = sparse_linalg.spsolve(system, np.stack([hit, inside], 1) * 1.0).T
        from_home = (1 + (generator @ time)[place]) / (generator @ chance)[place]
        return float(time[start] + (1 - chance[start]) * from_home)

    def _start(self, key: jax.Array) -> jax.Array:
        return jnp.array(self.start)

    def _jump(self, state: jax.Array, event: jax.Array) -> jax.Array:
        return state + jnp.array(self.changes)[event]

    def _step(self, key: jax.Array, state: jax.Array) -> jax.Array:
        return self._jump(state, jax.random.categorical(key, jnp.log(self.rates(state))))


def _transition(generator: Any, time: float) -> np.ndarray:
    """``expm`` by a series and squarings of positive terms, which keep tiny entries accurate."""
    speed = -generator.diagonal().min()
    squarings = max(int(np.log2(speed * time)) + 1, 0)
    mean, step = speed * time / 2**squarings, np.eye(generator.shape[0]) + generator / speed
    total = term = np.eye(len(step)) * np.exp(-mean)
    for jumps in range(1, 64):
        term = term @ sparse.csr_array(step) * (mean / jumps)
        total = total + term
    return np.linalg.matrix_power(total, 2**squarings)


def queues(services: Sequence[float], sizes: tuple[int, ...], start: int = 1) -> Lattice:
    """Queues in a row, with arrivals at rate 1. The first holds up to ``sizes[0] - 1``."""

    def rates(lengths: jax.Array) -> jax.Array:
        return jnp.append(1.0 * (lengths[0] < sizes[0] - 1), jnp.array(services) * (lengths > 0))

    number = len(services)
    changes = np.eye(number + 1, number, dtype=int) - np.eye(number + 1, number, -1, int)
    return Lattice((start,) + (0,) * (number - 1), rates, tuple(map(tuple, changes)), sizes)


@dataclasses.dataclass(frozen=True)
class Repair:
    """Independent kinds of part, each with one repairer. The state counts the failed ones."""

    failures: tuple[float, ...]
    parts: int = 4

    def lattice(self, failed: int = 0) -> Lattice:
        """The process, from a state with that many of the first kind failed."""
        unit = np.eye(len(self.failures), dtype=int)
        start, sizes = tuple(failed * unit[0]), (self.parts + 1,) * len(unit)
        return Lattice(start, self._rates, tuple(map(tuple, [*unit, *-unit])), sizes)

    def mean_time(self) -> float:
        """The mean time until one kind has wholly failed: the integral of a product."""
        spectra = [self._survival(failure) for failure in self.failures]
        scale = 1 / sum(decays.min() for _, decays in spectra)

        def survival(time: float) -> float:
            return float(np.prod([a @ np.exp(-decays * time * scale) for a, decays in spectra]))

        return scale * integrate.quad(survival, 0, np.inf)[0]

    def unavailability(self) -> float:
        """The share of time in which some kind has wholly failed."""
        odds = [np.cumprod([1, *(f * np.arange(self.parts, 0, -1))]) for f in self.failures]
        return float(-np.expm1(sum(np.log1p(-row[-1] / row.sum()) for row in odds)))

    def _rates(self, failed: jax.Array) -> jax.Array:
        return jnp.append(jnp.array(self.failures) * (self.parts - failed), 1.0 * (failed > 0))

    def _survival(self, failure: float) -> tuple[np.ndarray, np.ndarray]:
        """One kind's survival function, as the weights and decay rates of exponentials."""
        up = failure * np.arange(self.parts, 0, -1)
        diagonal = up + (np.arange(self.parts) > 0)
        decays = linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(up[:-1]))
        # The slowest is lost to rounding, but the determinant is the product of the rates up.
        decays[0] = up.prod() / decays[1:].prod()
        gaps = decays - decays[:, None] + np.diag(decays)
        return (decays / gaps).prod(1), decays


def _molecule_rates(count: jax.Array) -> jax.Array:
    return jnp.array([10.0, 1.0 * count[0]])


def second_queue(lengths: jax.Array) -> jax.Array:
    """0 when both queues are empty, and 1 when the second holds 20."""
    return jnp.where(lengths.sum() == 0, 0.0, (lengths[1] + 1) / 21)


def worst_kind(failed: jax.Array) -> jax.Array:
    """The largest share of one kind's four parts that has failed."""
    return failed.max() / 4


TANDEM = queues((2.0, 3.0), (81, 21))
REPAIR = Repair((1e-4,) * 3)
# Made at rate 10, and each decays at rate 1, so their number is Poisson over time.
MOLECULES = Lattice((10,), _molecule_rates, ((1,), (-1,)), (100,))
