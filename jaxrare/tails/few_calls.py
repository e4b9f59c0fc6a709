"""A probability or a quantile from a surrogate: the walks explore it, and true calls correct it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrare.models.model import Model, input_map, is_external
from jaxrare.models.rounding import Basis
from jaxrare.primitives.counter import LARGEST
from jaxrare.results.answer import charged
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Plan, as_key
from jaxrare.runtime.run import PilotStopped
from jaxrare.runtime.settings import outside_transforms
from jaxrare.surrogates.calls import LEAST_BUDGET, Calls, Strayed
from jaxrare.surrogates.correction import Corrected, Correction
from jaxrare.surrogates.learning import Learner
from jaxrare.surrogates.scouts import any_apart
from jaxrare.tails import surrogate_estimates
from jaxrare.tails.explorer import Explorer
from jaxrare.tails.thresholds import Event
from jaxrare.walks.splitting import Options, sets_the_moves

# A score in JAX is cheap and has gradients, so design points serve it from a smaller budget on.
_MOST_IN_JAX, _MOST_OUTSIDE, _MOST_INPUTS = 1000, 20_000, 50
# With so many calls left, design points or walks can take over from a poor surrogate. With 1000,
# too few scouts meet a stepped or yes/no score's event, and most runs give 0.
_ENOUGH_WITHOUT = 2048
# The largest relative error of a tail at which a surrogate is still of use.
_FAIR = 1.0


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A surrogate's estimate, and the scouts that failed against its odds.

    Attributes:
        is_final: If not, the score does not suit a surrogate, and other methods have calls enough.
        sign: The way in which a mode that it lacks would move the answer.
    """

    estimate: Estimate
    basis: Basis
    upsets: list[np.ndarray]
    is_final: bool
    sign: float = 1.0


def is_chosen(method: Any, model: Any, plan: Plan, options: Options, levels: Any = None) -> bool:
    """Whether a call means the surrogate. If it insists on one, say what rules that out."""
    is_limited = LEAST_BUDGET <= plan.max_evaluations < LARGEST
    obstacles = {
        "a Model": not isinstance(model, Model),
        f"max_evaluations of at least {LEAST_BUDGET}": not is_limited,
        "a call outside jit, vmap and grad": not outside_transforms(),
        "one replica on one device": plan.replicas > 1 or plan.mesh is not None,
        "a call without levels=": levels is not None,
    }
    lacking = [name for name, lacks in obstacles.items() if lacks]
    if method == "surrogate" and lacking:
        raise ValueError(f"method='surrogate' needs {lacking[0]}.")
    if method in (None, "auto") and plan.saved("question") is not None:
        resumes = plan.saved("method") == "surrogate"
        if resumes and plan.max_evaluations < LEAST_BUDGET:
            raise ValueError(
                f"The checkpoint is of a surrogate, which needs max_evaluations of at least "
                f"{LEAST_BUDGET}; got {plan.max_evaluations}."
            )
        return resumes
    if lacking or method not in (None, "auto"):
        return method == "surrogate"
    if options.get("walks") is not None or sets_the_moves(options) or input_map(model).has_steps:
        return False
    most = _MOST_OUTSIDE if is_external(model) else _MOST_IN_JAX
    return plan.max_evaluations < most and model.dimension <= _MOST_INPUTS


def or_else(
    attempt: Attempt, other: Callable[[Options], Any], plan: Plan, options: Options
) -> tuple[Estimate, Basis]:
    """The surrogate's estimate and basis, or the other method's from the calls that it has left."""
    first = attempt.estimate
    if attempt.is_final:
        return first, attempt.basis
    estimate, basis = other(options | plan.afresh(first.evaluations))
    # Draws that miss a part come out too low. So where both warn, a fair surrogate stands unless
    # they have found more. Behind a jump in 20 inputs they find nothing, and on a truss too little.
    if not estimate.ok and attempt.basis.error < _FAIR:
        nearest = min(attempt.sign * end for end in estimate.interval())
        if not nearest > attempt.sign * first.value:
            return charged(first, estimate.evaluations), attempt.basis
    # The other method must account for the failures that the surrogate could not.
    if estimate.ok and any_apart(attempt.upsets, basis.states, basis.weights):
        doubted = replace(estimate._outcome, status=np.int32(Status.SEARCH_INCOMPLETE))
        estimate = replace(estimate, _outcome=doubted)
    return charged(estimate, first.evaluations), basis


def probability(key: Any, model: Model, event: Event, plan: Plan, insists: bool) -> Attempt:
    """If the user ``insists`` on a surrogate, its answer is final."""
    question = {"question": "probability"} | event.named()
    sign, level = float(event.sign), float(event.floor)
    learner, found, is_final = _learn(key, model, sign, level, question, plan, insists)
    estimate = surrogate_estimates.probability(learner, found, event)
    basis = Basis("tail", estimate.relative_error, level=question[event.name])
    return Attempt(estimate, basis, learner.upsets, is_final)


def quantile(
    key: Any, model: Model, tail: float, sign: float, plan: Plan, insists: bool
) -> Attempt:
    """The same for a quantile."""
    question = {"question": "quantile", "tail": tail, "sign": sign}
    learner, found, is_final = _learn(key, model, sign, math.nan, question, plan, insists)
    estimate = surrogate_estimates.quantile(learner, found, tail)
    basis = Basis("quantile", estimate.details["log_tail_error"], level=estimate.value)
    return Attempt(estimate, basis, learner.upsets, is_final, sign)


def _learn(
    key: Any,
    model: Model,
    sign: float,
    level: float,
    question: dict[str, Any],
    plan: Plan,
    insists: bool,
) -> tuple[Learner, Corrected | None, bool]:
    """The learner, what it found, and whether that is to be the answer."""
    key = as_key(key)
    seed = np.asarray(jax.random.key_data(key)).tolist()

    def identity() -> dict[str, Any]:
        return question | {"method": "surrogate"} | model.fingerprint()

    calls, explorer = Calls(model, sign, plan, key, identity), Explorer(model.dimension)
    with contextlib.closing(calls):
        # Each restart gives up one earlier attempt, of which there are finitely many.
        while True:
            learner = Learner(calls, seed, explorer, level, question.get("tail"))
            try:
                return learner, *_attempt(learner, (seed, question), insists)
            except Strayed:
                calls.restart()
            except PilotStopped:
                return learner, None, True


def _attempt(learner: Learner, question: Any, insists: bool) -> tuple[Corrected | None, bool]:
    calls = learner.calls

    def can_leave() -> bool:
        return not insists and calls.budget - calls.made >= _ENOUGH_WITHOUT

    # A checkpoint may be taken up with a budget that needs no surrogate.
    if calls.budget >= _MOST_OUTSIDE and can_leave():
        return None, False
    calls.recall(question, learner.first_batch)
    calls.make(learner.first_batch(), far=True)
    if calls.has_steps and can_leave():
        return None, False
    learner.learn()
    if (correction := Correction.of(learner)) is None:
        return None, not can_leave()
    if can_leave() and not correction.is_promising:
        return correction.skip(), False
    return correction.finish(), True
