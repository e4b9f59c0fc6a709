"""One attempt at an integral: explore, fit a proposal, draw, and add the two parts."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.integrals import explore
from jaxrare.integrals.attempts import Effort
from jaxrare.integrals.combine import combine
from jaxrare.integrals.draws import Draws
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.propose import propose
from jaxrare.integrals.rest import rest_of
from jaxrare.integrals.stages import Late, Stages
from jaxrare.integrals.task import Finished, Task
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.loops import in_turn
from jaxrare.primitives.pytrees import is_traced
from jaxrare.proposals.trials import Drawing, Fitted
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime import driver
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import piece
from jaxrare.runtime.run import Run
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options

T = TypeVar("T")

# Walks by levels that the run can do without get this share of a budget.
_WALKS_SHARE, _MOST_BATCHES = 0.55, 2**22
# An event whose weights are nearly even gets this share of the usual batches.
_FEWEST = 0.55
# The usual batches give an error of 0.5% at about this relative variance of a draw.
_USUAL_VARIANCE = 10
# Faults of the walks that no draw can mend.
_LASTING = Status.COARSE_INPUT, Status.COARSE_SCORE


def integrate(task: Task, run: Run, plan: Plan, options: Options) -> Finished:
    """The answer by the plan's method."""
    if plan.method == "splitting":
        return _by_splitting(task, run, plan, options)
    return in_stages(_by_importance, task, run, plan, options)


def in_stages(method: Callable[..., T], task: Task, run: Run, plan: Plan, options: Options) -> T:
    """Run a method that has two parts."""
    limits = run.limits

    def whole() -> T:
        if is_traced((task.model, task.integrand, run.key)):
            driver.refuse_host_controls(limits)
        signed = replace(task, sign=jnp.result_type(float).type(task.sign))
        return method(signed, Stages(run), plan, options)

    # Each stage keeps a CPU busy by itself. Under jit even a constant is traced.
    if is_traced(jnp.zeros(())) and limits.mesh is None and not limits.hardware.is_accelerator:
        return in_turn(whole)
    return whole()


def climb(task: Task, stages: Stages, plan: Plan, options: Options, spare: bool) -> Result | None:
    """Begin the attempt with any walks by levels. It can do without ``spare`` ones."""
    run, engine = stages.run, explore.walker(task, plan, stages, options) if plan.walks else None
    _begin(task, run, plan, engine)
    if engine is None:
        return None
    most = int(run.left.max_evaluations * _WALKS_SHARE) if spare else run.left.max_evaluations
    walks = stages.spread("", engine, stages.populations(plan.runs[0]), most)
    return splitting.checked(walks, task.model)


def ends_early(status: Any, spare: bool) -> Any:
    """Whether walks with this status have the last word."""
    stops = (status >= Status.DRAW_FAILED) | (status == Status.INFINITE_MEAN)
    return stops & ((status != Status.EVALUATION_LIMIT) | (not spare))


def _by_importance(task: Task, stages: Stages, plan: Plan, options: Options) -> Finished:
    spare = options.get("walks") is None and not (task.needs_level or plan.cools)
    walks, bound, stops = climb(task, stages, plan, options, spare), _unknown(), np.False_
    if walks is not None:
        bound = walks.pooled
        stops = ends_early(bound.status, spare) | (plan.cools & (bound.status != Status.OK))
        if not is_traced(stops) and stops:
            return Finished(bound, walks, task.rows(walks))
    try:
        finished = _two_parts(task, plan, stages, walks)
    except Late:
        late = replace(bound, status=np.int32(Status.TIME_LIMIT), evaluations=stages.spent)
        return Finished(late, walks, task.rows(walks) if walks else None)
    return or_bound(task, finished, replace(bound, evaluations=stages.spent), stops)


def or_bound(task: Task, finished: Finished, bound: Outcome, stops: Any) -> Finished:
    """The answer of two parts; or the walks' ``bound``, if it is empty or their fault ``stops``."""
    assert finished.parts is not None
    ours, stands, walks = finished.outcome, finished.parts.stands & ~stops, finished.walks
    xp: Any = jnp if is_traced((ours, bound)) else np
    lasting = xp.where(xp.isin(bound.status, xp.array(_LASTING)), bound.status, Status.OK)
    ours = replace(ours, status=xp.maximum(ours.status, lasting))
    if xp is jnp:
        outcome = jax.tree.map(lambda *pair: jnp.where(stands, *pair), ours, bound)
        return replace(finished, outcome=outcome, parts=replace(finished.parts, stands=stands))
    if stands:
        return replace(finished, outcome=ours)
    late = ours.status == Status.TIME_LIMIT
    bound = replace(bound, status=ours.status) if late else bound
    return Finished(bound, walks, task.rows(walks) if walks else None, None, finished.effort)


def _by_splitting(task: Task, run: Run, plan: Plan, options: Options) -> Finished:
    engine = task.walker(run.left, options, False)
    _begin(task, run, plan, engine)
    walks = splitting.checked(run.stage("", engine), task.model)
    return Finished(walks.pooled, walks, task.rows(walks))


def _begin(task: Task, run: Run, plan: Plan, engine: Any) -> None:
    def identity() -> dict[str, Any]:
        method = {} if plan.method == "splitting" else {"method": plan.method}
        inner = getattr(engine, "population", engine)
        if engine is None or plan.cools:
            return task.identity | method | {"walks": plan.walks or None} | task.model.fingerprint()
        return task.identity | method | splitting.settings_of(inner)

    run.begin(identity, (task.model, engine), dataclasses.asdict(plan))


def _two_parts(task: Task, plan: Plan, stages: Stages, walks: Result | None) -> Finished:
    limits, of_levels = stages.run.limits, stages.spent
    explored, of_cooling = explore.explore(task, plan, stages, walks)
    found, fitted, integrand = propose(task, plan, stages, explored, walks)

    usual, allowed, wanted, draws = draws_for(plan, stages, fitted, integrand.is_indicator)
    rest = rest_of(fitted, integrand, explored.explorers, draws, found)
    drawing = Drawing(plan.batch, integrand.is_posterior)
    sizes = usual, allowed, wanted, drawing, limits.devices
    engine = Draws(task.model, task.sign, integrand, fitted.mixture, rest, *sizes)
    drawn = splitting.checked(stages.spread("draws", engine), task.model)

    outcome, rows, parts, roughness = combine(engine, drawn.details["tally"], found)
    outcome = replace(outcome, evaluations=stages.spent)
    if is_traced(outcome):
        driver.refuse_host_controls(limits)
        status = jnp.where(
            drawn.pooled.status == Status.NAN_SCORE, Status.NAN_SCORE, outcome.status
        )
        return Finished(replace(outcome, status=status), walks, rows, parts)
    outcome, rows, parts, trusts = jax.device_get((outcome, rows, parts, rest.trusts))
    if drawn.pooled.status == Status.TIME_LIMIT:
        outcome = replace(outcome, status=np.int32(Status.TIME_LIMIT))
    lead = leader(trusts, jax.device_get(explored.explorers), np)
    costs = (
        int(own.exact()) for own in (of_levels, of_cooling or of_levels, drawn.pooled.evaluations)
    )
    return Finished(outcome, walks, rows, parts, effort_of(roughness, lead, *costs))


def draws_for(plan: Plan, stages: Stages, fitted: Fitted, is_indicator: bool) -> tuple[Any, ...]:
    """The ``usual``, ``allowed`` and ``wanted`` of ``Draws``, and the draws that the cap suits."""
    limits = stages.run.limits
    each = plan.batch * limits.devices
    allowed, real = stages.allowance(most=_MOST_BATCHES, each=each), jnp.result_type(float).type
    wanted = None if limits.relative_error is None else real(limits.relative_error)
    most = np.int32(min(plan.batches * limits.replicas, _MOST_BATCHES))
    fewest = real(_FEWEST if is_indicator else 1)
    batches = fewest, most, real(plan.luck)
    usual, draws = _usual_draws(None, fitted, batches, allowed, real(each), wanted)
    if limits.checkpoint and allowed:
        # The draws so far were capped for this number, whatever the limits are now.
        draws = real(stages.run.setting("cap", np.asarray(draws)))
    return usual, allowed, wanted, draws


def leader(trusts: Any, explorers: Any, xp: Any) -> Any:
    """The explorer that an answer rests on most, or -1 if none has reached its target."""
    reached = xp.array([one.log_weights.max() > -np.inf for one in explorers])
    return xp.where(reached.any(), xp.argmax(trusts + 1e-9 * reached), -1)


def effort_of(roughness: Any, lead: Any, of_levels: int, of_cooling: int, draws: int) -> Effort:
    """From the errors that ``combine`` gives, the ``leader``, and the stages' evaluations."""
    explorer, calls = None if lead < 0 else int(lead), of_cooling if lead > 0 else of_levels
    return Effort(float(roughness[0]), float(roughness[1]), explorer, calls, draws)


@piece(light=True)
def _usual_draws(
    _: None, fitted: Fitted, batches: Any, allowed: Array, each: Array, wanted: Any
) -> tuple[Array, Array]:
    """The batches that the error is forecast to take, and about as many draws for the cap to suit.

    Those are rounded to a power of two, so that a budget which is nearly enough keeps the cap.
    """
    fewest, most, luck = batches
    more = jnp.clip((fitted.moment - 1) / _USUAL_VARIANCE, 1, luck)
    usual = jnp.ceil(most * more * jnp.clip(fitted.moment - 1, fewest, 1)).astype(jnp.int32)
    drawn = most = (most * more).astype(jnp.int32)
    if wanted is not None:
        needed = jnp.maximum(fitted.moment - 1, 1 / 4) / wanted**2 / each
        usual = drawn = jnp.minimum(needed + 2, most).astype(jnp.int32)
    return usual, jnp.exp2(jnp.floor(jnp.log2(jnp.minimum(drawn, allowed) * each)))


def _unknown() -> Outcome:
    """With no walks and no hit, nothing bounds a probability."""
    return Outcome(0.0, 0.0, 0.0, np.int32(Status.SEARCH_INCOMPLETE), Counter.of(), log_bound=0.0)
