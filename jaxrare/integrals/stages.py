"""The stages of one attempt: their keys, and what each may spend of the budget."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives import noise
from jaxrare.primitives.counter import LARGEST, Counter
from jaxrare.primitives.pytrees import as_array, is_traced, take
from jaxrare.results.status import Status
from jaxrare.runtime import outside
from jaxrare.runtime.driver import MOST_DETAILS, Result
from jaxrare.runtime.engine import Engine
from jaxrare.runtime.pieces import piece
from jaxrare.runtime.run import Run

_NAMES = "", "cooling", "search", "trials", "draws", "gradient"


class Late(Exception):
    """The time was up before the draws."""


class Stages:
    """Runs engines in turn, and counts what they have ``spent``."""

    def __init__(self, run: Run) -> None:
        self.run, self.spent = run, Counter.of()
        self.keys = dict(zip(_NAMES, _keys(None, run.key, np.int32(run.attempts)), strict=True))

    def allowance(self, share: float = 1.0, most: Any = 2**30, each: int = 1) -> Any:
        """A share of the evaluations left, in units of ``each``, and at ``most`` so many."""
        budget = self.run.left.max_evaluations - outside.repeats()
        if is_traced(self.spent):
            # Rounding must not overstate what is left.
            left = budget * (1 - 2e-7) - self.spent.as_float() * (1 + 2e-7)
            return jnp.clip(left * share // each, 0, most).astype(jnp.int32)
        return as_array(np.clip((budget - self.spent.exact()) * share // each, 0, most), np.int32)

    def populations(self, runs: int) -> int:
        """How many to run on each device. Only the first few hand on their walks."""
        limits = self.run.limits
        return min(runs * limits.replicas, max(MOST_DETAILS // limits.devices, 1))

    def spread(self, name: str, engine: Engine, runs: int = 1, most: int = LARGEST) -> Result:
        """Run a stage so often on each device."""
        limits = replace(self.run.limits, relative_error=None, replicas=runs, max_evaluations=most)
        return self._counted(self.run.stage(name, engine, self._key(name), limits))

    def single(self, name: str, engine: Engine) -> Any:
        """The details of a stage on one device."""
        limits = replace(self.run.limits.for_pilot(), max_evaluations=LARGEST)
        result = self._counted(self.run.stage(name, engine, self._key(name), limits))
        return take(self.in_time(result).details, 0)

    @staticmethod
    def in_time(result: Result) -> Result:
        """The result, unless the time is up."""
        if not is_traced(result.pooled) and result.pooled.status == Status.TIME_LIMIT:
            raise Late
        return result

    def _key(self, name: str) -> Array:
        """A stage that is repeated has its turn after its name."""
        kind, _, turn = name.partition(" ")
        return jax.random.fold_in(self.keys[kind], int(turn)) if turn else self.keys[kind]

    def _counted(self, result: Result) -> Result:
        self.spent = self.spent.plus(result.pooled.evaluations)
        return result


@piece(light=True)
def _keys(_: None, key: Array, attempt: Any) -> list[Array]:
    return list(noise.split(key, 64 * len(_NAMES)).reshape(64, -1)[attempt])
