"""A kernel that draws a few of many standard normals afresh."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import noise
from jaxrare.primitives.masks import sums
from jaxrare.walks.samplers.protocol import Draws, NormalSampler, Target

_ACCEPTANCE = 0.35


@dataclasses.dataclass(frozen=True)
class Redraw(NormalSampler):
    """Each input is drawn afresh with one chance, whose log is the tuning.

    It serves a score that depends on which inputs are the largest, such as a rank sum. A small step
    in all inputs changes only the last few of those, where a fresh draw can replace any.
    """

    def mixing_moves(self, model: ScoredModel) -> int:
        """Enough to replace some fifteen inputs that matter."""
        return 140

    def init(self, draws: Draws) -> Array:
        """All inputs."""
        return jnp.zeros(())

    def move(self, key: Array, target: Target, draws: Draws, tuning: Array) -> tuple[Draws, Array]:
        """The proposal is reversible for the normal law, so the score alone decides."""
        states = draws.states
        afresh = noise.uniform(key, states.shape, stream=1) < jnp.exp(tuning)
        moved = target.offer(draws, jnp.where(afresh, noise.normal(key, states.shape), states))
        tried, taken = sums(target.active, moved.accepted > draws.accepted)
        tuning += (taken - _ACCEPTANCE * tried) / (tried + 32)
        return moved, jnp.clip(tuning, jnp.log(2 / states.shape[1]), 0)
