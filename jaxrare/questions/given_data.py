"""The probability of an event given data: the evidence within it, over the whole evidence."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.integrals.plan import Question
from jaxrare.models.model import Model
from jaxrare.models.probe import signed_scores, variables_of
from jaxrare.models.thresholds import Event
from jaxrare.models.widening import widened
from jaxrare.primitives.counter import LARGEST
from jaxrare.primitives.pytrees import is_traced
from jaxrare.questions.evidence import evidence_estimate
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import NanScoreError, Status
from jaxrare.runtime.checkpoint import OF_DATA
from jaxrare.runtime.controls import as_key
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options

# Outside the event the likelihood is this many nats below the evidence or more, which is nothing.
# It rises there as a steep power of the way still to go, so that the walks climb to the event.
_DEPTH, _POWER = 2000.0, 100.0


def probability(
    key: Any, model: Any, given: Any, words: dict[str, Any], method: Any, options: Options
) -> Estimate:
    """``given`` is a model of the same inputs whose score is the log-likelihood, or that score."""
    data, limits = _likelihood_model(model, given), splitting.limits_of(options)
    event, question = Event.of(None, **words), Question("evidence", method)
    keys, checkpoint = jax.random.split(as_key(key)), limits.checkpoint
    if limits.relative_error is not None:
        limits = replace(limits, relative_error=limits.relative_error / math.sqrt(2))
    third = max(limits.max_evaluations // 3, 1) if limits.max_evaluations < LARGEST else 0
    first = replace(limits, checkpoint=checkpoint and checkpoint.section(OF_DATA))
    first = replace(first, max_evaluations=third or LARGEST)
    whole = evidence_estimate(keys[0], data, question, first, options)
    xp: Any = jnp if is_traced(whole._outcome) else np
    floor, limits = xp.nan_to_num(whole.log_value, neginf=0) - _DEPTH, limits.after(third)
    if checkpoint is not None:
        # A resumed run has a finer evidence, but must go on with the floor that it began with.
        if (saved := limits.saved("floor")) is None and whole.status >= Status.EVALUATION_LIMIT:
            limits = replace(limits, checkpoint=None)
        floor = float(floor if saved is None else saved)
    limit = event.limit if is_traced(event.limit) else float(event.limit)
    restricted = Model(_Within(model, data, event.name), model.dimension, params=(floor, limit))
    try:
        part = evidence_estimate(
            keys[1], restricted, question, limits, options, None, {"floor": floor}
        )
    except NanScoreError as error:
        state = jnp.asarray(error.input, float)
        blameless = not np.isnan(_signed(model, 1.0, state))
        (data if blameless else model).raise_failure(state)
    return _ratio(part, whole, model, floor)


class _Within:
    """The log-likelihood within the event, as a score of the standard normals."""

    def __init__(self, model: Model, data: Model, word: str) -> None:
        self._models, self._word, self._real = (model, data), word, jnp.result_type(float)

    def __call__(self, normals: Array, params: tuple[Array, Array]) -> Array:
        same = jnp.result_type(float) == self._real
        model, data = self._models if same else map(widened, self._models)
        floor, event = params[0], Event.of(None, **{self._word: params[1]})
        score, inside = _signed(model, event.sign, normals), _signed(data, 1.0, normals)
        tiny = jnp.finfo(jnp.float32).tiny
        gap = jnp.clip(event.floor - score, tiny, 1 / tiny)
        outside = floor - _POWER * (jnp.log(gap) - math.log(tiny))
        return jnp.where(score >= event.floor, jnp.maximum(inside, floor), outside)


def _signed(model: Model, sign: Any, normals: Array) -> Array:
    return signed_scores(model, sign, normals[None], jnp.ones(1, bool))[0]


def _likelihood_model(model: Any, given: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"given= needs a jaxrare.Model to ask about; got {model!r}.")
    if not isinstance(given, Model):
        if not callable(given):
            raise TypeError(f"given must be a Model or a log-likelihood; got {given!r}.")
        return model.with_score(given)
    same = given.dimension == model.dimension
    if same and not is_traced((model, given, jnp.zeros(()))):
        states = (
            np.random.default_rng(0)
            .normal(size=(4, model.dimension))
            .astype(jnp.result_type(float))
        )
        ours, theirs = (jax.tree.leaves(variables_of(one, states)) for one in (model, given))
        same = len(ours) == len(theirs) and all(
            a.shape == b.shape and np.allclose(a, b, 1e-4, 0, equal_nan=True)
            for a, b in zip(ours, theirs, strict=False)
        )
    if not same:
        raise ValueError(
            "given must have the same inputs as the model. Make one from the other with with_score."
        )
    return given


def _ratio(part: Estimate, whole: Estimate, model: Model, floor: Any) -> Estimate:
    above, below = part._outcome, whole._outcome
    xp: Any = jnp if is_traced((above, below)) else np
    reached = part.log_value > floor + _DEPTH / 2
    status = xp.maximum(
        xp.maximum(above.status, below.status), xp.where(reached, 0, Status.NOT_REACHED)
    )
    with np.errstate(all="ignore"):
        log_value = xp.where(reached, xp.minimum(part.log_value - whole.log_value, 0), 0)
        error = xp.where(reached, xp.hypot(part.relative_error, whole.relative_error), 0)
    outcome = replace(
        above,
        mantissa=1.0 * reached,
        error=error,
        log_scale=log_value,
        status=status,
        evaluations=above.evaluations.plus(below.evaluations),
        degrees=xp.minimum(above.degrees, below.degrees),
        log_bound=xp.where(status >= Status.EXTINCT, 0.0, xp.nan),
    )
    details = {
        name: part.details[name]
        for name in ("method", "by_importance", "precision")
        if name in part.details
    }
    estimate = Estimate(
        "probability", outcome, 0.0, details=details | {"log_evidence": whole.log_value}
    )
    if xp is jnp or not reached or part.samples is None:
        return estimate
    states = part.resample(0, 2048).astype(jnp.result_type(float))
    return replace(
        estimate, samples=variables_of(model, states), weights=np.full(len(states), 1 / len(states))
    )
