"""The likeliest states of a jump process, and the equation for ``v`` solved on them in float64.

States are added in order of their expected visits, so no likely way to the target is passed over.
With the states beyond counted as worthless, the solution is a lower bound.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxrare.markov import pilots
from jaxrare.markov.solving.elimination import elimination_cost, factored
from jaxrare.markov.solving.states import BATCH, Kind, States
from jaxrare.markov.starts.wide import Widened
from jaxrare.markov.tilting import guide
from jaxrare.markov.tilting.guide import MOST_STATES
from jaxrare.markov.tilting.sums import AbsorbedProcess, Rewards
from jaxrare.primitives.pytrees import take
from jaxrare.primitives.streams import Seeds

_FIRST_STATES = 64
# Beyond this many operations a factorisation is dearer than sweeps.
_MOST_ELIMINATION = 1e9
_MOST_SWEEPS = 1024
# Paths that never end would make the matrix singular.
_DEATH = 1e-13


@dataclasses.dataclass(frozen=True)
class PartialSolution:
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
    """The states that the solver would list. Those ``expanded`` have known moves."""

    def __init__(
        self,
        run: pilots.ChainRun,
        absorbed: AbsorbedProcess,
        rewards: Rewards,
        seeds: Seeds,
        widened: Widened | None,
    ) -> None:
        self._rewards, masses = rewards, np.full(len(seeds), 1 / len(seeds))
        if widened is None:
            first = pilots.call(AbsorbedProcess.begin, absorbed, rewards, seeds)
        else:
            states, rarity = pilots.call(Widened.first, widened, seeds)
            first = pilots.call(AbsorbedProcess.arrivals, absorbed, rewards, states)
            masses *= np.exp(rarity.log_weights, dtype=float)
        self._home = None if absorbed.home is None else take(absorbed.home, None)
        ends = 0.0 if absorbed.home is None else -np.inf, bool(rewards["ends_in_target"])
        starts = first.states, first.heights, masses, 0.0
        self.listed = States(run, absorbed.process, absorbed.target, starts, *ends)
        self.has_one_start, self._fits = len(self.listed.seen) == 1 and not widened, True
        self._paid_at_once = float(masses @ (first.paid * first.ends))
        self._start_shares = ~first.ends * masses

    @property
    def full(self) -> bool:
        """Whether no more states can be expanded."""
        return self.listed.size >= MOST_STATES or not (self._fits and self.frontier.any())

    def double(self, visits: np.ndarray | None) -> None:
        """Expand as many states again, those with the most visits first."""
        listed, rewards = self.listed, self._rewards
        if visits is not None:
            listed.seen["flux"] = visits
        self._fits = listed.grow(min(max(2 * listed.size, _FIRST_STATES), MOST_STATES), 0.0)
        kinds, heights = listed.seen["kind"], listed.seen["height"]
        if kinds.max() >= Kind.BROKEN:
            listed.complain(kinds.argmax())
        hit, ended = kinds == Kind.HIT, (kinds == Kind.HIT) | (kinds == Kind.FAILED)
        if self._home is not None:
            ended |= np.arange(len(kinds)) == listed.numbers(self._home)
        self.expanded, self.frontier = listed.solved, (kinds == Kind.FRONTIER) & ~ended
        inputs = np.column_stack([listed.seen["row"], heights])
        self.inputs = np.nan_to_num(inputs, posinf=0, neginf=0).astype(jnp.result_type(float))
        paid = ended * np.where(hit, rewards["at_target"], rewards["at_return"])
        in_target = heights[self.expanded] >= listed.target.threshold
        self._gains = rewards["per_time"] + rewards["per_time_in_target"] * in_target
        self._gains = self._gains + (listed.rates * paid[listed.ends]).sum(1)
        going = (listed.rates > 0) & ~ended[listed.ends]
        entries = listed.rates[going], (np.nonzero(going)[0], listed.ends[going])
        self._rates = sparse.csr_array(entries, (listed.size, len(kinds)))
        self._starts = np.bincount(listed.starts, self._start_shares, len(kinds))

    def solve(self, discount: float, beyond: np.ndarray | None = None) -> PartialSolution:
        """Solve for ``v``, given its values ``beyond`` the expanded states, by their numbers."""
        waits = (1 - _DEATH) / (self.listed.rates.sum(1) + discount)
        moves, starts = sparse.diags_array(waits) @ self._rates, self._starts
        outside = np.where(self.frontier, 0.0 if beyond is None else beyond, 0)
        values, inside, settled = _solved(
            moves[:, self.expanded], self._gains * waits + moves @ outside, starts[self.expanded]
        )
        value = self._paid_at_once + starts @ outside + starts[self.expanded] @ values
        shares = inside * values / value if value > 0 else 0 * values
        visits = starts + moves.T @ inside
        return PartialSolution(values, value, visits, shares.sum(), shares @ waits, settled)

    def table(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The guide's table of these values of the expanded states."""
        padded = self.listed.states(np.resize(self.expanded, MOST_STATES + BATCH))
        with np.errstate(divide="ignore"):
            return guide.table(np.asarray(_hashes(padded))[: len(values)], np.log(values))


_hashes = jax.jit(guide.hashes)


def _solved(moves: Any, gains: np.ndarray, starts: np.ndarray) -> tuple[Any, Any, bool]:
    """``v = gains + moves @ v`` and ``visits = starts + visits @ moves``, and whether they settled.

    Neither way subtracts off the diagonal, so the smallest values keep their relative accuracy.
    """
    if elimination_cost(moves) <= _MOST_ELIMINATION:
        factors = factored(sparse.eye_array(len(gains)) - moves)
        return abs(factors.solve(gains)), abs(factors.solve(starts, "T")), True
    values, visits, backwards = gains, starts, moves.T.tocsr()
    for _ in range(_MOST_SWEEPS // 16):
        earlier = np.append(values, visits)
        for _ in range(16):
            values, visits = gains + moves @ values, starts + backwards @ visits
        if (earlier >= (1 - 1e-4) * np.append(values, visits)).all():
            return values, visits, True
    return values, visits, False
