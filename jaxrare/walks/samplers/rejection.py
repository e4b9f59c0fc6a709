"""Exact draws by rejection."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.walks.samplers.protocol import Draws, Sampler, Target


@dataclasses.dataclass(frozen=True)
class Rejection(Sampler):
    """Draws from the model's own law until the score reaches the level (Walter, Algorithm 2).

    It serves any model, but a draw costs one over the probability of the level.

    Args:
        max_trials: The most trials for one draw. A lane that uses them up ends the run with the
            status ``DRAW_FAILED``.
    """

    max_trials: int = 10_000
    exact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.max_trials, int) or self.max_trials < 1:
            raise ValueError(f"max_trials must be a positive integer; got {self.max_trials!r}.")

    @property
    def cost(self) -> int:
        """The most score calls that one lane makes in one move."""
        return self.max_trials

    def move(self, key: Array, target: Target, draws: Draws, tuning: Any) -> tuple[Draws, Any]:
        """Try until every active lane has a new state."""

        def propose(key: Array) -> Any:
            return target.model.sample(key, draws.scores.size)

        return until_accepted(key, target, draws, propose, self.max_trials), tuning


def until_accepted(
    key: Array, target: Target, draws: Draws, propose: Callable[[Array], Any], most: int
) -> Draws:
    """Offer fresh proposals to each active lane until it takes one, at most ``most`` times."""

    def waiting(current: Draws) -> Array:
        return target.active & (current.accepted == draws.accepted)

    def attempt(carry: tuple[Array, Draws]) -> tuple[Array, Draws]:
        trial, current = carry
        proposals = propose(jax.random.fold_in(key, trial))
        return trial + 1, target.offer(current, proposals, where=waiting(current))

    def going(carry: tuple[Array, Draws]) -> Array:
        trial, current = carry
        return (trial < most) & waiting(current).any() & ~jnp.isnan(current.scores).any()

    return jax.lax.while_loop(going, attempt, (jnp.int32(0), draws))[1]
