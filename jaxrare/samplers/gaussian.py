"""A self-tuning Metropolis kernel for inputs that are standard normal."""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.models.model import require_gaussian
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import noise
from jaxrare.primitives.masks import count
from jaxrare.primitives.pytrees import pytree
from jaxrare.samplers.protocol import Draws, Sampler, Target

_TARGET_ACCEPTANCE = 0.4
# The shares of axis moves when they pay and when they do not. Some of each are always made.
_AXIS_SHARES = 0.9, 0.05
# The proposal along the axis is a shifted exponential. In deviations of the survivors, it starts
# this far below their mean and has this scale, so its tail is heavier than theirs.
_BELOW_MEAN, _SCALE = 1.25, 1.2


@pytree
class GaussianTuning:
    """Step sizes, and for each fold the axis proposal that was fitted to the other fold.

    Attributes:
        log_steps: For the plain move, and for the part of the axis move across the axis.
        acceptances: The recent success rates of the two moves.
    """

    log_steps: Float[Array, " 2"]
    acceptances: Float[Array, " 2"]
    axes: Float[Array, "2 inputs"]
    starts: Float[Array, " 2"]
    scales: Float[Array, " 2"]


@dataclasses.dataclass(frozen=True)
class Gaussian(Sampler):
    """The default sampler: preconditioned Crank-Nicolson, with long jumps along a fitted axis.

    The plain move is ``u' = sqrt(1 - s^2) u + s w`` with ``w`` standard normal. Deep in a tail
    ``s`` must be small, though often only one direction is narrow. The axis move redraws the
    coordinate along the survivors' mean direction and takes a plain step across it. Both are
    reversible for the normal law, so a proposal is accepted whenever its score reaches the level.

    Args:
        axis_moves: Set to ``False`` for plain moves only.
    """

    axis_moves: bool = True

    def check(self, model: ScoredModel) -> None:
        """The states must be standard normals."""
        require_gaussian(model, self)

    def init(self, draws: Draws) -> GaussianTuning:
        """Long steps, and no axis yet."""
        axes = jnp.zeros((2, draws.states.shape[1]))
        halves = jnp.zeros(2) + 0.5
        return GaussianTuning(-halves, halves, axes, halves + jnp.inf, halves)

    def tune(self, target: Target, survivors: Draws, tuning: GaussianTuning) -> GaussianTuning:
        """Fit each fold's axis on the other fold."""
        if not self.axis_moves:
            return tuning
        others = jnp.stack([target.folds, ~target.folds]).astype(float)
        sizes = others.sum(1)
        means = jnp.matmul(others, survivors.states, precision="highest") / sizes[:, None]
        lengths = jnp.linalg.norm(means, axis=1)
        axes = means / lengths[:, None]
        along = jnp.matmul(axes, survivors.states.T, precision="highest")
        deviations = jnp.sqrt((others * (along - lengths[:, None]) ** 2).sum(1) / sizes)
        usable = (sizes >= 8) & (deviations > 0)
        return replace(
            tuning,
            axes=jnp.where(usable[:, None], axes, 0),
            starts=jnp.where(usable, lengths - _BELOW_MEAN * deviations, jnp.inf),
            scales=jnp.where(usable, _SCALE * deviations, 1),
        )

    def move(
        self, key: Array, target: Target, draws: Draws, tuning: GaussianTuning
    ) -> tuple[Draws, GaussianTuning]:
        """One proposal for each lane."""
        states, folds = draws.states, target.folds
        noise_key, lane_key = jax.random.split(key)
        kicks = noise.normal(noise_key, states.shape)
        kind, jump, test = noise.uniform(lane_key, (3, len(states)))

        def own(pair: Array) -> Array:
            return jnp.where(folds, pair[1], pair[0])

        def along(vectors: Array) -> Array:
            return own(jnp.matmul(vectors, tuning.axes.T, precision="highest").T)

        now, kick, start, scale = (
            along(states),
            along(kicks),
            own(tuning.starts),
            own(tuning.scales),
        )
        plain, axis = tuning.acceptances
        pays = (axis > plain / 2) & (tuning.log_steps[0] < 0)
        chosen = (kind < jnp.where(pays, *_AXIS_SHARES)) & self.axis_moves
        on_axis = chosen & (now >= start)

        # A Metropolis step on the axis coordinate alone, whose law is N(0, 1).
        later = start - scale * jnp.log(jump)
        jumps = jnp.log(test) < (later - now) * (1 / scale - (later + now) / 2)
        step = jnp.exp(jnp.where(on_axis, tuning.log_steps[1], tuning.log_steps[0]))
        keep = jnp.sqrt(1 - step**2)
        drifted = keep * now + step * kick
        shift = jnp.where(on_axis, jnp.where(jumps, later, now) - drifted, 0)
        direction = jnp.where(folds[:, None], tuning.axes[1], tuning.axes[0])
        proposals = keep[:, None] * states + step[:, None] * kicks + shift[:, None] * direction
        # Walks short of the axis proposal, such as those in another mode, take a plain step in
        # its place. To stay reversible that step must not cross into the proposal's range.
        moved = target.offer(draws, proposals, where=~chosen | on_axis | (drifted < start))

        accepted = moved.accepted > draws.accepted
        tried = jnp.stack([~chosen, on_axis & jumps]) & target.active
        return moved, _adapt(tuning, tried, accepted, count(on_axis & target.active))


def _adapt(tuning: GaussianTuning, tried: Array, accepted: Array, on_axis: Array) -> GaussianTuning:
    """Nudge both step sizes towards the target acceptance, more gently on little evidence."""
    attempts, successes = tried.sum(1), (tried & accepted).sum(1)
    trust = attempts / (attempts + 32)
    rates = successes / jnp.maximum(attempts, 1)
    plain, across = tuning.log_steps + 1.5 * trust * (rates - _TARGET_ACCEPTANCE)
    plain = jnp.clip(plain, -80, 0)
    # An axis move that keeps its place on the axis is no success.
    rates *= jnp.stack([1.0, attempts[1] / jnp.maximum(on_axis, 1)])
    return replace(
        tuning,
        log_steps=jnp.stack([plain, jnp.clip(across, plain, 0)]),
        acceptances=tuning.acceptances + 0.5 * trust * (rates - tuning.acceptances),
    )
