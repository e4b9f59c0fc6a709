"""A probability or a quantile from a surrogate: the walks explore it, and true calls correct it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrare.integrals.attempts import Attempt
from jaxrare.integrals.plan import ENOUGH_WITHOUT, LEAST_FOR_WALKS, Plan
from jaxrare.models.model import Model
from jaxrare.models.rounding import Basis
from jaxrare.models.thresholds import Event
from jaxrare.results.status import Status
from jaxrare.runtime.run import PilotStopped, Run
from jaxrare.surrogates import estimates
from jaxrare.surrogates.calls import Calls, Strayed
from jaxrare.surrogates.correction import Corrected, Correction
from jaxrare.surrogates.explorer import Explorer
from jaxrare.surrogates.learning import Learner
from jaxrare.surrogates.scouts import any_apart

L = TypeVar("L", bound=Learner)

# The largest relative error of a tail at which a surrogate is still of use.
_FAIR = 1.0


def probability(run: Run, plan: Plan, model: Model, event: Event, insists: bool) -> Attempt:
    """If the user ``insists`` on a surrogate, its answer is final."""
    question = {"question": "probability"} | event.named()
    begin = _beginning(model, float(event.floor), None)
    learnt = learn(run, plan, model, float(event.sign), question, insists, begin, _corrected)
    learner, found, is_final = learnt
    estimate = estimates.probability(learner, found, event)
    own = Attempt(estimate, Basis("tail", estimate.relative_error, level=question[event.name]))
    return own if is_final else reviewed(own, learner, 1.0)


def quantile(
    run: Run, plan: Plan, model: Model, tail: float, sign: float, insists: bool
) -> Attempt:
    """The same for a quantile."""
    question = {"question": "quantile", "tail": tail, "sign": sign}
    begin = _beginning(model, math.nan, tail)
    learner, found, is_final = learn(run, plan, model, sign, question, insists, begin, _corrected)
    return of_quantile(learner, found, tail, is_final)


def of_quantile(learner: Learner, found: Corrected | None, tail: float, is_final: bool) -> Attempt:
    """From what ``learn`` gives."""
    estimate = estimates.quantile(learner, found, tail)
    basis = Basis("quantile", estimate.details["log_tail_error"], level=estimate.value)
    own = Attempt(estimate, basis)
    return own if is_final else reviewed(own, learner, learner.calls.sign)


def reviewed(own: Attempt, learner: Learner, sign: float) -> Attempt:
    """An attempt that gives way to another method."""
    return replace(own, review=functools.partial(review, own, learner, sign))


def review(first: Attempt, learner: Learner, sign: float, other: Attempt) -> Attempt:
    """The better of a surrogate that gave way and the method that took over.

    Args:
        sign: The way in which a mode that the surrogate lacks would move the answer.
    """
    estimate, rows = other.estimate, other.basis.rows
    # Draws that miss a part come out too low. So where both warn, a fair surrogate stands unless
    # they have found more.
    if not estimate.ok and first.basis.error < _FAIR:
        nearest = min(sign * end for end in estimate.interval())
        if not nearest > sign * first.estimate.value:
            return first
    # The other method must account for the failures that the surrogate could not.
    if estimate.ok and any_apart(learner.upsets, rows.states, rows.weights):
        doubted = replace(estimate._outcome, status=np.int32(Status.SEARCH_INCOMPLETE))
        return replace(other, estimate=replace(estimate, _outcome=doubted))
    return other


def learn(
    run: Run,
    plan: Plan,
    model: Model,
    sign: float,
    question: dict[str, Any],
    insists: bool,
    begin: Callable[[Calls, Any], L],
    correct: Callable[[L, bool], tuple[Any, bool]],
) -> tuple[L, Any, bool]:
    """The learner, what it found if anything, and whether that is to be the answer.

    Args:
        begin: Makes a learner from the calls and a seed.
        correct: Gives the last two, from one that has learnt and whether it may give way.
    """
    seed = np.asarray(jax.random.key_data(run.key)).tolist()
    identity = question | {"method": "surrogate"}
    run.begin(lambda: identity | model.fingerprint(), model, dataclasses.asdict(plan))
    calls = Calls(model, sign, run.left)

    def can_leave() -> bool:
        return not insists and calls.budget - calls.made >= ENOUGH_WITHOUT

    def attempt(learner: L) -> tuple[Any, bool]:
        # A checkpoint may be taken up with a budget that needs no surrogate.
        if calls.budget >= LEAST_FOR_WALKS and can_leave():
            return None, False
        calls.recall((seed, question), learner.first_batch)
        calls.make(learner.first_batch(), far=True)
        if calls.has_steps and can_leave():
            return None, False
        learner.learn()
        return correct(learner, can_leave())

    with contextlib.closing(calls):
        # Each restart gives up one earlier attempt, of which there are finitely many.
        while True:
            learner = begin(calls, seed)
            try:
                return learner, *attempt(learner)
            except Strayed:
                calls.restart()
            except PilotStopped:
                return learner, None, True


def _beginning(model: Model, level: float, tail: float | None) -> Callable[[Calls, Any], Learner]:
    return functools.partial(Learner, explorer=Explorer(model.dimension), level=level, tail=tail)


def _corrected(learner: Learner, can_leave: bool) -> tuple[Corrected | None, bool]:
    if (correction := Correction.of(learner)) is None:
        return None, not can_leave
    if can_leave and not correction.is_promising:
        return correction.skip(), False
    return correction.finish(), True
