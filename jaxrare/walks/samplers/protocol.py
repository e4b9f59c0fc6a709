"""The protocol for drawing states whose score is at least a level."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrare.models.model import Model
from jaxrare.models.probe import signed_scores
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import choose, pytree
from jaxrare.results.status import Status


@pytree
class Draws:
    """A batch of states with their scores.

    Attributes:
        evaluations: The score calls that each lane has made in this move.
        accepted: How often each lane's state has changed in this move.
    """

    states: Any
    scores: Float[Array, " lanes"]
    evaluations: Int[Array, " lanes"]
    accepted: Int[Array, " lanes"]

    @classmethod
    def at(cls, states: Any, scores: Array) -> "Draws":
        """Lanes about to move from the given states."""
        nothing = jnp.zeros(scores.shape, jnp.int32)
        return cls(states, scores, nothing, nothing)


@pytree
class Target:
    """The model's law given that its score is at least ``level``.

    Attributes:
        sign: -1 when the question is about the lower tail. Scores and levels are multiplied by it.
        level: One level for all lanes, or one for each when walks are independent.
        active: The lanes whose draws will be used. ``offer`` leaves the others alone.
        folds: Two groups of lanes that share no ancestor. A proposal fitted to the lanes that it
            moves biases the estimate, so fit on one fold and use the fit on the other.
    """

    model: ScoredModel
    sign: Any
    level: Any
    active: Bool[Array, " lanes"]
    folds: Bool[Array, " lanes"]

    def score(self, states: Any, active: Array) -> Float[Array, " lanes"]:
        """Scores in the direction of the question, with the model's rule for NaN applied."""
        return signed_scores(self.model, self.sign, states, active)

    def charge(self, active: Array) -> Array:
        """The lanes on which ``score`` really runs: all of them, unless the model can skip some."""
        return active | (not getattr(self.model, "skips_inactive", False))

    def offer(self, draws: Draws, proposals: Any, where: ArrayLike = True) -> Draws:
        """Score proposals, and take those that reach the level.

        This counts the evaluations, and holds on to a NaN score so that it is reported.
        Lanes outside ``where``, such as those that fail a Metropolis test, keep their state.
        """
        tried = self.active & where & ~jnp.isnan(draws.scores)
        scores = self.score(proposals, tried)
        taken = tried & ~(scores < self.level)
        return Draws(
            states=choose(taken, proposals, draws.states),
            scores=jnp.where(taken, scores, draws.scores),
            evaluations=draws.evaluations + self.charge(tried),
            accepted=draws.accepted + taken,
        )


class Sampler:
    """Draws states given that their score is at least a level. Subclass it and write ``move``.

    A sampler is compiled in, so make it a frozen dataclass: equal samplers then share a program.

    Attributes:
        exact: Draws do not depend on the states they start from.
    """

    exact: ClassVar[bool] = False

    @property
    def cost(self) -> int:
        """The most score calls that one lane makes in one move."""
        return 1

    def mixing_moves(self, model: ScoredModel) -> int:
        """How many moves a chain should make at each level."""
        return 1 if self.exact else 7

    def check(self, model: ScoredModel) -> None:
        """Raise an error if this sampler cannot serve the model."""

    def init(self, draws: Draws) -> Any:
        """The first tuning: any pytree of arrays, which the engine carries along."""
        return None

    def tune(self, target: Target, survivors: Draws, tuning: Any) -> Any:
        """Refit the tuning at a new level, from the states that the lanes start at."""
        return tuning

    def move(self, key: Array, target: Target, draws: Draws, tuning: Any) -> tuple[Draws, Any]:
        """One Markov step for each lane that leaves the target invariant, and the new tuning."""
        raise NotImplementedError(f"{type(self).__name__} must define move().")


class NormalSampler(Sampler):
    """A sampler whose states are the standard normals behind a ``Model``."""

    def check(self, model: ScoredModel) -> None:
        """Refuse any other model."""
        if not isinstance(model, Model):
            raise TypeError(f"{type(self).__name__} samples a Model; got a {type(model).__name__}.")


def verdict_after(sampler: Sampler, target: Target, draws: Draws, otherwise: ArrayLike) -> Array:
    """The status that ends a run after these draws: a NaN, or an exact sampler that gave up."""
    stuck, failed = sums(
        target.active & (draws.accepted == 0), target.active & jnp.isnan(draws.scores)
    )
    code = jnp.where((stuck > 0) & sampler.exact, Status.DRAW_FAILED, otherwise)
    return jnp.where(failed > 0, Status.NAN_SCORE, code).astype(jnp.int32)
