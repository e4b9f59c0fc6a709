"""Keep the walks that reach an event, as the sample that a proposal is fitted to and checked by."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.masks import count, positions
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.controls import Plan
from jaxrare.walks.record import Generation, Goal, Snapshot

CHECKED_WALKS = 2**13


def exploring(
    goal: Goal, model: ScoredModel, plan: Plan, explores: bool, differentiable: bool
) -> Goal:
    """The goal, made to keep its walks if a proposal or a derivative will need them."""
    if not (explores or differentiable):
        return goal
    most = CHECKED_WALKS if explores else 4 * CHECKED_WALKS
    return Exploring(goal, plan.share(min(most, max(2**22 // model.size, 512))))


@pytree
class Exploring:
    """A goal whose report also holds ``kept`` walks at or above its floor, or else its answer."""

    goal: Goal
    kept: int = static()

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
        """The goal's report, with the walks under ``"found"``."""
        outcome, details = self.goal.report(tally, snapshot)
        walks = snapshot.walks
        reached = walks.scores >= jnp.where(jnp.isnan(self.floor), outcome.mantissa, self.floor)
        kept = min(self.kept, reached.size)
        picks = (jnp.arange(kept) * jnp.maximum(count(reached) / kept, 1)).astype(jnp.int32)
        picks = positions(reached)[picks]
        found = {
            "states": walks.states[picks],
            "scores": walks.scores[picks],
            "weights": reached[picks].astype(float),
            "held": walks.families[picks] % 2 == 1,
        }
        return outcome, details | {"found": found}
