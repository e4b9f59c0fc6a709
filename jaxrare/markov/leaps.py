"""How much of an answer lies in single steps that are too rare for a splitting run to have seen.

From ordinary states, one draw of a step at a time is moved down a ladder of tail probabilities.
Each rung adds its probability times what the step then gains. Where the floats end, a coordinate
that has risen steadily is taken to go on so: geometrically, as under a power law.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.markov.chain import Dynamics, measure
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.draws import with_extreme_draw
from jaxrare.markov.paths import Paths
from jaxrare.primitives.loops import repeat
from jaxrare.primitives.pytrees import choose, is_traced, pytree, take
from jaxrare.primitives.streams import Seeds, new_seeds, offset
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.pieces import QUICK, Compiled, Program

_LANES, _LOOKS, _MOST_STRIDE = 64, 16, 256
# The plain paths take this share of the run's steps.
_EFFORT = 1 / 64
_FIRST_DEPTH, _RUNG, _FURTHER_RUNGS = 7, 2, 48


@pytree
class Leaps:
    """A splitting run, as far as it says what a state is worth.

    Attributes:
        target: The event, in the user's coordinate.
        coordinate, levels: What the run split on. Unused levels are infinite.
        log_worths: Below every level, and from each on, what a state adds to the estimate, over it.
        floor, horizon: A path begins anew where ``coordinate`` is at most this, or at this age.
        paths: How many paths the run followed from their start; in the long run, how many steps.
    """

    chain: Dynamics
    target: TargetSet
    coordinate: Callable[[Any], Any]
    levels: Any
    log_worths: Any
    floor: Any
    horizon: Any
    paths: Any


def with_leaps(outcome: Outcome, leaps: Leaps, key: Array, budget: int) -> Outcome:
    """The outcome, with ``RARE_STEP`` if unseen leaps outweigh its standard error.

    The check is charged to it, and is left out if what remains of the budget cannot pay.
    """
    xp: Any = jnp if is_traced((outcome, leaps, key)) else np
    made = outcome.evaluations.as_float() if xp is jnp else float(outcome.evaluations.exact())
    stride = xp.clip(_EFFORT * made / (_LANES * _LOOKS), 1, _MOST_STRIDE).astype(np.int32)
    cost = _LANES * _LOOKS * (stride + len(_depths()) + 2)
    wanted = (outcome.status < Status.EXTINCT) & (outcome.status != Status.STARTS_IN_TARGET)
    wanted &= made + cost <= float(budget)
    if xp is np and not wanted:
        return outcome
    missed = xp.asarray(_missed_share(QUICK, Program.of(leaps), key, stride))
    doubt = wanted & (missed * outcome.mantissa > outcome.error)
    return dataclasses.replace(
        outcome,
        status=xp.maximum(outcome.status, xp.where(doubt, Status.RARE_STEP, 0)).astype(np.int32),
        evaluations=outcome.evaluations.add(xp.where(wanted, cost, 0).astype(np.int32)),
    )


def _depths() -> np.ndarray:
    return np.arange(_FIRST_DEPTH, jnp.finfo(jnp.result_type(float)).nmant + 1, _RUNG) * 1.0


@Compiled
def _missed_share(program: Program, key: Array, stride: Array) -> Array:
    leaps, (walk_seed, leap_seed) = program.engine, new_seeds(jax.random.fold_in(key, 2**30), 2)
    states, length = _ordinary_states(leaps, walk_seed, stride)
    depths, picks = _depths(), jnp.arange(_LANES * _LOOKS)
    tails = 0

    def leap(pick: Array, depth: Array, state: Any) -> tuple[Array, Array]:
        nonlocal tails
        one = offset(leap_seed, pick)[None], take(state, None)
        after, tails = with_extreme_draw(_step(leaps.chain), pick, depth, *one)
        return leaps.target.heights(after)[0], measure("coordinate", leaps.coordinate, after)[0]

    ladder = jnp.array([0, *depths, np.inf], float)
    given, heights = jax.vmap(jax.vmap(leap, (None, 0, None)), (0, None, 0))(picks, ladder, states)
    logs = leaps.log_worths[jnp.searchsorted(leaps.levels, heights, "right")]
    # A level's worth is a mean over states that overshot it, so the lowest are worth less. At
    # full worth, a Gaussian walk with large steps warns in half of its runs.
    logs -= jnp.where(logs < leaps.log_worths[-1], np.log(2), 0)
    sound = jnp.isfinite(given)
    logs = jnp.where(sound & (heights > leaps.floor), logs, -jnp.inf)
    arrives = _continued(given[:, 1:-1]) >= leaps.target.threshold
    logs = jnp.hstack([logs, jnp.where(arrives, leaps.log_worths[-1], -jnp.inf)])

    further = depths[-1] + _RUNG * np.arange(1, _FURTHER_RUNGS + 1)
    log_chances = -np.log(2) * np.concatenate([depths, depths[-1:], further])
    log_unseen = log_chances + np.log1p(-(2.0**-_RUNG)) - np.exp(log_chances) * leaps.paths * length
    gains = jnp.exp(logs[:, 1:] + log_unseen) - jnp.exp(logs[:, :1] + log_unseen)
    return length * tails * jnp.where(gains > 0, gains, 0).sum(1).mean()


def _step(chain: Dynamics) -> Callable[[Seeds, Any], Any]:
    return lambda seeds, states: chain.advance(seeds, states)


def _ordinary_states(leaps: Leaps, seed: Seeds, stride: Array) -> tuple[Any, Array]:
    """States along plain paths, and the mean steps of a path; in the long run, 1."""
    lanes, chain, coordinate = jnp.arange(_LANES), leaps.chain, leaps.coordinate
    first = Paths.begin(chain, coordinate, offset(seed, lanes))
    ends = leaps.floor > -jnp.inf

    def tick(_: Array, carry: tuple[Paths, Array, Array]) -> tuple[Paths, Array, Array]:
        paths, time, begun = carry
        paths = paths.advance(chain, coordinate, offset(seed, lanes, time))
        ended = ~(paths.heights > leaps.floor) | (paths.ages >= leaps.horizon)
        ended |= ends & leaps.target.holds(paths.states)
        return choose(ended, first, paths), time + 1, begun + ended.sum(dtype=float)

    def look(carry: Any, _: None) -> tuple[Any, Any]:
        return repeat(stride, tick, carry), carry[0].states

    start = first, jnp.int32(1), jnp.zeros(()) + _LANES
    (_, time, begun), states = jax.lax.scan(look, start, length=_LOOKS)
    states = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), states)
    return states, jnp.where(ends, _LANES * time / begun, 1)


def _continued(heights: Float[Array, "states rungs"]) -> Float[Array, "states further"]:
    """The heights on further rungs, if the last rises go on at their least ratio."""
    rises = jnp.diff(heights[:, -5:])
    ratios = jnp.where((rises > 0).all(1), (rises[:, 1:] / rises[:, :-1]).min(1), jnp.nan)
    growth = jnp.cumsum(ratios[:, None] ** jnp.arange(1, _FURTHER_RUNGS + 1), 1)
    return heights[:, -1:] + rises[:, -1:] * growth
