"""How far rounding moves an answer: score some of its samples again, with more digits.

Where float64 is not to be had, each input is moved to the next float instead. That shows the
rounding of the inputs, but not that of the score's own arithmetic.
"""

import contextlib
import dataclasses
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models.model import Model, is_random
from jaxrare.models.widening import nudged_scores, widened
from jaxrare.primitives.tangents import held_constant
from jaxrare.runtime import devices
from jaxrare.runtime.pieces import piece
from jaxrare.runtime.settings import outside_transforms

MOST_POINTS = 1024
# Half of an event's points take a step of this size, which brings many of them out of it.
_STEP = 0.25
# Half of the points of a mean have one normal spread evenly up to here.
_REACH = 8.0


@dataclasses.dataclass(frozen=True)
class Basis:
    """What an answer rests on.

    Attributes:
        kind: The answer is the mass beyond ``level``, or that level itself; or the mean of the
            score, or of its exponential.
        error: The standard error of that mean, and otherwise of the log of the mass.
        rows: The ``states`` and ``weights`` of the event or the posterior, if the run has any.
    """

    kind: Literal["tail", "quantile", "mean", "evidence"]
    error: Any
    rows: Any = None
    level: Any = 0.0


def effect(model: Model, basis: Basis, number: int) -> Any:
    """About how far rounding moves the answer, in the units of its ``error``."""
    xp: Any = np if outside_transforms() else jnp
    points, weights = _points(model.dimension, basis, number, xp)
    rough, (fine, share) = _scores(held_constant(model), points), _finer_scores(model, points)
    with jax.enable_x64(fine.dtype.itemsize == 8), np.errstate(all="ignore"):
        rough, fine = xp.asarray(rough, fine.dtype), xp.asarray(fine)
        change = xp.where((rough == fine) | (xp.isnan(rough) & xp.isnan(fine)), 0, fine - rough)
        change = xp.nan_to_num(change, nan=1e30).clip(-1e30, 1e30)
        if basis.kind == "mean":
            # Points far out may lie where an input's table ends or overflows.
            moved = weights @ xp.where(xp.isfinite(rough) | (weights > 1e-9), abs(change), 0)
        elif basis.kind == "evidence":
            change = change.clip(-1, 1)
            moved = abs(change.mean()) + change.var() / 2
        else:
            moved = _of_tail(rough, fine, change, basis, xp)
        return (share * moved).astype(points.dtype)


def _of_tail(rough: Any, fine: Any, change: Any, basis: Basis, xp: Any) -> Any:
    """A change ``d`` of a score near the level moves the log of the tail by about ``h d``.

    The hazard ``h`` is about one over the usual distance from the level.
    """
    level = xp.asarray(held_constant(basis.level), fine.dtype)
    if basis.kind == "quantile":
        # Under a user's jit in float32, JAX cannot lower an argmax that was traced in float64.
        on_it = rough == level
        level = xp.where(on_it.any(), xp.where(on_it, fine, -xp.inf).max(), level)
    size = xp.maximum(abs(level), xp.median(xp.nan_to_num(abs(fine), posinf=0)))
    gaps = xp.nan_to_num(abs(fine - level), nan=0)
    # An atom at the level is a tie in any precision, and the run has treated it as one.
    tied = (gaps <= 8 * xp.finfo(fine.dtype).eps * size) & (abs(change) <= 2.0**-20 * size)
    usual = xp.sort(xp.where(tied, xp.inf, gaps))[(~tied).sum() // 2 - (~tied).all()]
    return xp.where(tied | (change == 0), 0, xp.fmin(abs(change) / (gaps + usual) * 2, 1)).mean()


def _points(inputs: int, basis: Basis, number: int, xp: Any) -> tuple[Any, Any]:
    """Fixed noise serves, since the points only gauge an error."""
    real, random = jnp.result_type(float), np.random.default_rng(0)
    noise, rows = random.standard_normal((number, inputs)), np.arange(number // 2)
    wide = noise.copy()
    wide[rows, rows % inputs] = random.uniform(-_REACH, _REACH, len(rows))
    ratios = math.sqrt(math.tau) / (2 * _REACH) * np.exp(wide**2 / 2).mean(1)
    wide, weights = wide.astype(real), (2 / number / (1 + ratios)).astype(real)
    if basis.rows is None:
        return wide, weights
    states, shares = held_constant((basis.rows.states, xp.nan_to_num(basis.rows.weights)))
    marks = (np.arange(number) + 0.5) / number * shares.sum()
    points = states[xp.minimum(xp.searchsorted(xp.cumsum(shares), marks), len(shares) - 1)]
    if basis.kind != "evidence":
        steps = _STEP * (np.arange(number) % 2)[:, None]
        points = np.sqrt(1 - steps**2).astype(real) * points + (steps * noise).astype(real)
    return xp.where(shares.sum() > 0, points, wide), weights


def _finer_scores(model: Model, points: Any) -> tuple[Any, float]:
    """Other scores, and the share of their difference that rounding makes on average."""
    traces = [own.widest for own in (model._transform, model._score) if own.traces]
    # A key gives other random numbers in float64.
    can_widen = (
        points.dtype.itemsize == 4 and devices.hardware().has_float64 and not is_random(model)
    )
    if can_widen and (outside_transforms() or all(trace.fits_in_float32 for trace in traces)):
        # A score may insist on float32 in any number of ways.
        with jax.enable_x64(), contextlib.suppress(Exception):
            return _scores(held_constant(widened(model)), points.astype(np.float64)), 1.0
    return _nudged(held_constant(model), points), 0.25


@piece(shared=False, light=True)
def _scores(model: Model, states: Any) -> Any:
    return model.evaluate(states, jnp.ones(len(states), bool))[0]


_nudged = piece(shared=False, light=True)(nudged_scores)
