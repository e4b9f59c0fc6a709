"""The probability of an event given data: the evidence within it, over the whole evidence."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.integrals.plan import MANY_INPUTS, Plan, Question
from jaxrare.models.model import Model
from jaxrare.models.probe import scores_from, scores_of, signed_scores, variables_of
from jaxrare.models.thresholds import Event
from jaxrare.models.widening import widened
from jaxrare.primitives.counter import LARGEST
from jaxrare.primitives.pytrees import is_traced
from jaxrare.questions.evidence import ROUGHEST, evidence_estimate, reduction_of, remedy
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import NanScoreError, Status
from jaxrare.runtime.checkpoint import OF_DATA
from jaxrare.runtime.controls import as_key
from jaxrare.walks import splitting
from jaxrare.walks.cooling import LENGTH
from jaxrare.walks.splitting import Options

# Outside the event the likelihood is this many nats below the evidence or more, which is nothing.
# It rises there as a steep power of the way still to go, so that the walks climb to the event.
_DEPTH, _POWER = 2000.0, 100.0
# The width of a sloping edge is judged on so many samples, as if it were at most so far out.
_SAMPLES, _FAR = 1024, 8.0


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
    reduction = reduction_of(data, question, first, options)
    whole = evidence_estimate(keys[0], data, question, first, options)
    limits, limit = limits.after(third), event.limit
    if reduction and model.params is None and model._transform == data._transform:
        model, data = reduction.asking(model), reduction.weight
    xp: Any = jnp if is_traced(whole._outcome) else np
    name, value = "floor", xp.nan_to_num(whole.log_value, neginf=0) - _DEPTH
    restricted = _Within(model, data, event.name)
    if xp is np and whole.samples is not None and model.dimension > MANY_INPUTS:
        near = _Near(model, data, event.name)
        trial = Model(near, model.dimension, params=(1.0, float(limit)))
        if Plan.of(question, trial, limits, options, checkpoint and checkpoint.plan).cools:
            name, value, restricted = "width", _width(model, event, whole), near
    if checkpoint is not None:
        # A resumed run has a finer evidence, but must go on with the value that it began with.
        if (saved := limits.saved(name)) is None and whole.status >= Status.EVALUATION_LIMIT:
            limits = replace(limits, checkpoint=None)
        value = float(value if saved is None else saved)
    params = value, limit if is_traced(limit) else float(limit)
    asked = (
        Model(restricted, model.dimension, params=params),
        replace(question, by_levels=name == "floor"),
    )
    try:
        part = evidence_estimate(keys[1], *asked, limits, options, None, {name: value})
    except NanScoreError as error:
        state = jnp.asarray(error.input, float)
        blameless = not np.isnan(_signed(model, 1.0, state))
        (data if blameless else model).raise_failure(
            state[: data.dimension] if blameless else state
        )
    reached = part.log_value > value + _DEPTH / 2
    if name == "width":
        part, reached = _inside(part, model, event)
    estimate = _ratio(part, reached, whole, model)
    return deliver(estimate, remedy(estimate, options))


class _Within:
    """The log-likelihood within the event, as a score of the standard normals."""

    def __init__(self, model: Model, data: Model, word: str) -> None:
        self._models, self._word, self._real = (model, data), word, jnp.result_type(float)

    def __call__(self, normals: Array, params: tuple[Array, Array]) -> Array:
        same = jnp.result_type(float) == self._real
        model, data = self._models if same else map(widened, self._models)
        event = Event.of(None, **{self._word: params[1]})
        score = _signed(model, event.sign, normals)
        inside = _signed(data, 1.0, normals[: data.dimension])
        return self._joined(inside, score, event.floor, params[0])

    def _joined(self, inside: Array, score: Array, level: Array, floor: Array) -> Array:
        tiny = jnp.finfo(jnp.float32).tiny
        gap = jnp.clip(level - score, tiny, 1 / tiny)
        outside = floor - _POWER * (jnp.log(gap) - math.log(tiny))
        return jnp.where(score >= level, jnp.maximum(inside, floor), outside)


class _Near(_Within):
    """Hamiltonian moves need an edge that slopes: the likelihood falls off over a width."""

    def _joined(self, inside: Array, score: Array, level: Array, width: Array) -> Array:
        return inside - (jnp.maximum(level - score, 0) / width) ** 2 / 2


def _width(model: Model, event: Event, whole: Estimate) -> float:
    """About the length over which the tail falls at the level, if the score's posterior is normal.

    Any width gives the right answer. A narrow one costs leaps, and a wide one leaves few inside.
    """
    scores = np.asarray(event.sign * scores_from(model, whole.resample(0, _SAMPLES)), float)
    scores = scores[np.isfinite(scores)] if np.isfinite(scores).any() else np.zeros(1)
    distance = abs(float(event.floor) - scores.mean())
    spread = scores.std() or distance / _FAR or 1.0
    return spread / float(np.clip(distance / spread, _FAR / 2, _FAR))


def _inside(near: Estimate, model: Model, event: Event) -> tuple[Estimate, bool]:
    """The part of an evidence that lies in the event, and whether there is any."""
    if near.samples is None:
        return near, False
    states = near.details.get("draws", near.samples).astype(jnp.result_type(float))
    weights = near.details.get("draw_weights", near.weights)
    inside = np.asarray(scores_of(model, states.dtype.type(event.sign), states) >= event.floor)
    if not (share := weights @ inside):
        return near, False
    # The samples that come from chains are worth fewer independent ones.
    variance = LENGTH / 2 * np.sum((weights * (inside / share - 1)) ** 2)
    error = np.hypot(near.relative_error, np.sqrt(variance))
    status = max(near.status, Status.FEW_ANCESTORS if error > ROUGHEST else Status.OK)
    outcome = replace(near._outcome, mantissa=1.0, error=error, status=np.int32(status))
    outcome = replace(outcome, log_scale=near.log_value + math.log(share))
    details = near.details | {"draw_weights": weights * inside / share}
    return replace(near, _outcome=outcome, details=details), True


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


def _ratio(part: Estimate, reached: Any, whole: Estimate, model: Model) -> Estimate:
    above, below = part._outcome, whole._outcome
    xp: Any = jnp if is_traced((above, below)) else np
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
        for name in ("method", "by_importance", "precision", "walks")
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
