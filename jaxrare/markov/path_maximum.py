"""The highest point of a path, as a score."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxrare.markov.chain import Chain, measure
from jaxrare.markov.chains import step_work
from jaxrare.markov.fixing import fixed
from jaxrare.markov.paths import Paths, reaches_one
from jaxrare.primitives.masks import count, positions
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.primitives.queue import Queue
from jaxrare.primitives.streams import new_seeds, offset
from jaxrare.results.status import NanScoreError
from jaxrare.runtime import devices

_LANES = 256
# The scores, and whether any path has failed.
_Results = tuple[Array, Array]


@pytree
class PathMaximum:
    """The largest value of a coordinate along a path, until it is at most 0 or at least 1.

    The start counts, so the score has an atom there. It is at least 1 when the path reaches 1
    before 0. A state of this model is the seed of one path: draw it by rejection. When reaching 1
    is too rare for that, ask ``hitting_probability``.

    Attributes:
        max_steps: A path that has not ended by then is an error.
        lanes: The most paths that are simulated side by side; by default 256 on a CPU.
    """

    chain: Chain
    coordinate: Callable[[Any], Any] = static()
    max_steps: int = static(default=100_000)
    lanes: int | None = static(default=None)
    # A guess at the work of one path, whose length is not known beforehand.
    size: ClassVar[int] = 100
    nan: ClassVar[str] = "raise"

    def __post_init__(self) -> None:
        if not isinstance(self.chain, Chain):
            raise TypeError(f"chain must be a Chain, such as SDE.chain(dt); got {self.chain!r}.")
        for name in ["max_steps"] + ["lanes"] * (self.lanes is not None):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Integral) and 1 <= int(value) < 2**31):
                raise ValueError(f"{name} must be an integer from 1 to 2**31 - 1; got {value!r}.")
        coordinate = fixed(self.coordinate, self.chain, lambda key, state: (state,))
        object.__setattr__(self, "coordinate", coordinate)

    def sample(self, key: Array, walks: int) -> UInt32[Array, "walks 2"]:
        """The seeds of independent paths."""
        return new_seeds(key, walks)

    def evaluate(
        self, states: UInt32[Array, "walks 2"], active: Bool[Array, " walks"]
    ) -> tuple[Float[Array, " walks"], Bool[Array, " walks"]]:
        """The maxima of the active paths, and which of them diverged or were cut off."""
        work = _Maxima(self, states, positions(active), count(active))
        # A short queue on many lanes would leave most of them waiting for its longest path.
        usual = min(len(active), max(len(active) // 16, 32), self.lanes or _LANES)
        hardware = devices.hardware()
        lanes = hardware.lanes(usual, len(active), step_work(self.chain, self.coordinate, hardware))
        scores, _ = work.drain(min(lanes, self.lanes or lanes)).results
        return scores, jnp.isnan(scores)

    def variables(self, states: Any) -> Any:
        """The seeds themselves."""
        return states

    def fingerprint(self) -> dict[str, Any]:
        """The behaviour of the chain and of the coordinate."""
        return self.chain.fingerprint(
            coordinate=lambda _, states: measure("coordinate", self.coordinate, states)
        )

    def raise_failure(self, state: Any) -> NoReturn:
        """Run the path of this seed again, and say how it failed."""
        job = jnp.zeros(1, jnp.int32)
        work = _Maxima(self, jnp.asarray(state)[None], job, jnp.int32(1))
        path = work.drain(1).paths
        last = jax.tree.map(lambda leaf: np.asarray(leaf[0]), path.states)
        if np.isnan(path.heights[0]):
            if complaint := self.chain.complaint(last):
                raise ValueError(complaint)
            raise NanScoreError(
                f"The chain or its coordinate became NaN at step {path.ages[0]} of a path, in the "
                f"state {last}. If the chain solves an SDE, use a smaller dt.",
                last,
            )
        raise ValueError(
            f"A path had reached neither 0 nor 1 after max_steps={self.max_steps} steps; its "
            f"coordinate was {path.heights[0]:.4g}. Check that paths end, or raise max_steps."
        )


@dataclasses.dataclass(frozen=True)
class _Maxima:
    """The queue's work: job ``j`` is the path of row ``rows[j]``."""

    model: PathMaximum
    seeds: Array
    rows: Array
    total: Array

    def drain(self, lanes: int) -> Queue:
        nothing = jnp.full(len(self.rows), -jnp.inf, float), jnp.bool_(False)
        return Queue.idle(self, lanes, nothing).run(self)[0]

    def available(self, results: _Results) -> Array:
        # One failure ends the run, so the paths behind it need not each run to max_steps.
        return jnp.where(results[1], 0, self.total)

    def launch(self, jobs: Array) -> Paths:
        return Paths.begin(self.model.chain, self.model.coordinate, self.seeds[self.rows[jobs]])

    def advance(self, jobs: Array, paths: Paths) -> Paths:
        seeds = offset(self.seeds[self.rows[jobs]], time=paths.ages + 1)
        return paths.advance(self.model.chain, self.model.coordinate, seeds)

    def ended(self, jobs: Array, paths: Paths) -> Array:
        return ~_between(paths) | (paths.ages >= self.model.max_steps)

    def collect(self, results: _Results, jobs: Array, paths: Paths, ended: Array) -> _Results:
        scores, any_failed = results
        rows = jnp.where(ended, self.rows[jobs], len(scores))
        failed = ended & (_between(paths) | jnp.isnan(paths.heights))
        peaks = jnp.where(reaches_one(paths.peaks), jnp.maximum(paths.peaks, 1), paths.peaks)
        scores = scores.at[rows].set(jnp.where(failed, jnp.nan, peaks), mode="drop")
        return scores, any_failed | failed.any()


def _between(paths: Paths) -> Bool[Array, " lanes"]:
    return (paths.heights > 0) & ~reaches_one(paths.heights)
