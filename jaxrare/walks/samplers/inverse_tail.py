"""Exact draws for a score that rises with a single input."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from jaxrare.models.model import Model, is_external
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import is_traced
from jaxrare.runtime.pieces import piece
from jaxrare.walks.samplers.protocol import Draws, NormalSampler, Target
from jaxrare.walks.samplers.rejection import until_accepted

_REACH, _HALVINGS, _ATTEMPTS = 38.0, 32, 24


@dataclasses.dataclass(frozen=True)
class InverseTail(NormalSampler):
    """Inverts the tail of a score that never falls as its one input rises. Atoms are allowed.

    Args:
        log_tail: ``log P[score >= level]`` as a JAX function of the level, for questions about
            the upper tail. Without it the level's edge is found by bisection, which costs 32
            more score calls for each draw.
    """

    log_tail: Callable[[Array], Array] | None = None
    exact: ClassVar[bool] = True

    @property
    def cost(self) -> int:
        """The most score calls that one lane makes in one move."""
        return _ATTEMPTS + (_HALVINGS if self.log_tail is None else 0)

    def check(self, model: ScoredModel) -> None:
        """The model must have one input, and a JAX score must be seen not to fall."""
        super().check(model)
        assert isinstance(model, Model)
        if model.dimension != 1:
            raise ValueError(f"InverseTail needs a model with one input; got {model.dimension}.")
        if not is_external(model) and not is_traced(falls := _falls(model)) and falls:
            raise ValueError("InverseTail needs a score that never falls as its input rises.")

    def move(self, key: Array, target: Target, draws: Draws, tuning: Any) -> tuple[Draws, Any]:
        """Draw the input from the normal's tail beyond the level's edge."""
        if self.log_tail is None:
            edge, draws = _find_edge(target, draws)
            log_tail = _log_normal_tail(edge)
        else:
            log_tail = jnp.where(target.sign > 0, jnp.minimum(self.log_tail(target.level), 0), 0)
            log_tail = jnp.where(target.level == -jnp.inf, 0, log_tail)

        def propose(key: Array) -> Array:
            uniform = noise.uniform(key, draws.scores.shape)
            return target.sign * _inverse_normal_tail(log_tail + jnp.log(uniform))[:, None]

        # Rounding can leave a draw just short of the level. It then tries again.
        return until_accepted(key, target, draws, propose, _ATTEMPTS), tuning


@piece(shared=False)
def _falls(model: Model) -> Array:
    scores, _ = model.evaluate(jnp.linspace(-8, 8, 1025)[:, None], jnp.ones(1025, bool))
    return (jnp.diff(scores) < -1e-5 * jnp.abs(scores[1:])).any()


def _find_edge(target: Target, draws: Draws) -> tuple[Array, Draws]:
    """The input, in the direction of the question, just below which the level is not reached."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        reached = target.score(target.sign * middle[:, None], target.active) >= target.level
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    inside = target.sign * draws.states[:, 0]
    # A walk's own state reaches the level, unless the level is the next float above its score.
    high = jnp.where(draws.scores >= target.level, inside, _REACH)
    low, _ = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.full_like(inside, -_REACH), high))
    spent = draws.evaluations + _HALVINGS * target.charge(target.active)
    return low, replace(draws, evaluations=spent)


def _log_normal_tail(edge: Array) -> Array:
    return special.log_ndtr(-edge, series_order=5)


def _inverse_normal_tail(log_tail: Array) -> Array:
    """Solve ``log P[N(0, 1) > x] = log_tail``, by Newton's method where the tail underflows."""
    log_tail = jnp.minimum(log_tail, -1e-10)
    shallow = jnp.where(
        log_tail > -math.log(2),
        special.ndtri(-jnp.expm1(log_tail)),
        -special.ndtri(jnp.exp(log_tail)),
    )
    depth = jnp.maximum(-log_tail, 50.0)
    deep = jnp.sqrt(2 * depth - jnp.log(4 * np.pi * depth))
    for _ in range(2):
        deep += (_log_normal_tail(deep) + depth) / (deep + 1 / deep)
    return jnp.where(log_tail > -50, shallow, deep)
