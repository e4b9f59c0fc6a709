"""Whether float32 is enough for a question, and how to ask it in float64."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models import rounding
from jaxrare.models.model import Model, PrecisionError, input_map, is_external, system_of
from jaxrare.models.rounding import Basis
from jaxrare.models.widening import widened
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import held_constant
from jaxrare.results.estimate import Estimate, Label
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.settings import outside_transforms

# Rounding matters from this share of the standard error on, which is taken to be at most 5%.
_MATTERS, _ROUGHEST = 0.25, 0.05
# A smaller effect on a probability or an evidence is added to its error instead.
_SLIGHT = 1e-3
# An input is too coarse to try float32 when its floats are this share of its spread apart.
_COARSE_SPACING = 0.01
# Rounding a limit by a share of its scale moves the log of a far tail about so many times as much.
_LOG_TAIL = 8
COARSE = Status.COARSE_INPUT, Status.COARSE_SCORE, Status.COARSE_LIKELIHOOD


def begins_wide(model: Any, limits: Limits, dear: bool, stored: str | None) -> bool:
    """Whether a first attempt is in float64 though the caller's precision is float32.

    Args:
        dear: Calls are too few to spend on a first try. So are those of any outside score.
        stored: The precision of the attempt in the checkpoint.
    """
    if not isinstance(model, Model):
        return False
    needed = dear or is_external(model) or input_map(model, exact=True).spacing() > _COARSE_SPACING
    return (needed if stored is None else stored == "float64") and can_widen(model, limits)


def can_widen(model: Model, limits: Limits) -> bool:
    """Whether a run in float32 could be made in float64. A score may insist on float32."""
    if jnp.result_type(float) == jnp.float32 and outside_transforms():
        with contextlib.suppress(TypeError, ValueError), held_in("float64", model):
            return limits.hardware.has_float64
    return False


@contextlib.contextmanager
def held_in(precision: str, model: Any) -> Iterator[Any]:
    """That precision, and the model in it."""
    if precision == jnp.result_type(float).name:
        yield model
    else:
        with jax.enable_x64():
            yield widened(model, anew=True)


def with_rounding(estimate: Estimate, basis: Basis, model: Any, limits: Limits) -> Estimate:
    """The estimate, with what rounding does to it in its status."""
    if not isinstance(model, Model):
        return estimate
    most = min(limits.max_evaluations // 16, 2**22 // model.dimension)
    number = 1 << int(np.clip(most, 4, rounding.MOST_POINTS)).bit_length() - 1
    outcome, real = estimate._outcome, jnp.result_type(float)
    spacing = input_map(model, exact=True).spacing()
    if is_external(model):
        effect, error = spacing, _COARSE_SPACING / _MATTERS
    else:
        effect, error = rounding.effect(model, basis, number), basis.error
        if (system := system_of(model)) is not None:
            # A state that rounding has hidden has no samples to show it.
            effect = effect + _LOG_TAIL * held_constant(system).spacing()
    xp: Any = jnp if is_traced((outcome, effect, error)) else np
    error = jax.lax.stop_gradient(error) if is_traced(error) else error
    if basis.kind != "mean":
        error = xp.fmin(xp.where(error > 0, error, _ROUGHEST), _ROUGHEST)
    matters: Any = effect > _MATTERS * error
    if basis.kind in ("tail", "evidence"):
        slight = matters & (effect < min(_SLIGHT, (limits.relative_error or 1) / 4))
        added = xp.hypot(outcome.error, slight * effect * outcome.mantissa)
        outcome, matters = replace(outcome, error=added), matters ^ slight
    status = Status.COARSE_LIKELIHOOD if basis.kind == "evidence" else Status.COARSE_SCORE
    status = Status.COARSE_INPUT if spacing > _COARSE_SPACING else status
    # Rounding can be why a run fell short. A limit or a NaN is the user's to know of.
    named = matters & (outcome.status < Status.EVALUATION_LIMIT)
    outcome = replace(outcome, status=xp.where(named, status, outcome.status).astype(np.int32))
    return replace(
        estimate, _outcome=outcome, details=estimate.details | {"precision": Label(real.name)}
    )


def is_of_rounding(error: Exception, model: Model) -> bool:
    """Whether float64 has a number where float32 had none."""
    state = getattr(error, "_state", None)
    if state is None or is_external(model):
        return isinstance(error, PrecisionError)
    with jax.enable_x64(), contextlib.suppress(Exception):
        scores, broken = widened(model).evaluate(jnp.asarray(state, float)[None], jnp.ones(1, bool))
        return not (np.isnan(scores).any() or np.any(broken))
    return False
