"""Each question about a jump process as a formula of means, and the engine that draws them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import pilots
from jaxrare.markov.averages import Averages
from jaxrare.markov.chain import Chain
from jaxrare.markov.derived import Restarted, TargetSet
from jaxrare.markov.jump_process import JumpProcess, jump_chain
from jaxrare.markov.learning import network
from jaxrare.markov.starts.wide import Widened
from jaxrare.markov.tilting.home import find_home
from jaxrare.markov.tilting.pilot import learn_term
from jaxrare.markov.tilting.sampler import Tilted
from jaxrare.markov.tilting.sums import AbsorbedProcess, Rewards, rewards
from jaxrare.primitives.streams import Seeds, new_seeds
from jaxrare.results.status import Status

_FEWEST_PATHS, _TILTED_PATHS, _PLAIN_PATHS = 512, 4096, 16_384
# Long paths are drawn in smaller numbers, so that a mean takes about this many jumps.
_JUMPS = 2**22


def hitting_terms(
    run: pilots.ChainRun,
    key: Array,
    absorbed: AbsorbedProcess,
    horizon: float,
    widened: Widened | None,
) -> dict[str, Any] | None:
    """The committor at the start. Paths that all end at once are left for splitting to report."""
    chain, target = jump_chain(absorbed.process), absorbed.target
    heights = pilots.call(_first_heights, (chain, target), new_seeds(key, 256))
    if ((heights <= 0) | (heights >= target.threshold)).all():
        return None
    return _learnt(run, key, absorbed, [rewards(at_target=1)], horizon, widened)


def steady_state_terms(
    run: pilots.ChainRun, key: Array, process: JumpProcess, target: TargetSet
) -> dict[str, Any] | None:
    """A cycle's mean time in the target, over its mean length."""
    home = find_home(run, key, jump_chain(process), target)
    cycle: dict[str, Any] = {"from_home": True, "ends_in_target": False}
    sums = [rewards(**cycle, per_time_in_target=1), rewards(**cycle, per_time=1)]
    return None if home is None else _learnt(run, key, AbsorbedProcess(process, target, home), sums)


def mean_time_terms(
    run: pilots.ChainRun, key: Array, process: JumpProcess, target: TargetSet
) -> dict[str, Any] | None:
    """``E[time to home or target] + P[home first] * E[length of a cycle] / P[it hits]``.

    A cycle is cut at the target. The formula is exact whether or not the target is rare.
    """
    home = find_home(run, key, Restarted(jump_chain(process), target), target)
    cycles = [rewards(from_home=True, at_target=1), rewards(from_home=True, per_time=1)]
    sums = [*cycles, rewards(at_return=1), rewards(per_time=1)]
    return None if home is None else _learnt(run, key, AbsorbedProcess(process, target, home), sums)


def tilted_engine(
    process: JumpProcess,
    target: TargetSet,
    found: dict[str, Any],
    max_steps: Any,
    lanes: int,
    horizon: float = math.inf,
    paths: int | None = None,
    growth: int = 1,
    **reports: Any,
) -> Averages:
    """The engine for what the pilots found.

    By default the number of paths suits their length, times the ``growth``.
    """
    terms, home = found["terms"], None
    if found["home"] is not None:
        first = jax.tree.structure(pilots.first_state(jump_chain(process)))
        home = jax.tree.unflatten(first, found["home"])
    absorbed = AbsorbedProcess(process, target, home)
    sampler = Tilted(absorbed, np.asarray(horizon, jnp.result_type(float)))
    most = np.where(terms["plain"], _PLAIN_PATHS, _TILTED_PATHS)
    counts = growth * np.clip(_JUMPS / terms["steps"], paths or _FEWEST_PATHS, paths or most)
    numbers = counts.astype(np.int32), terms["log_least"], max_steps
    return Averages(sampler, terms, *numbers, growth * (paths or _PLAIN_PATHS), lanes, **reports)


def _first_heights(model: tuple[Chain, TargetSet], seeds: Seeds) -> Array:
    return model[1].heights(model[0].begin(seeds))


def _learnt(
    run: pilots.ChainRun,
    key: Array,
    absorbed: AbsorbedProcess,
    sums: list[Rewards],
    horizon: float = math.inf,
    widened: Widened | None = None,
) -> dict[str, Any] | None:
    """The terms, stacked, and the leaves of the home; ``None`` if a term has no useful guide."""
    terms = []
    for index, each in enumerate(sums):
        term = learn_term(run, jax.random.fold_in(key, index), absorbed, each, horizon, widened)
        if term is None:
            return None
        if term["steps"] > run.max_steps / 4:
            raise pilots.PilotStopped(Status.PATH_CUT_OFF)
        terms.append(term)
    if any(term["guide"]["network"] for term in terms):
        # Terms share one program, so those that need no network get one that is never heeded.
        blank = network.ramp(pilots.parts(absorbed.chain) + 1)
        for guide in (term["guide"] for term in terms if not term["guide"]["network"]):
            guide |= {"network": blank, "log_ceiling": np.full_like(guide["log_ceiling"], -np.inf)}
    home = None if absorbed.home is None else jax.tree.leaves(absorbed.home)
    return {"terms": jax.tree.map(lambda *leaves: np.stack(leaves), *terms), "home": home}
