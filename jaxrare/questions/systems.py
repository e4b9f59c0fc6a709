"""A probability of several limit states: join them into one score, ask, and tell them apart."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.findings import states
from jaxrare.integrals.plan import ENOUGH_WITHOUT, Plan, Question
from jaxrare.models import precision
from jaxrare.models.caller import Caller
from jaxrare.models.model import Model, as_system, caller_of, is_external, lenient, system_of
from jaxrare.models.outputs import Form
from jaxrare.models.probe import outputs_from, outputs_of
from jaxrare.models.systems import KINDS, System
from jaxrare.models.thresholds import only_limit
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.primitives.tangents import held_constant
from jaxrare.proposals.mixture import MOST_COMPONENTS
from jaxrare.results.estimate import Estimate
from jaxrare.runtime import driver, outside
from jaxrare.runtime.checkpoint import Checkpoint
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.settings import leaving_transforms, outside_transforms
from jaxrare.walks import splitting
from jaxrare.walks.goals.tail import MOST_SAMPLES
from jaxrare.walks.splitting import Options

# The scales come from the origin and so many pairs of opposite draws.
_PAIRS = 8
# An outside score gives one in so many of its calls to the shares, and at most so many.
_FOR_SHARES, _MOST_FOR_SHARES = 32, 512
# These are in the units of the joined score, which no user has seen.
_OF_MARGINS = "levels", "level_samples"


def probability(
    ask: Callable[[Model, dict[str, float]], Estimate],
    model: Any,
    kind: Any,
    words: dict[str, Any],
    method: Any,
    options: Options,
) -> Estimate:
    """``ask`` gives the probability of a model with one score, for a threshold by its name."""
    if not (isinstance(kind, str) and kind in KINDS):
        raise ValueError(f"system must be 'series' or 'parallel'; got {kind!r}.")
    if not isinstance(model, Model):
        raise TypeError(f"system= needs a jaxrare.Model; got {model!r}.")
    (word, thresholds), limits = only_limit(words), splitting.limits_of(options)

    def unscaled(form: Form) -> System:
        return System.of(kind, form, word, thresholds, model.nan)

    held_back = 0
    if is_external(model):
        plan = Plan.of(Question("probability", method), model, limits, options)
        system, held_back = _outside(model, unscaled, plan, limits)
    else:
        system = unscaled(Form.of(model._score.results[0]))
        fixed = held_constant(as_system(model, system))
        with leaving_transforms(fixed, is_traced((model, system))):
            scaled = _scaled(fixed, _PAIRS)
        system = replace(scaled, limits=system.limits)
    joined = as_system(model, system)
    estimate = ask(joined, {"above" if system.strict else "at_least": 0.0})
    details = {name: own for name, own in estimate.details.items() if name not in _OF_MARGINS}
    estimate = replace(estimate, curve=None, details=details)
    if caller := caller_of(model):
        caller.repeats, caller.latest = caller.repeats - held_back, None
    if "state_shares" in details or estimate.samples is None or not np.size(estimate.weights):
        return estimate
    with precision.held_in(details.get("precision", jnp.result_type(float).name), joined) as own:
        details |= _by_state(own, estimate, limits, held_back)
    if caller and held_back and limits.checkpoint:
        # The run has written to the file since it was first read.
        caller.spare_latest()
        Checkpoint.open(options["checkpoint"], limits.mesh).write()
    return replace(estimate, details=details)


def _scaled(model: Model, pairs: int) -> System:
    """Fixed draws serve, since a scale decides nothing but the cost."""
    normals = np.random.default_rng(0).standard_normal((pairs, model.dimension))
    points = np.vstack([np.zeros(model.dimension), normals, -normals]).astype(
        jnp.result_type(float)
    )
    outputs = outputs_of(lenient(model), points, np.ones(len(points), bool))[0]
    return system_of(model).scaled(outputs if is_traced(outputs) else np.asarray(outputs))  # type: ignore[union-attr]


def _outside(
    model: Model, unscaled: Callable[[Form], System], plan: Plan, limits: Limits
) -> tuple[System, int]:
    """The system of an outside score, and the calls that are held back for its shares.

    A surrogate that cannot give way needs no calls for either. It begins at the origin too.
    """
    caller = caller_of(model)
    if caller is None or not outside_transforms():
        raise ValueError(
            "system= with an external score cannot be used under jit, vmap or grad, since only a "
            "call shows what the score returns. Ask outside them."
        )
    budget, file = limits.max_evaluations, limits.checkpoint
    caller.make_system = lambda form, outputs: unscaled(form).scaled(outputs[None])
    with precision.held_in(plan.precision, model) as own:
        caller.poke(own)
        if (system := caller.system) is None:
            raise outside.OutOfTime
        if plan.method == "surrogate" and budget < ENOUGH_WITHOUT:
            pairs = held_back = 0
        else:
            pairs = min(budget // ENOUGH_WITHOUT, _PAIRS)
            held_back = min(budget // _FOR_SHARES, _MOST_FOR_SHARES) * system.series
            caller.repeats += 1 + 2 * pairs + held_back
        stored: Any = file and file.calls.get("model", {}).get("scales")
        if np.shape(stored) == (system.form.size,):
            system = system.with_scales(stored)
        elif plan.method != "surrogate" or pairs:
            with driver.watched(limits):
                system = _scaled(as_system(own, system), pairs)
                if outside.is_cut():
                    raise outside.OutOfTime
    caller.system = system
    return system, held_back


def _by_state(model: Model, estimate: Estimate, limits: Limits, calls: int) -> dict[str, Any]:
    """Score the samples and the design points again, with so many ``calls`` of an outside score."""
    system, caller = system_of(model), caller_of(model)
    assert system is not None
    samples, weights, details = estimate.samples, estimate.weights, estimate.details
    if not system.series:
        return states.shares(system, np.ones((1, system.form.size)), np.ones(1))
    if is_traced(samples):
        outputs = outputs_from(*held_constant((model, samples)))
        return states.shares(system, held_constant(system).margins(outputs), weights)
    number, of_modes = MOST_SAMPLES, len(details.get("mode_shares", ()))
    if caller:
        of_modes *= 2 * of_modes <= calls
        if (number := calls - of_modes) < 1:
            return {}
    marks = (np.arange(number) + 0.5) / number * weights.sum()
    picks, counts = np.unique(np.searchsorted(np.cumsum(weights), marks), return_counts=True)
    rows = take(samples, picks)
    if of_modes:
        rows = jax.tree.map(lambda *parts: np.concatenate(parts), rows, details["design_points"])
    if (margins := _margins(model, rows, caller, limits)) is None:
        return {}
    found = states.shares(system, margins[: len(picks)], counts)
    return found | (states.of_modes(system, margins[len(picks) :]) if of_modes else {})


def _margins(model: Model, rows: Any, caller: Caller | None, limits: Limits) -> Any:
    """``None`` if the time is up. One program serves any number of rows."""
    system, number = system_of(model), len(jax.tree.leaves(rows)[0])
    lanes = np.arange(MOST_SAMPLES + MOST_COMPONENTS)
    with driver.watched(limits):
        padded = take(rows, lanes % number)
        outputs = np.asarray(outputs_from(held_constant(lenient(model)), padded, lanes < number))
        if outside.is_cut():
            return None
    if caller:
        caller.repeats += number
    return held_constant(system).margins(outputs[:number])
