"""A slice sampler shaped by the population, for narrow and correlated targets."""

import dataclasses
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.scipy import linalg
from jaxtyping import Array, Float

from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import noise
from jaxrare.primitives.masks import count
from jaxrare.primitives.pytrees import choose, pytree
from jaxrare.walks.samplers.protocol import Draws, NormalSampler, Target

_TARGET_SUCCESS = 0.6


@pytree
class SliceTuning:
    """For each fold, the centre and shape of the other fold; and the angle that a slice spans."""

    centres: Float[Array, "2 inputs"]
    factors: Float[Array, "2 inputs inputs"]
    inverses: Float[Array, "2 inputs inputs"]
    log_arc: Array


@dataclasses.dataclass(frozen=True)
class Slice(NormalSampler):
    """Slices along great circles of a sphere that is fitted to the survivors.

    States are whitened by the survivors' covariance, and projected stereographically onto a sphere
    whose equator is their typical shell. A long arc crosses an ellipsoid in one move. A short arc
    is a straight line, which suits curved and separate modes. The projection has heavy tails, so a
    poor fit traps no walk.

    Args:
        tries: The points tried on one arc, which shrinks after each miss. A lane that misses every
            time stays put. That is valid, and no lane waits for the slowest.
    """

    tries: int = 3

    def __post_init__(self) -> None:
        if not isinstance(self.tries, int) or self.tries < 1:
            raise ValueError(f"tries must be a positive integer; got {self.tries!r}.")

    @property
    def cost(self) -> int:
        """The most score calls that one lane makes in one move."""
        return self.tries

    def mixing_moves(self, model: ScoredModel) -> int:
        """More in more dimensions."""
        return max(6, model.size)

    def init(self, draws: Draws) -> SliceTuning:
        """The shape of the standard normal, and whole circles."""
        size = draws.states.shape[1]
        identity = jnp.broadcast_to(jnp.eye(size), (2, size, size))
        return SliceTuning(
            jnp.zeros((2, size)), identity, identity, jnp.zeros(()) + math.log(math.tau)
        )

    def tune(self, target: Target, survivors: Draws, tuning: SliceTuning) -> SliceTuning:
        """Fit each fold's shape on the other fold."""
        old = tuning.centres, tuning.factors, tuning.inverses
        others = jnp.stack([target.folds, ~target.folds])
        new = jax.vmap(_refit, (None, 0, 0, 0, 0))(survivors.states, others, *old)
        usable = (others.sum(1) >= 4) & jnp.isfinite(new[2]).all((1, 2))
        return SliceTuning(*choose(usable, new, old), tuning.log_arc)

    def move(
        self, key: Array, target: Target, draws: Draws, tuning: SliceTuning
    ) -> tuple[Draws, SliceTuning]:
        """One slice for each lane."""
        states, folds = draws.states, target.folds[:, None]
        lanes, size = states.shape
        kicks, pole_kick = noise.normal(key, states.shape), noise.normal(key, (lanes,), stream=1)
        uniforms = noise.uniform(key, (2 + self.tries, lanes))

        def through(matrices: Array, vectors: Array) -> Array:
            first, second = (jnp.matmul(vectors, m.T, precision="highest") for m in matrices)
            return jnp.where(folds, second, first)

        offsets = states - jnp.where(folds, tuning.centres[1], tuning.centres[0])
        white = through(tuning.inverses, offsets) / math.sqrt(size)
        steps = through(tuning.factors, kicks) * math.sqrt(size)
        # The point on the sphere is (gap * white, 1 - gap): ``gap`` is its depth below the pole.
        gap = 2 / (1 + jnp.sum(white**2, 1))
        normal_part = gap * jnp.sum(white * kicks, 1) + (1 - gap) * pole_kick
        length = jnp.sqrt(jnp.sum(kicks**2, 1) + pole_kick**2 - normal_part**2)
        climb = (pole_kick - normal_part * (1 - gap)) / length

        def attempt(index: Array, carry: tuple[Draws, Array, Array]) -> tuple[Draws, Array, Array]:
            current, low, high = carry
            angle = low + (high - low) * uniforms[2 + index]
            sine, fall = jnp.sin(angle), 2 * jnp.sin(angle / 2) ** 2
            new_gap = gap + fall * (1 - gap) - sine * climb
            stretch = gap * (1 - fall - sine * normal_part / length) / new_gap - 1
            change = stretch[:, None] * offsets + (sine / length / new_gap)[:, None] * steps
            # The normal density, times the projection's Jacobian.
            log_ratio = -jnp.sum(change * (states + change / 2), 1) - size * jnp.log(new_gap / gap)
            inside = (log_ratio > jnp.log(uniforms[0])) & (current.accepted == draws.accepted)
            current = target.offer(current, states + change, where=inside)
            return current, jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)

        arc = jnp.exp(tuning.log_arc)
        first = draws, -arc * uniforms[1], arc * (1 - uniforms[1])
        moved, _, _ = jax.lax.fori_loop(0, self.tries, attempt, first)
        tried = count(target.active)
        excess = (count(moved.accepted > draws.accepted) - _TARGET_SUCCESS * tried) / (tried + 32)
        log_arc = jnp.clip(tuning.log_arc + 2 * excess, -30, math.log(math.tau))
        return moved, replace(tuning, log_arc=log_arc)


def _refit(
    states: Array, members: Array, centre: Array, factor: Array, inverse: Array
) -> tuple[Array, Array, Array]:
    """Update a shape in its own whitened frame, where float32 can factor any conditioning."""
    weights, size = members / members.sum(), states.shape[1]
    centre += jnp.matmul(weights, states - centre, precision="highest")
    white = jnp.matmul(states - centre, inverse.T, precision="highest")
    covariance = jnp.matmul(white.T * weights, white, precision="highest")
    # Few members say little about many entries, so lean on the shape that is known already.
    lean = 4 * size / (members.sum() + 4 * size)
    covariance = (1 - lean) * covariance + lean * jnp.trace(covariance) / size * jnp.eye(size)
    factor = jnp.matmul(factor, jnp.linalg.cholesky(covariance), precision="highest")
    return centre, factor, linalg.solve_triangular(factor, jnp.eye(size), lower=True)
