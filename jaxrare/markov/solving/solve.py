"""List states and solve on them, until what lies beyond cannot matter or they are too many."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import chains, pilots
from jaxrare.markov.chain import Chain
from jaxrare.markov.committor import Committor
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.jump_process import JumpProcess, jump_chain
from jaxrare.markov.solving.elimination import Unsolvable
from jaxrare.markov.solving.equations import TOLERANCE, Equations, Share, Solution
from jaxrare.markov.solving.states import BATCH, DeadEndError, Kind, States
from jaxrare.markov.starts.laws import Laws
from jaxrare.primitives.counter import Counter
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status

MOST_STATES = 2**18
_FIRST_STATES, _GROWTH, _MOST_STARTS = 2048, 3, 2**13
# Where no more states fit, a bound of this share of the value is still better than sampling.
_TOLERABLE = 2e-3
# Along a line, only this share of the states may be so near an end that most paths leave by it.
_EDGE = 1 / 32
_REMOTE = TOLERANCE**2


class _Unanswerable(pilots.PilotStopped):
    """The equations give zero, or a number beyond float64."""


@dataclasses.dataclass(frozen=True)
class Solved:
    """A question's states, its equations and their solution."""

    states: States
    equations: Equations
    solution: Solution

    def outcome(self, run: pilots.ChainRun) -> Outcome:
        """The error adds up the bound and the rounding.

        The value is a product of ratios of rates along the way, so the rounding of the rates can
        add up over as many jumps as the farthest state is away.
        """
        states, solution = self.states, self.solution
        rounding = (states.seen["depth"].max() + 8) * float(jnp.finfo(jnp.result_type(float)).eps)
        error = solution.gap / solution.value + solution.rounding + rounding / 2
        log_scale = np.log(solution.value) + solution.log_unit
        outcome = Outcome(solution.sign, error, log_scale, Status.OK, Counter.of(run.spent))
        return chains.with_accuracy(outcome, run.limits.relative_error)

    def committor(self) -> Committor:
        """The solved chances, with those of the states where paths end."""
        states, kinds = self.states, self.states.seen["kind"]
        ends = np.flatnonzero((kinds == Kind.HIT) | (kinds == Kind.FAILED))
        values = np.append(np.asarray(self.solution.values), kinds[ends] == Kind.HIT)
        return Committor(states.states(np.append(states.solved, ends)), values)

    def details(self, run: pilots.ChainRun) -> dict[str, Any]:
        """What a sampled run would report, and the size of what was solved."""
        numbers = {"solved": True, "learnt": False, "tilted": False, "useful_share": 1.0}
        numbers |= {"states": self.states.size, "truncation": self.solution.gap}
        return {n: np.asarray(x) for n, x in (numbers | {"pilot_evaluations": run.spent}).items()}


def solve(
    run: pilots.ChainRun,
    process: JumpProcess,
    target: TargetSet,
    equations: Equations,
    floor: float = -np.inf,
    stops: bool = True,
    rests: bool = False,
    wells: Callable[[], Any] | None = None,
) -> Solved | None:
    """The solution, or ``None`` if the process must be sampled.

    Args:
        floor, stops, rests: Where paths end, as in ``States``.
        wells: For a question about the long run, returns a state of each well, as a batch.
    """
    # Sampling keeps most of a budget, unless that can be raised later.
    budget = MOST_STATES if run.limits.checkpoint else run.left.max_evaluations // 4
    most, size = min(MOST_STATES, budget - BATCH), _FIRST_STATES
    if most < BATCH:
        return None
    if (first := _listed_starts(jump_chain(process), target)) is None:
        return None
    states = States(run, process, target, first, floor, stops, rests)
    # That every path ends before its first jump is left for sampling to report.
    if not len(states.frontier):
        return None
    solved, last, size = None, False, max(size, 2 * len(states.seen))
    enough = 0.0
    while not last:
        fits = states.grow(min(size, most), enough)
        last, size = states.size >= most or not len(states.frontier), _GROWTH * states.size
        if not fits:
            break
        try:
            solution = _solution(states, equations, wells is not None)
        except Unsolvable:
            break
        solved = Solved(states, equations, solution)
        if solution.gap <= TOLERANCE * solution.value > 0 and not _misses_a_well(solved, wells):
            return solved
        # Near the end the gap falls with the flux to the frontier.
        is_near = TOLERANCE * solution.value < solution.gap < solution.value / 10
        enough = states.seen["flux"][states.frontier].sum() * TOLERANCE / 10
        enough *= solution.value / solution.gap if is_near else 0
        # With so wide a frontier the states fill many dimensions, and their cost grows steeply.
        widest = 1 / 2 if states.size > 2 * _FIRST_STATES else 2
        is_wide = len(states.frontier) > widest * states.size
        last |= is_wide and solution.gap > solution.value
        last |= solution.gap == 0 and wells is None
        if not last:
            solved = _as_it_stands(solved)
    if solved is None or not solved.solution.gap <= _TOLERABLE * solved.solution.value > 0:
        return None
    if not _misses_a_well(solved, wells):
        return solved
    if solved.states.is_thin:
        raise pilots.PilotStopped(Status.OTHER_WELL)
    return None


def solve_share(
    run: pilots.ChainRun, process: JumpProcess, target: TargetSet, wells: Callable[[], Any]
) -> Solved | None:
    """The share of time. A dead end that matters is an error, unless it is one of several fates."""
    try:
        return solve(run, process, target, Share(), stops=False, wells=wells)
    except DeadEndError:
        share, solved = Share(), None
        with contextlib.suppress(_Unanswerable):
            solved = solve(run, process, target, share, stops=False, rests=True, wells=wells)
        if solved is None or share.classes < 2:
            raise
        return solved


def _as_it_stands(solved: Solved) -> Solved | None:
    """A copy that further growth leaves alone, if it is good enough to fall back on."""
    if solved.solution.gap <= _TOLERABLE * solved.solution.value > 0:
        return dataclasses.replace(solved, states=solved.states.copy())
    return None


def _solution(states: States, equations: Equations, long_run: bool) -> Solution:
    """Solve, and raise if a broken state matters.

    Strictly, any dead end takes over the long run. But a population that could die out in theory is
    asked about while it lives, so a dead end that is far too remote to show is left out.
    """
    broken = np.flatnonzero(states.seen["kind"] >= Kind.BROKEN)
    if (chances := states.start_law[broken]).sum() > TOLERANCE or not states.size:
        states.complain(broken[chances.argmax()])
    system = states.system(states.rates)
    with np.errstate(all="ignore"):
        solution = equations(system)
    vanished = solution.value == solution.gap == 0 and (system.hits + system.in_event).any()
    if vanished or not np.isfinite([solution.value, solution.gap, solution.times.sum()]).all():
        raise _Unanswerable(Status.TOO_DEEP)
    if solution.value == 0 and not (system.leaks.any() or system.unknown):
        raise _Unanswerable(Status.PILOT_DIED)
    states.weigh(solution.times)
    fluxes = states.seen["flux"]
    is_cause = fluxes[broken].sum() > fluxes[states.frontier].sum()
    if is_cause and solution.gap > (_REMOTE if long_run else TOLERANCE) * solution.value:
        states.complain(broken[fluxes[broken].argmax()])
    return solution


def _misses_a_well(solved: Solved, wells: Callable[[], Any] | None) -> bool:
    """Whether a well lies beyond the solved states, or is cut by their edge and so drains away."""
    states, escapes = solved.states, solved.solution.escapes
    if wells is None or escapes is None or not len(states.frontier):
        return False
    drains = np.ones(len(states.seen) + 1, bool)
    drains[states.solved] = escapes > 1 / 2
    if states.is_thin:
        return drains[states.solved].mean() > _EDGE or states.drifts_away()
    return any(drains[states.numbers(home)].any() for home in wells())


def _listed_starts(chain: Chain, target: TargetSet) -> Any:
    """As ``States`` takes them. No sample of a function's random starts could show them all."""
    if isinstance(laws := chain.own_start, Laws):
        if (atoms := laws.atoms(_MOST_STARTS)) is None:
            return None
        return *pilots.call(_behind, (laws, target), atoms[0]), *atoms[1:]
    if chain.starts_at_random:
        return None
    return *pilots.call(_first, (chain, target)), np.ones(1), 0.0


def _behind(model: tuple[Laws, TargetSet], normals: Array) -> tuple[Any, Array]:
    states = jax.vmap(model[0].at)(normals)
    return states, model[1].heights(states)


def _first(model: tuple[Chain, TargetSet]) -> tuple[Any, Array]:
    states = model[0].begin(jnp.zeros((1, 2), jnp.uint32))
    return states, model[1].heights(states)
