"""A probability or a quantile from a surrogate: the walks explore it, and true calls correct it."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.importance.task import Task
from jaxrare.models.model import Model, input_map, is_external
from jaxrare.models.probe import variables_of
from jaxrare.models.rounding import has_float64
from jaxrare.primitives.counter import LARGEST, Counter
from jaxrare.results.answer import charged
from jaxrare.results.estimate import Estimate, Label
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Plan, as_key
from jaxrare.runtime.run import PilotStopped
from jaxrare.runtime.settings import outside_transforms
from jaxrare.surrogates.calls import Calls
from jaxrare.surrogates.correction import Corrected, Correction
from jaxrare.surrogates.learning import Explored, Learner
from jaxrare.surrogates.scouts import any_apart
from jaxrare.tails.quantile_goal import CENTRE, LOG_OFFSETS
from jaxrare.tails.thresholds import Event
from jaxrare.walks.splitting import Options, sets_the_moves

# A score in JAX is cheap and has gradients, so design points serve it from a smaller budget on.
_LEAST_BUDGET, _MOST_IN_JAX, _MOST_OUTSIDE, _MOST_INPUTS = 32, 1000, 20_000, 50
# With so many calls left, design points or walks can take over from a poor surrogate. With 1000,
# too few scouts meet a stepped or yes/no score's event, and most runs give 0.
_ENOUGH_WITHOUT = 2048
_EXPLORING = Options(walks=2048, patience=2**14, max_depth=150.0, progress=False)
# The surrogate's own probability takes this many times the calls of its walks. With the usual
# number, the error of those draws would be several times that of a good fit.
_FINE_TOTAL = 12.0
_BOUNDARY_POINTS = 512


class Unsuited(Exception):
    """The score does not suit a surrogate, which has cost ``spent`` calls and seen ``upsets``."""

    def __init__(self, spent: int, upsets: list[np.ndarray]) -> None:
        self.spent, self.upsets = spent, upsets


def is_chosen(method: Any, model: Any, plan: Plan, options: Options, levels: Any = None) -> bool:
    """Whether a call means the surrogate. If it insists on one, say what rules that out."""
    obstacles = {
        "a Model": not isinstance(model, Model),
        f"max_evaluations of at least {_LEAST_BUDGET}": not _LEAST_BUDGET
        <= plan.max_evaluations
        < LARGEST,
        "a call outside jit, vmap and grad": not outside_transforms(),
        "one replica on one device": plan.replicas > 1 or plan.mesh is not None,
        "a device with float64": not has_float64(),
        "a call without levels=": levels is not None,
    }
    lacking = [name for name, lacks in obstacles.items() if lacks]
    if method == "surrogate" and lacking:
        raise ValueError(f"method='surrogate' needs {lacking[0]}.")
    if method in (None, "auto") and plan.saved("question") is not None:
        return plan.saved("method") == "surrogate"
    if lacking or method not in (None, "auto"):
        return method == "surrogate"
    if options.get("walks") is not None or sets_the_moves(options) or input_map(model).has_steps:
        return False
    most = _MOST_OUTSIDE if is_external(model) else _MOST_IN_JAX
    return plan.max_evaluations < most and model.dimension <= _MOST_INPUTS


def or_else(
    surrogate: Callable[[], Any], other: Callable[[Options], Any], plan: Plan, options: Options
) -> Any:
    """The surrogate's estimate and basis, or the other method's from the calls that it has left."""
    try:
        return surrogate()
    except Unsuited as unsuited:
        spent, upsets = unsuited.spent, unsuited.upsets
    estimate, basis = other(options | plan.afresh(spent))
    # The other method must account for the failures that the surrogate could not.
    if (
        upsets
        and estimate.ok
        and any_apart(upsets, *map(np.asarray, (basis.states, basis.weights)))
    ):
        doubted = replace(estimate._outcome, status=np.int32(Status.SEARCH_INCOMPLETE))
        estimate = replace(estimate, _outcome=doubted)
    return charged(estimate, spent), basis


def probability(
    key: Any, model: Model, event: Event, plan: Plan, insists: bool, tail_estimate: Any
) -> Estimate:
    """``tail_estimate`` is the question that is put to the surrogate."""
    question = {"question": "probability"} | event.named()
    sign, level = float(event.sign), float(event.floor)
    learner, found = _learn(key, model, sign, level, question, plan, insists, tail_estimate)
    if found is None:
        return _unanswered("probability", learner)
    own = found.surrogate.estimate
    value = own._outcome.mantissa * found.factor
    outcome = _outcome(learner, found, value, value * min(found.error, 1e3), own._outcome.log_scale)
    curve, details = own.curve, dict(own.details)
    if curve is not None:
        shift, error = math.log(found.factor), min(found.error, 1e3)
        curve = replace(
            curve,
            levels=sign * _unwarped(learner, curve.levels),
            log_beyond=np.minimum(curve.log_beyond + shift, 0),
            log_at_or_beyond=np.minimum(curve.log_at_or_beyond + shift, 0),
            # No true call has checked the levels short of the threshold.
            relative_error=np.where(curve.levels < 0, np.inf, error),
        )
        details["levels"] = sign * _unwarped(learner, details["levels"])
    estimate = replace(own, _outcome=outcome, curve=curve)
    details["reliability_index"] = -special.ndtri_exp(min(estimate.log_value, 0))
    return replace(estimate, details=details | _details(learner, found))


def quantile(
    key: Any, model: Model, tail: float, sign: float, plan: Plan, insists: bool, questions: Any
) -> Estimate:
    """``questions`` are the probability and the quantile that are put to the surrogate."""
    grids = []

    def level(learner: Learner) -> float:
        options = _EXPLORING | Options(ties="auto")
        found = questions[1](as_key(key), tail, False, None, learner.model(0.0, 0.0), options)[0]
        grids.append(np.asarray(learner.process.unwarped(found.details["quantiles"]), float))
        return float(grids[-1][CENTRE])

    question = {"question": "quantile", "tail": tail, "sign": sign}
    learner, found = _learn(key, model, sign, level, question, plan, insists, questions[0])
    if found is None:
        return _unanswered("quantile", learner)
    # The tail at the last level is now known. Around it, the surrogate gives the slope.
    excess = found.surrogate.estimate.log_value + math.log(found.factor) - math.log(tail)
    known = np.isfinite(grids[-1]) & (abs(LOG_OFFSETS) < 1e3)
    offsets, levels = -LOG_OFFSETS[known], grids[-1][known]
    if len(levels) < 2 or not np.isfinite(excess):
        return _unanswered("quantile", learner)
    slope = np.subtract(*np.interp([0.0, -1.0], offsets, levels))
    wanted = (excess - LOG_OFFSETS).clip(-1e3, 1e3)
    grid = np.interp(wanted, offsets, levels) + slope * (wanted - wanted.clip(*offsets[[0, -1]]))
    error = min(math.hypot(found.error, 0.1 * excess), 1e3)
    outcome = _outcome(learner, found, sign * grid[CENTRE], slope * error, 0.0)
    details = {"log_offsets": LOG_OFFSETS, "quantiles": sign * grid, "log_tail_error": error}
    return Estimate("quantile", outcome, details=details | _details(learner, found))


def _learn(
    key: Any,
    model: Model,
    sign: float,
    level: Any,
    question: dict[str, Any],
    plan: Plan,
    insists: bool,
    tail_estimate: Any,
) -> tuple[Learner, Corrected | None]:
    key = as_key(key)
    seed = np.asarray(jax.random.key_data(key)).tolist()

    def identity() -> dict[str, Any]:
        # A fingerprint of the score would cost calls that the budget does not have.
        return question | {"method": "surrogate"} | model.fingerprint(scored=False)

    def explore(surrogate: Model, replicas: int, fine: bool) -> Explored:
        own, event = int(learner.random.integers(2**62)), Event.of(surrogate, at_least=0.0)
        options = _EXPLORING | Options(replicas=replicas or 1)
        method = None if replicas else "splitting"
        # With one replica's worth of walks, any number of replicas share their programs.
        effort = {"checked_walks": options["walks"], "total": _FINE_TOTAL if fine else Task.total}
        estimate, (states, weights) = tail_estimate(
            own, surrogate, event, options, None, method, model, **effort
        )
        return Explored(estimate, states, np.nan_to_num(weights) * (estimate.value > 0))

    def check(promising: bool) -> None:
        if not (promising or insists or calls.budget - calls.made < _ENOUGH_WITHOUT):
            raise Unsuited(calls.made, learner.upsets)

    calls = Calls(model, sign, plan, key, identity)
    learner = Learner(calls, seed, explore, level)
    with contextlib.closing(calls), contextlib.suppress(PilotStopped):
        # A checkpoint may be taken up with a budget that needs no surrogate.
        check(calls.budget < _MOST_OUTSIDE)
        calls.recall((seed, question), learner.first_batch)
        learner.begin()
        check(not learner.has_ties)
        with jax.enable_x64():
            learner.learn()
            correction = Correction(learner)
            check(correction.is_promising)
            return learner, correction.finish()
    return learner, None


def _outcome(learner: Learner, found: Corrected, value: Any, error: Any, log_scale: Any) -> Outcome:
    wanted, status = learner.calls.plan.relative_error, found.status
    if wanted is not None and not error <= wanted * abs(value):
        status = Status.EVALUATION_LIMIT
    # With no failure in sight, nothing bounds the probability.
    bound = np.nan if math.isfinite(found.error) else 0.0
    value, error, log_scale = np.array([value, error, log_scale], float)
    made = Counter.of(learner.calls.made)
    return Outcome(value, error, log_scale, np.int32(status), made, log_bound=bound)


def _unanswered(question: str, learner: Learner) -> Estimate:
    late = time.monotonic() > learner.calls.plan.deadline
    status = np.int32(Status.TIME_LIMIT if late else Status.SEARCH_INCOMPLETE)
    details = {"method": Label("surrogate"), "by_importance": False}
    outcome = Outcome(0.0, 0.0, 0.0, status, Counter.of(learner.calls.made), log_bound=0.0)
    if question == "probability":
        return Estimate(question, outcome, 0.0, details=details)
    unknown = {"quantiles": np.where(LOG_OFFSETS > 0, -np.inf, np.inf), "log_tail_error": 1.0}
    outcome = replace(outcome, mantissa=np.nan, error=np.inf)
    return Estimate(question, outcome, details=details | unknown | {"log_offsets": LOG_OFFSETS})


def _unwarped(learner: Learner, margins: np.ndarray) -> np.ndarray:
    with jax.enable_x64():
        process = learner.process
        return np.asarray(process.unwarped(margins + process.warped(learner.level)))


def _details(learner: Learner, found: Corrected) -> dict[str, Any]:
    calls, own = learner.calls, found.surrogate
    boundary = own.states[own.weights > 0]
    if len(boundary):
        with jax.enable_x64():
            boundary = boundary[np.argsort(abs(learner.predict(boundary)[0]))[:_BOUNDARY_POINTS]]
    real = jnp.result_type(float)
    return {
        "method": Label("surrogate"),
        "by_importance": False,
        "calls": variables_of(calls.model, calls.points.astype(real)),
        "call_scores": calls.sign * calls.scores,
        "call_in_event": calls.scores >= learner.level,
        "batches": calls.batches,
        "boundary": variables_of(calls.model, boundary.astype(real)),
    }
