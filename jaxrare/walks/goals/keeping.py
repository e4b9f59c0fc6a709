"""Keep the walks that have reached an event, or the tail near a quantile."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.masks import count, positions, ratio
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.results.outcome import Outcome
from jaxrare.walks.goals.quantile import log_offsets
from jaxrare.walks.record import Generation, Snapshot


@pytree
class Keeping:
    """A ``Tail`` or a ``Quantile`` whose report also holds up to ``kept`` walks as ``"found"``."""

    goal: Any
    kept: int = static()

    @classmethod
    def of(cls, goal: Any, inputs: int, devices: int) -> "Keeping":
        """With as many as fit in a few megabytes."""
        return cls(goal, -(-min(2**15, max(2**22 // inputs, 512)) // devices))

    @property
    def floor(self) -> Any:
        """That of the goal."""
        return self.goal.floor

    def init(self, generation: Generation, stop_variate: Array) -> Any:
        """The goal's empty tally."""
        return self.goal.init(generation, stop_variate)

    def absorb(self, tally: Any, generation: Generation) -> Any:
        """Add one level."""
        return self.goal.absorb(tally, generation)

    def report(self, tally: Any, snapshot: Snapshot) -> tuple[Outcome, Any]:
        """The goal's report, with the walks and the log of the mass that they stand for."""
        outcome, details = self.goal.report(tally, snapshot)
        walks, volume, level = snapshot.walks, snapshot.volume, self.floor
        if "quantiles" in details:
            lead = 0 if self.goal.lead is None else self.goal.lead
            level = details["quantiles"][count(lead <= log_offsets()) - 1]
        reached = walks.scores >= level
        kept = min(self.kept, reached.size)
        picks = (jnp.arange(kept) * jnp.maximum(count(reached) / kept, 1)).astype(jnp.int32)
        picks = positions(reached)[picks]
        share = ratio(count(reached), count(walks.scores >= volume.level))
        found = {
            "states": walks.states[picks],
            "scores": walks.scores[picks],
            "weights": reached[picks].astype(float),
            "families": walks.families[picks],
            "log_mass": volume.log_at_least + jnp.log(share),
        }
        return outcome, details | {"found": found}
