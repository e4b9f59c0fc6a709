"""One search for the nearest point of a boundary, by sequential quadratic programming.

Each step minimises ``|x|^2 / 2`` on the linearised boundary. With the identity for the Hessian of
the Lagrangian, this is the iteration of Hasofer, Lind, Rackwitz and Fiessler, which diverges where
the boundary is curved. So the Hessian is learnt by BFGS, and a step that raises the merit
``|x|^2 / 2 + c |gap|`` is shortened. Only the gradient's direction enters the Hessian, which makes
it blind to the score's scale.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import choose, pytree

MOST_TURNS = 24
# A search ends this near the boundary, with its point and the gradient at this small an angle.
_GAP, _ANGLE = 0.02, 0.03
_SHORTER, _SHORTEST = 0.4, 0.05


@pytree
class Anchor:
    """A point with the unit gradient there, the gradient's length, and the score still lacking."""

    point: Float[Array, " inputs"]
    normal: Float[Array, " inputs"]
    slope: Array
    lack: Array


@pytree
class Nearest:
    """A search that is about to try the point ``trial``.

    Attributes:
        anchor: The last point accepted. Its slope is zero before there is one.
        length: The share of the full step that was taken from there.
        updates: Pairs of vectors ``a, b``. The inverse Hessian is ``I + sum(a b' + b a')``.
        along: The last direction in which the boundary was seen to curve, and
            ``width`` the deviation of the event's points in that direction.
    """

    trial: Float[Array, " inputs"]
    anchor: Anchor
    multiplier: Array
    length: Array
    updates: Float[Array, "turns 2 inputs"]
    along: Float[Array, " inputs"]
    width: Array
    running: Array
    arrived: Array

    @classmethod
    def start(cls, point: Array, running: Array) -> "Nearest":
        """A search from a point."""
        zero, origin = jnp.zeros(()), jnp.zeros_like(point)
        anchor, updates = Anchor(origin, origin, zero, zero), jnp.zeros((MOST_TURNS, 2, len(point)))
        return cls(
            point, anchor, zero, zero + 1, updates, origin, zero + 1, running, running & False
        )

    def move(self, turn: Array, lack: Array, gradient: Array) -> "Nearest":
        """Go on, given what the score lacks at the trial point and its gradient there."""
        old, point = self.anchor, self.trial
        top = abs(gradient).max()
        norm, height, square, before = _dots(
            (gradient / top,) * 2, (point, gradient / top), (point,) * 2, (old.point,) * 2
        )
        normal, slope, height = gradient / top / norm**0.5, top * norm**0.5, height / norm**0.5
        usable, begun = jnp.isfinite(lack / slope) & (slope > 0), old.slope > 0
        arrived = (
            usable & (abs(lack / slope) < _GAP) & (square - height**2 < _ANGLE**2 * (square + 1))
        )
        price = 2 * jnp.maximum(self.multiplier, before**0.5) / old.slope
        worse = (square - before) / 2 + price * (abs(lack) - abs(old.lack)) > 0
        taken = usable & (arrived | ~begun | ~worse | (self.length < _SHORTEST))

        moved = point - old.point
        change = moved - self.multiplier * (normal - old.normal)
        image = self._inverse_hessian(self.updates, change)
        aside, turned = (
            moved - _dots((moved, normal))[0] * normal,
            change - _dots((change, normal))[0] * normal,
        )
        cross, span, bend = _dots((moved, change), (moved,) * 2, (change, image))
        run, give, turn_size = _dots((aside,) * 2, (aside, turned), (turned,) * 2)
        learns = usable & begun & (cross > 0.1 * span)
        pair = jnp.stack([moved, ((1 + bend / cross) * moved / 2 - image) / cross])
        updates = self.updates.at[turn].set(jnp.where(learns, pair, 0))
        # Only a short step measures the curvature where the search will end.
        near = learns & (run > 1e-3) & (span < 4)
        narrow, wide = near & (turn_size > 3 * give) & (give > 0), near & (give < 0.9 * run)
        along = jnp.where(narrow, turned / turn_size**0.5, aside / run**0.5)
        variance = jnp.where(narrow, give / turn_size, run / jnp.maximum(give, 0.1 * run))

        new = choose(taken, Anchor(point, normal, slope, lack), old)
        pulled, pushed = self._inverse_hessian(updates, jnp.stack([new.point, new.normal]))
        inward, stiffness = _dots((new.normal, pulled), (new.normal, pushed))
        multiplier = (new.lack / new.slope + inward) / stiffness
        step = multiplier * pushed - pulled
        reach, distance = _dots((step, step), (new.point, new.point))
        length = jnp.where(taken, jnp.minimum(self.length / _SHORTER, 1), self.length * _SHORTER)
        # Where a score is nearly flat, the full step would call it at absurd inputs.
        step *= length * jnp.minimum(1, (1 + 0.7 * distance**0.5) / reach**0.5)
        later = Nearest(
            trial=jnp.where(taken | begun, new.point + step, point),
            anchor=new,
            multiplier=abs(multiplier),
            length=length,
            updates=updates,
            along=jnp.where(narrow | wide, along, self.along),
            width=jnp.where(narrow | wide, variance**0.5, self.width),
            running=(taken | begun) & ~arrived & (turn < MOST_TURNS - 1),
            arrived=arrived & (height > -_GAP),
        )
        return choose(self.running, later, self)

    @staticmethod
    def _inverse_hessian(updates: Array, vectors: Array) -> Array:
        rows = updates.reshape(-1, updates.shape[-1])
        (products,) = sums(updates[:, ::-1].reshape(rows.shape) * vectors[..., None, :])
        return vectors + sums(products[..., None] * rows, axis=-2)[0]


def _dots(*pairs: tuple[Array, ...]) -> tuple[Array, ...]:
    return sums(*(left * right for left, right in pairs))
