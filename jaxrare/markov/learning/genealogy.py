"""Learn the committor of a chain whose law is hidden, from the genealogy of splitting runs.

A path that sets out from ``x`` in one stage either fails or passes the level at some ``y``, so
``h(x) = E[passed * h(y)]``. For ``h(y)`` the regression takes what became of the copies of ``y``.
Each round splits on the fit so far, and so finds the states that it favours.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import pilots
from jaxrare.markov.chain import Dynamics
from jaxrare.markov.derived import KilledChain, TargetSet, WhileAlive
from jaxrare.markov.hitting.branching import BranchingPaths, BranchingState
from jaxrare.markov.learning import network
from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.paths import reaches_one
from jaxrare.primitives.pytrees import put, pytree, when
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress

# A pilot's record grows with the size of a state.
_MOST_PARTS = 128
_PATHS, _LANES, _LEVELS = 1024, 64, 256
# With one sweep of the fit a round, two queues in tandem take half as many steps again.
_ROUNDS, _SWEEPS = 4, 4
# The run itself has four times the paths of a round.
_BUDGET_SHARE = 1 / 5
# Over a single stage, the poor coordinate of two queues in tandem looks ideal.
_LOOK_AHEAD = 8
# A coordinate whose variance is within this factor of an ideal one's is left as it is. Learning
# would cost a repair system over twice the steps.
_GOOD_EXCESS = 1.5


@pytree
class Recorded:
    """A splitting run that keeps the features of the states that each stage sets out from."""

    engine: BranchingPaths
    target: TargetSet
    first_cost = 0

    @property
    def chain(self) -> Dynamics:
        """The chain that is split."""
        return self.engine.chain

    def init(self, key: Array) -> tuple[BranchingState, Any]:
        """The run's first state, and an empty record."""
        state = self.engine.init(key)
        rows = self._row(state)
        return state, jax.tree.map(lambda row: jnp.repeat(row[None], _LEVELS + 1, 0), rows)

    def step(self, both: tuple[BranchingState, Any]) -> tuple[BranchingState, Any]:
        """A step of the run, recorded if it began a stage."""
        state = self.engine.step(both[0])
        began = state.stage > both[0].stage
        return state, when(began, lambda rows: put(rows, state.stage, self._row(state)), both[1])

    def progress(self, both: tuple[BranchingState, Any]) -> Progress:
        """Where the run stands."""
        return self.engine.progress(both[0])

    def report(self, both: tuple[BranchingState, Any]) -> tuple[Outcome, dict[str, Any]]:
        """The status and the record."""
        state, (inputs, arrived) = both
        assert state.lineage is not None
        status = jnp.where(self.progress(both).done, state.status, Status.EVALUATION_LIMIT)
        details = {"inputs": inputs, "arrived": arrived, "parents": state.lineage.parents}
        details |= {"stages": state.stage, "offender": state.queue.paths.diverged_state()}
        return Outcome(0.0, 0.0, 0.0, status, state.evaluations, log_bound=0.0), details

    def _row(self, state: BranchingState) -> tuple[Array, Array]:
        states = state.sources.states
        own = states[0] if isinstance(self.chain, KilledChain) else states
        return network.features(own, self.target.heights(own)), reaches_one(state.sources.heights)


@dataclasses.dataclass(frozen=True)
class Genealogy:
    """One run that reached the target.

    Attributes:
        inputs: The features of the sources, by stage. The last row lies in the target.
        arrived: Which sources lie in the target.
        parents: For each source of the next stage, the source whose path it is a copy of.
    """

    inputs: np.ndarray
    arrived: np.ndarray
    parents: np.ndarray

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Genealogy":
        """The rows of a ``Recorded`` run that were used."""
        stages = int(record["stages"])
        inputs, arrived = (record[name][: stages + 1] for name in ("inputs", "arrived"))
        return cls(inputs, arrived, record["parents"][:stages])

    @property
    def shares(self) -> np.ndarray:
        """The share of the paths that passed each level."""
        return np.array([len(np.unique(row)) for row in self.parents]) / _PATHS

    @property
    def log_units(self) -> np.ndarray:
        """For each source, the log of the mean committor of its stage."""
        return np.repeat(np.cumsum(np.log(self.shares)[::-1])[::-1], _PATHS)

    @property
    def excess(self) -> float:
        """The variance of families over a few stages, against that under an ideal coordinate.

        With the committor as the coordinate, a stage that passes the share ``p`` adds
        ``(1 - p) / p``, since every source then has the same chance.
        """
        odds, real, ideal = 1 / self.shares - 1, 0.0, 0.0
        for first in range(len(self.parents)):
            ancestors = np.arange(_PATHS)
            for parents in self.parents[first : first + _LOOK_AHEAD]:
                ancestors = ancestors[parents]
            real += np.bincount(ancestors, minlength=_PATHS).var()
            ideal += odds[first : first + _LOOK_AHEAD].sum()
        return real / ideal if ideal > 0 else 1.0

    def log_returns(self) -> np.ndarray:
        """The log of each source's committor, as its copies estimate it."""
        stages, units = len(self.parents), np.append(self.log_units[::_PATHS], 0)
        returns = np.ones((stages + 1, _PATHS))
        for stage in reversed(range(stages)):
            worth = returns[stage + 1].copy()
            worth[self.arrived[stage + 1]] = np.exp(-units[stage + 1])
            copies = np.maximum(np.bincount(self.parents[stage], minlength=_PATHS), 1)
            means = np.bincount(self.parents[stage], worth, _PATHS) / copies
            returns[stage] = means * np.exp(units[stage + 1] - units[stage])
        with np.errstate(divide="ignore"):
            return (np.log(returns[:-1]) + units[:-1, None]).ravel()


def can_learn(chain: Dynamics) -> bool:
    """Where one number is the whole state, there is nothing for a coordinate to miss."""
    return 1 < pilots.parts(chain) <= _MOST_PARTS


def learn_coordinate(
    run: pilots.ChainRun,
    key: Array,
    chain: Dynamics,
    target: TargetSet,
    floor: float,
    span: float = 1.0,
) -> dict[str, Any] | None:
    """The numbers of a ``Learnt`` coordinate, or ``None`` if the user's does as well.

    Args:
        floor: Paths fail where the user's coordinate is at most this, or else at their death.
        span: The distance from ordinary values of that coordinate to the threshold.
    """
    random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    size = pilots.parts(chain.chain if isinstance(chain, KilledChain) else chain) + 1
    numbers = _numbers(network.ramp(size), floor, span, trained=False)
    runs: list[Genealogy] = []
    for index in range(_ROUNDS):
        engine = _recorded(chain, Learnt(target, **numbers), run)
        status, record = run.study(engine, jax.random.fold_in(key, index), _BUDGET_SHARE)
        if status >= Status.EXTINCT:
            # A fit that there was no room to try is still the best guess.
            return numbers if runs and status == Status.EVALUATION_LIMIT else None
        latest = Genealogy.of(record)
        if not runs and latest.excess <= _GOOD_EXCESS:
            return None
        runs.append(latest)
        fitted = _fitted(random, runs, numbers["network"] if index else None)
        numbers = _numbers(fitted, floor, 10 - 2 * latest.log_units[0], trained=True)
        if latest.excess <= _GOOD_EXCESS:
            break
    return numbers


def _numbers(fitted: network.Network, floor: float, depth: float, trained: bool) -> dict[str, Any]:
    real = jnp.result_type(float)
    scalars = {"floor": np.asarray(floor, real), "depth": np.asarray(depth, real)}
    return {"network": fitted, "trained": np.asarray(trained)} | scalars


def _recorded(chain: Dynamics, learnt: Learnt, run: pilots.ChainRun) -> Recorded:
    coordinate = WhileAlive(learnt) if isinstance(chain, KilledChain) else learnt
    limits, lanes = (np.int32(2**31 - 1), run.max_steps), run.limits.hardware.lanes(_LANES, _PATHS)
    engine = BranchingPaths(chain, coordinate, *limits, _PATHS, lanes, _LEVELS, 1, 2)
    return Recorded(engine, learnt.target)


def _fitted(
    random: np.random.Generator, runs: list[Genealogy], fitted: network.Network | None
) -> network.Network:
    """Fit on every round so far, the later ones counting for more. Two queues gain 14% by that."""
    inputs = np.concatenate([run.inputs[:-1].reshape(len(run.log_units), -1) for run in runs])
    log_units = np.concatenate([run.log_units for run in runs])
    chances = np.concatenate([2.0**k * ~run.arrived[:-1].ravel() for k, run in enumerate(runs)])
    logs = np.concatenate([run.log_returns() for run in runs])
    fitted = fitted or network.untrained(random, inputs, log_units)
    for _ in range(_SWEEPS):
        fitted = network.fit(random, fitted, inputs, logs, log_units, chances)
    return fitted
