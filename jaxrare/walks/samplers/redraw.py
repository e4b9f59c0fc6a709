"""A kernel that draws a few of many standard normals afresh."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives import noise
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree
from jaxrare.walks.samplers.gaussian import Gaussian, GaussianTuning
from jaxrare.walks.samplers.protocol import Draws, NormalSampler, Target

_ACCEPTANCE = 0.35


@pytree
class RedrawTuning:
    """That of the usual kernel, the log of the chance of a fresh draw, and the moves so far."""

    usual: GaussianTuning
    log_chance: Array
    moves: Array


@dataclasses.dataclass(frozen=True)
class Redraw(NormalSampler):
    """In three moves of four, each input is drawn afresh with one chance. The fourth is the usual.

    It serves a score that depends on which inputs are the largest, such as a rank sum. A small step
    in all inputs changes only the last few of those, where a fresh draw can replace any.
    """

    def init(self, draws: Draws) -> RedrawTuning:
        """All inputs."""
        return RedrawTuning(Gaussian().init(draws), jnp.zeros(()), jnp.int32(0))

    def tune(self, target: Target, survivors: Draws, tuning: RedrawTuning) -> RedrawTuning:
        """Fit the usual kernel."""
        return dataclasses.replace(tuning, usual=Gaussian().tune(target, survivors, tuning.usual))

    def move(
        self, key: Array, target: Target, draws: Draws, tuning: RedrawTuning
    ) -> tuple[Draws, RedrawTuning]:
        """The proposal is reversible for the normal law, so the score alone decides."""

        def usual() -> tuple[Draws, RedrawTuning]:
            moved, tuned = Gaussian().move(key, target, draws, tuning.usual)
            return moved, RedrawTuning(tuned, tuning.log_chance, tuning.moves + 1)

        def redraw() -> tuple[Draws, RedrawTuning]:
            states = draws.states
            afresh = noise.uniform(key, states.shape, stream=1) < jnp.exp(tuning.log_chance)
            moved = target.offer(draws, jnp.where(afresh, noise.normal(key, states.shape), states))
            tried, taken = sums(target.active, moved.accepted > draws.accepted)
            log_chance = tuning.log_chance + (taken - _ACCEPTANCE * tried) / (tried + 32)
            log_chance = jnp.clip(log_chance, jnp.log(1 / states.shape[1]), 0)
            return moved, RedrawTuning(tuning.usual, log_chance, tuning.moves + 1)

        return jax.lax.cond(tuning.moves % 4 == 0, usual, redraw)
