"""Ask a question in float32, and again in float64 if rounding mattered beside its error."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models import rounding
from jaxrare.models.model import Model, PrecisionError, input_map, is_external
from jaxrare.models.rounding import Basis
from jaxrare.models.widening import widened
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.answer import charged
from jaxrare.results.estimate import Estimate, Label
from jaxrare.results.status import NanScoreError, Status
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.settings import outside_transforms

Question = Callable[[Any, Any], tuple[Estimate, Basis]]

# Rounding matters from this share of the standard error on, which is taken to be at most 5%.
_MATTERS, _ROUGHEST = 0.25, 0.05
# A smaller effect on a probability or an evidence is added to its error instead.
_SLIGHT = 1e-3
# An input is too coarse to try float32 when its floats are this share of its spread apart.
_COARSE_SPACING = 0.01
_COARSE = Status.COARSE_INPUT, Status.COARSE_SCORE, Status.COARSE_LIKELIHOOD


def precisely(
    ask: Question, model: Any, options: Mapping[str, Any], plan: Plan, dear: bool = False
) -> Estimate:
    """``ask(model, options)``, in a precision that is enough or with a status that says otherwise.

    Args:
        plan: The checked controls among the ``options``.
        dear: Calls are too few to spend on a first try in float32.
    """
    options = {**options, "checkpoint": plan.checkpoint}
    if not isinstance(model, Model):
        return ask(model, options)[0]
    single = jnp.result_type(float) == jnp.float32
    can_widen = single and outside_transforms() and plan.hardware.has_float64
    # An outside score costs its calls, whatever the precision.
    needed = dear or is_external(model) or input_map(model, exact=True).spacing() > _COARSE_SPACING
    saved = plan.saved("precision")
    if can_widen and (needed if saved is None else saved == "float64"):
        with contextlib.suppress(_Untraceable):
            return _in_float64(ask, model, options)
    failure: Exception | None = None
    try:
        estimate = _checked(ask, model, options)
        if not (can_widen and estimate.status in _COARSE):
            return estimate
        spent = int(estimate.evaluations)
    except (PrecisionError, NanScoreError) as error:
        if not (can_widen and _is_of_rounding(error, model)):
            raise
        failure, spent = error, 0
    if spent <= plan.max_evaluations // 2:
        with contextlib.suppress(_Untraceable):
            return charged(_in_float64(ask, model, options | plan.afresh(spent)), spent)
    if failure is not None:
        raise failure
    return estimate


class _Untraceable(Exception):
    """The score insists on float32."""


def _in_float64(ask: Question, model: Model, options: Mapping[str, Any]) -> Estimate:
    with jax.enable_x64():
        try:
            wide = widened(model, anew=True)
        except (TypeError, ValueError) as error:
            raise _Untraceable from error
        return _checked(ask, wide, options)


def _checked(ask: Question, model: Model, options: Any) -> Estimate:
    """The estimate, with what rounding does to it in its status."""
    most = min((options.get("max_evaluations") or 2**62) // 16, 2**22 // model.dimension)
    number = 1 << int(np.clip(most, 4, rounding.MOST_POINTS)).bit_length() - 1
    estimate, basis = ask(model, options)
    outcome, real = estimate._outcome, jnp.result_type(float)
    spacing = input_map(model, exact=True).spacing()
    if is_external(model):
        effect, error = spacing, _COARSE_SPACING / _MATTERS
    else:
        effect, error = rounding.effect(model, basis, number), basis.error
    xp: Any = jnp if is_traced((outcome, effect, error)) else np
    error = jax.lax.stop_gradient(error) if is_traced(error) else error
    if basis.kind != "mean":
        error = xp.fmin(xp.where(error > 0, error, _ROUGHEST), _ROUGHEST)
    matters: Any = effect > _MATTERS * error
    if basis.kind in ("tail", "evidence"):
        slight = matters & (effect < min(_SLIGHT, (options.get("relative_error") or 1) / 4))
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


def _is_of_rounding(error: Exception, model: Model) -> bool:
    """Whether float64 has a number where float32 had none."""
    state = getattr(error, "_state", None)
    if state is None or is_external(model):
        return isinstance(error, PrecisionError)
    with jax.enable_x64(), contextlib.suppress(Exception):
        scores, broken = widened(model).evaluate(jnp.asarray(state, float)[None], jnp.ones(1, bool))
        return not (np.isnan(scores).any() or np.any(broken))
    return False
