"""What surrounds a question about an outside score: its callers, and the report of their calls."""

import copy
import functools
import inspect
import math
import numbers
import operator
import time
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models.caller import GAVE_NAN, Caller
from jaxrare.models.external import External, Handle
from jaxrare.models.model import Model, is_external
from jaxrare.models.probe import scores_of
from jaxrare.models.recheck import Focus
from jaxrare.models.widening import widened
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.answer import deliver, warn
from jaxrare.results.estimate import Estimate
from jaxrare.runtime import driver, outside
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.settings import outside_transforms

P = ParamSpec("P")
T = TypeVar("T")

_THRESHOLDS = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}
# A transform may return before its programs have run, so a model's last caller outlives the call.
_LATEST = weakref.WeakKeyDictionary[Caller, Caller]()


def with_callers(unanswered: Callable[[], Estimate]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a public question about a ``model``, which may also take one as ``given``.

    Args:
        unanswered: Gives the answer if the time is up before the first draws have their scores.
    """

    def decorate(question: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(question)

        @functools.wraps(question)
        def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
            call = signature.bind(*arguments, **options)
            named = call.arguments
            if isinstance(named.get("given"), External) and isinstance(named["model"], Model):
                named["given"] = named["model"].with_score(named["given"])
            roles = [role for role in ("model", "given") if _calls_out(named.get(role))]
            if not roles:
                return question(*arguments, **options)
            focus = _focus(question.__name__, options)
            named |= {
                role: _with_caller(named[role], focus if role == "model" else Focus(), options)
                for role in roles
            }
            callers = {role: named[role]._outside.caller for role in roles}
            try:
                with outside.calling(callers):
                    try:
                        answer = question(*call.args, **call.kwargs)
                    except outside.OutOfTime:
                        answer = deliver(unanswered())  # type: ignore[assignment]
                return _reported(answer, [named[role] for role in roles], options)
            finally:
                for caller in callers.values() if outside_transforms() else ():
                    # JAX's caches may hold a caller, which then holds nothing.
                    vars(caller).update(vars(Caller(None)))

        return wrapped

    return decorate


def _calls_out(model: Any) -> bool:
    return is_external(model) and model._outside.caller is not None


def _focus(question: str, options: Any) -> Focus:
    """The question checks its options later, so a bad one is only passed over here."""
    for word, in_event in _THRESHOLDS.items():
        if (level := options.get(word)) is not None:
            return Focus(float(level) if _is_number(level) else None, in_event)
    in_event = operator.le if options.get("lower") else operator.ge
    return Focus(None, in_event, on_bulk=question == "mean" and options.get("tail") is None)


def _with_caller(model: Any, focus: Focus, options: Any) -> Model:
    seconds = options.get("max_seconds")
    deadline = time.time() + float(seconds) if _is_number(seconds) else math.inf
    own, real, first = copy.copy(model), jnp.result_type(float), model._outside.caller
    is_kept = options.get("checkpoint") is not None
    handle = Handle.of(first.settings, focus=focus, deadline=deadline, is_kept=is_kept)
    own._outside = handle
    assert handle.caller is not None

    def poke(sender: Any = None) -> None:
        sender = sender or (own if jnp.result_type(float) == real else widened(own))
        states = np.zeros((1, own.dimension), jnp.result_type(float))
        with driver.watched(Limits()):
            jax.block_until_ready(
                scores_of(sender, states.dtype.type(1), states, np.zeros(1, bool))
            )
            outside.is_cut()

    handle.caller.poke = poke
    if is_traced(jnp.zeros(())):
        own._outside = handle.held_by_program()
    elif not outside_transforms():
        _LATEST[first] = handle.caller
    return own


def _is_number(value: Any) -> bool:
    is_scalar = isinstance(value, np.ndarray | jax.Array) and not (is_traced(value) or value.ndim)
    return isinstance(value, numbers.Real) or is_scalar


def _reported(answer: Any, models: list[Any], options: dict[str, Any]) -> Any:
    """The answer with every call counted, and warnings of those that gave no score."""
    callers = [model._outside.caller for model in models]
    for model, caller in zip(models, callers, strict=True):
        if caller.log is not None and (line := caller.log.torn):
            caller.log.torn = None
            warn(f"Line {line} of the log {caller.log.path} seems cut off, and was not used.")
        if caller.first_failure and (model.nan == "raise" or caller.first_failure[1] != GAVE_NAN):
            sample, what = caller.first_failure
            meaning = f"They count as {model.nan}."
            if model.nan == "raise":
                meaning = (
                    "The answer leaves them out, so it is too low if the event holds there. Fix "
                    "the score, or have it return NaN and pass nan='safe' or 'failed' to the Model."
                )
            warn(f"{caller.failures} calls gave no score. One {what} at {sample!r}. {meaning}")
    if not isinstance(answer, Estimate) or is_traced(answer._outcome.evaluations):
        return answer
    # Stored calls count too, so only those that were made anew can be held to the budget.
    counted = answer.evaluations + sum(caller.repeats for caller in callers)
    counted = min(counted, options.get("max_evaluations") or counted)
    counted = int(max(counted, sum(caller.made for caller in callers)))
    failures = sum(caller.failures for caller in callers)
    return replace(
        answer,
        _outcome=replace(answer._outcome, evaluations=Counter.of(counted))
        if counted != answer.evaluations
        else answer._outcome,
        details=answer.details | ({"failed_calls": failures} if failures else {}),
    )
