"""A self-tuning Metropolis kernel for inputs that are standard normal."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import noise
from jaxrare.primitives.fusion import once
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree
from jaxrare.walks.samplers.protocol import Draws, NormalSampler, Target

_PLAIN, _LONG, _ACROSS = range(3)
# Target acceptances. A radial move pays mostly by leaping between modes, so it aims low.
_PLAIN_ACCEPTANCE, _AXIS_ACCEPTANCE, _RADIAL_ACCEPTANCE = 0.4, 0.5, 0.25
# The share of moves that are long, where those pay and where they do not.
_AXIS_SHARE, _RADIAL_SHARE, _IDLE_SHARE = 0.8, 0.6, 0.05
# The long move proposes a shifted exponential. In deviations of the survivors, it starts this far
# below their mean and has this scale, so its tail is heavier than theirs.
_BELOW_MEAN, _SCALE = 1.05, 1.2
# The deviation of the length of a standard normal vector.
_RADIAL_DEVIATION = 0.7
# The score falls along a coordinate if weighing survivors by their lead over the level lowers their
# mean by this many deviations. Only a thin band counts, since a second mode does the same.
_FALLING, _THIN = 0.2, 0.1
# In a thin band, the plain step is at most this many deviations.
_LONGEST_STEP = 8
# A step size counts as having met its aim in this many earlier tries.
_PRIOR_TRIES = 50


@pytree
class Fit:
    """For each fold, the narrow coordinate of the other fold: along ``axes``, or the radius.

    A negative deviation turns the long move's exponential round, for a score that falls as
    the coordinate grows.
    """

    axes: Float[Array, "2 inputs"]
    radial: Bool[Array, " 2"]
    means: Float[Array, " 2"]
    deviations: Float[Array, " 2"]


@pytree
class GaussianTuning:
    """The fit, and the step size and recent success rate of the plain move and the long move."""

    fit: Fit
    log_steps: Float[Array, " 2"]
    acceptances: Float[Array, " 2"]


@dataclasses.dataclass(frozen=True)
class Gaussian(NormalSampler):
    """The default sampler: preconditioned Crank-Nicolson, with long moves where the tail is thin.

    The plain move is ``u' = sqrt(1 - s^2) u + s w`` with ``w`` standard normal. Deep in a tail
    ``s`` must be small, though often only one coordinate is narrow: that along the survivors' mean
    direction or, with several modes, the radius. The long move redraws that coordinate and takes a
    step of its own size across it. Both moves are reversible for the normal law, so a proposal is
    accepted whenever its score reaches the level.

    Args:
        long_moves: Set to ``False`` for plain moves only.
    """

    long_moves: bool = True

    def mixing_moves(self, model: ScoredModel) -> int:
        """With fewer, a high-scoring state that is seldom left can found a huge family."""
        return 14

    def init(self, draws: Draws) -> GaussianTuning:
        """Long steps, and no fit yet."""
        halves = jnp.full(2, 0.5, float)
        fit = Fit(
            jnp.zeros((2, draws.states.shape[1])), jnp.zeros(2, bool), halves * jnp.inf, halves
        )
        return GaussianTuning(fit, -halves, halves)

    def tune(self, target: Target, survivors: Draws, tuning: GaussianTuning) -> GaussianTuning:
        """Fit each fold's long move on the other fold."""
        if not self.long_moves:
            return tuning
        states, others = survivors.states, jnp.stack([target.folds, ~target.folds]).astype(float)
        totals = jnp.matmul(others, states, precision="highest")
        axes = jnp.nan_to_num(totals / jnp.linalg.norm(totals, axis=1, keepdims=True))
        along, squares = sums(
            axes[:, None] * states, jnp.broadcast_to(states**2, (2, *states.shape))
        )
        coordinates = jnp.stack([along, jnp.sqrt(squares)])
        # Measuring from one survivor keeps the digits that the variance needs.
        origins = coordinates[..., :1]
        offsets = coordinates - origins
        weights = jnp.broadcast_to(others, offsets.shape)
        leads = weights * (survivors.scores - target.level)
        sizes, first, second, lead, moment = sums(
            weights, weights * offsets, weights * offsets**2, leads, leads * offsets
        )
        mean_offsets = first / sizes
        pulls = moment / lead - mean_offsets
        means = origins[..., 0] + mean_offsets
        deviations = jnp.sqrt(second / sizes - mean_offsets**2)
        radial = deviations[1] < _RADIAL_DEVIATION * deviations[0]
        mean, deviation, pull = (jnp.where(radial, x[1], x[0]) for x in (means, deviations, pulls))
        usable = (sizes[0] >= 8) & (deviation > 0)
        # The best survivors must lie within the proposal's range, or they would seldom move.
        thin = usable & (deviation < _THIN)
        deviation = jnp.where(thin & (pull < -_FALLING * deviation), -deviation, deviation)
        fit = Fit(
            axes, radial & usable, jnp.where(usable, mean, jnp.inf), jnp.where(usable, deviation, 1)
        )
        # A band can narrow faster from level to level than the plain step adapts.
        longest = jnp.where(thin, jnp.log(_LONGEST_STEP * jnp.abs(deviation)), 0).max()
        return replace(tuning, fit=fit, log_steps=tuning.log_steps.at[0].min(longest))

    def move(
        self, key: Array, target: Target, draws: Draws, tuning: GaussianTuning
    ) -> tuple[Draws, GaussianTuning]:
        """One proposal for each lane: a combination of its state, a kick and the axis."""
        states = draws.states
        kicks, uniforms = noise.normal(key, states.shape), noise.uniform(key, (3, len(states)))
        axis = jnp.where(target.folds[:, None], tuning.fit.axes[1], tuning.fit.axes[0])
        products = sums(states * axis, kicks * axis, states**2, states * kicks, kicks**2)
        plan = once(lambda: self._plan(target.folds, tuning, products, uniforms), uniforms[0, 0])
        keep, step, shift = (plan[name][:, None] for name in ("keep", "step", "shift"))
        moved = target.offer(draws, keep * states + step * kicks + shift * axis, plan["allowed"])
        kinds = jnp.where(target.active, plan["kind"], -1)
        return moved, _adapt(tuning, kinds, moved.accepted > draws.accepted)

    def _plan(
        self, folds: Array, tuning: GaussianTuning, products: tuple[Array, ...], uniforms: Array
    ) -> dict[str, Any]:
        """Each lane's coefficients, from the inner products of state, kick and axis."""
        along, kick_along, square, cross, kick_square = products
        fit, size = tuning.fit, tuning.fit.axes.shape[1]
        radial, mean, deviation = (
            jnp.where(folds, x[1], x[0]) for x in (fit.radial, fit.means, fit.deviations)
        )
        start, scale = mean - _BELOW_MEAN * deviation, _SCALE * deviation
        pays = (tuning.acceptances[1] > tuning.acceptances[0] / 3) & (tuning.log_steps[0] < 0)
        chosen = (
            uniforms[0]
            < jnp.where(pays, jnp.where(radial, _RADIAL_SHARE, _AXIS_SHARE), _IDLE_SHARE)
        ) & self.long_moves
        now = jnp.where(radial, jnp.sqrt(square), along)
        long = chosen & ((now - start) / scale >= 0) & (~radial | (now > 0))

        # A Metropolis step on the narrow coordinate alone, whose law is normal or chi.
        later = start - scale * jnp.log(uniforms[1])
        log_ratio = (later - now) * (1 / scale - (later + now) / 2)
        log_ratio += jnp.where(radial, (size - 1) * jnp.log(later / now), 0)
        jumps = (jnp.log(uniforms[2]) < log_ratio) & (~radial | (later > 0))
        later = jnp.where(jumps, later, now)

        step = jnp.exp(jnp.where(long, tuning.log_steps[1], tuning.log_steps[0]))
        keep = jnp.sqrt(1 - step**2)
        # The turn of a radial move must not depend on the radius, or it would not be symmetric.
        turning = long & radial
        keep *= jnp.where(turning, mean / now, 1)
        length = jnp.sqrt(keep**2 * square + 2 * keep * step * cross + step**2 * kick_square)
        stretch = jnp.where(turning, later / length, 1)
        drifted = jnp.where(radial, length, keep * along + step * kick_along)
        return {
            "keep": keep * stretch,
            "step": step * stretch,
            "shift": jnp.where(long & ~radial, later - drifted, 0),
            # Walks short of the long proposal, such as those in another mode, take a plain step in
            # its place. To stay reversible that step must not cross into the proposal's range.
            "allowed": (~chosen | long | ((drifted - start) / scale < 0)) & (stretch < jnp.inf),
            "kind": jnp.where(
                long, jnp.where(jumps, _LONG, _ACROSS), jnp.where(chosen, -1, _PLAIN)
            ),
        }


def _adapt(tuning: GaussianTuning, kinds: Array, accepted: Array) -> GaussianTuning:
    """Move both step sizes towards the target acceptance, more gently on little evidence.

    A step that is too long is accepted about in inverse proportion to its length, so it is scaled
    by the acceptance over the aim. It then keeps up with a band that narrows at every level.
    """
    plain, long = kinds == _PLAIN, kinds == _LONG
    counts = jnp.stack(sums(plain, long, plain & accepted, long & accepted, plain, kinds >= _LONG))
    attempts, successes, offered = counts.reshape(3, 2)
    long_aim = jnp.where(tuning.fit.radial[0], _RADIAL_ACCEPTANCE, _AXIS_ACCEPTANCE)
    aims = jnp.where(jnp.arange(2) == _PLAIN, _PLAIN_ACCEPTANCE, long_aim)
    trust = attempts / (attempts + 32)
    steps = tuning.log_steps + jnp.log(
        (successes / aims + _PRIOR_TRIES) / (attempts + _PRIOR_TRIES)
    )
    # A long move that keeps its place on the narrow coordinate is no success.
    rates = successes / offered.clip(1)
    return replace(
        tuning,
        log_steps=jnp.clip(jnp.maximum(steps, steps[0]), -80, 0),
        acceptances=tuning.acceptances + 0.5 * trust * (rates - tuning.acceptances),
    )
