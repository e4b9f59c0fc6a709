"""Two populations explore an integrand: one climbs its score by levels, and one cools."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.integrals.integrands import Integrand
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.stages import Stages
from jaxrare.integrals.task import Task
from jaxrare.integrals.walked import Walked, pooled_masses
from jaxrare.primitives.pytrees import pytree
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.driver import Result
from jaxrare.runtime.pieces import piece
from jaxrare.walks.cooling import LENGTH, Cooling, Scouts
from jaxrare.walks.hamiltonian import HamiltonianCooling
from jaxrare.walks.samplers.redraw import Redraw
from jaxrare.walks.samplers.slice import Slice
from jaxrare.walks.splitting import Options

_MANY = 32


@pytree
class Explored:
    """The integrand as the walks have settled it, their samples, and the scouts of cooling."""

    integrand: Integrand
    explorers: tuple[Walked, ...]
    scouts: tuple[Scouts, ...] = ()


def walker(task: Task, plan: Plan, stages: Stages, options: Options) -> Any:
    """The engine of the first explorer. Where the usual moves were too few, walks get others.

    Slices follow a narrow event in any direction, but need a covariance.
    """
    if plan.cools:
        pairs = -(-stages.run.limits.share(plan.walks) // (2 * LENGTH))
        return HamiltonianCooling(task.model, task.integrand, 2 * pairs)
    options = options | Options(walks=plan.walks, patience=plan.patience, moves=plan.moves)
    if plan.varied and plan.moves:
        sampler = options.get("sampler") or (Slice() if task.model.dimension < _MANY else Redraw())
        moves = -(-plan.moves // sampler.cost)
        options |= Options(moves=moves, sampler=sampler)
    return task.walker(stages.run.left, options, True)


def explore(task: Task, plan: Plan, stages: Stages, walks: Result | None) -> tuple[Explored, Any]:
    """Read the walks by levels, and cool. Also returns the evaluations of cooling."""
    explored = Explored(task.integrand, ())
    if walks is not None:
        pooled, each = plain(walks.pooled), plain(walks.runs)
        explored = with_levels(task.integrand, pooled, each, walks.details)
    if not plan.starts:
        return explored, None
    cooled = cool(task, plan, stages, explored.integrand)
    return _with_cooling(explored, cooled.details), cooled.pooled.evaluations


def cool(task: Task, plan: Plan, stages: Stages, integrand: Any, name: str = "cooling") -> Result:
    """The stage of the second explorer."""
    limits, runs = stages.run.limits, stages.populations(plan.runs[1])
    allowance = stages.allowance(0.5, each=runs * limits.devices)
    starts, sweeps = max(limits.share(plan.starts), 2), np.int32(plan.sweeps)
    engine = Cooling(task.model, integrand, starts, task.sign, sweeps, allowance)
    return stages.in_time(stages.spread(name, engine, runs))


def plain(outcome: Outcome) -> Outcome:
    """With the same types, whether it was pooled on the host or not."""
    xp: Any = np if isinstance(outcome.status, np.generic | np.ndarray) else jnp
    numbers = outcome.mantissa, outcome.error, outcome.log_scale
    same = [xp.asarray(number, jnp.result_type(float)) for number in numbers]
    return Outcome(*same + [xp.asarray(outcome.status, np.int32)] + [None] * 6)


@piece(light=True)
def with_levels(integrand: Integrand, pooled: Outcome, runs: Outcome, details: Any) -> Explored:
    """What the walks by levels have found."""
    integrand, walked = integrand.read(pooled, runs, details)
    return Explored(integrand, (walked,))


@piece(light=True)
def _with_cooling(explored: Explored, details: Any) -> Explored:
    cooled, scouts = cooled_walks(explored.integrand, details)
    return replace(with_walks(explored, cooled), scouts=scouts)


def cooled_walks(integrand: Integrand, details: Any) -> tuple[Walked, tuple[Scouts, ...]]:
    """What cooling has found, and the scouts of its first run."""
    error, counts = details["error"].mean() / len(details["error"]) ** 0.5, details["cooled"].all()
    scouts = tuple(Scouts(own.points[0], own.scores[0]) for own in details["scouts"])
    return Walked.of(details, details["log_weights"], integrand, error, counts), scouts


def with_walks(explored: Explored, walked: Walked) -> Explored:
    """With a further explorer, and the integrand that suits them all."""
    explorers = *explored.explorers, walked
    integrand = explored.integrand.aimed(*pooled_masses(explorers))
    return Explored(integrand, tuple(one.reweighed(integrand) for one in explorers))
