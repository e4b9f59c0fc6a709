"""Find a state that a process keeps coming back to. Each visit starts an independent cycle."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import chains, pilots
from jaxrare.markov.chain import Dynamics
from jaxrare.markov.derived import Restarted, TargetSet
from jaxrare.markov.paths import Paths
from jaxrare.markov.tilting.guide import hashes
from jaxrare.primitives.pytrees import choose, take
from jaxrare.primitives.streams import Seeds, new_seeds, offset

_COPIES, _TICKS, _DOUBLINGS = 64, 128, 8


def find_home(run: pilots.ChainRun, key: Array, chain: Dynamics, target: TargetSet) -> Any:
    """The commonest state of plain runs, once each has been there twice; else ``None``."""
    seed, model = new_seeds(key), (chain, target)
    paths = pilots.call(_begin, model, seed)
    seen: list[np.ndarray] = []
    for doubling in range(_DOUBLINGS):
        while len(seen) < 2**doubling:
            run.charge(_COPIES * _TICKS)
            paths, (visited, words) = pilots.call(_advance, model, seed, paths)
            if np.isnan(paths.heights).any():
                chains.raise_failure(chain, take(paths.states, np.isnan(paths.heights).argmax()))
            seen.append(np.ascontiguousarray(words).view(np.uint64)[..., 0])
        # A chain that restarts never stays in its target.
        allowed = (visited.heights < target.threshold) | (not isinstance(chain, Restarted))
        keys, counts = np.unique(seen[-1][allowed], return_counts=True)
        if not len(keys):
            return None
        commonest = keys[counts.argmax()]
        if (np.concatenate(seen) == commonest).sum(0).min() >= 2:
            return take(visited.states, tuple(np.argwhere(seen[-1] == commonest)[0]))
    return None


def _begin(model: tuple[Dynamics, TargetSet], seed: Seeds) -> Paths:
    return Paths.begin(model[0], model[1].coordinate, offset(seed, jnp.arange(_COPIES)))


def _advance(model: tuple[Dynamics, TargetSet], seed: Seeds, paths: Paths) -> tuple[Paths, Any]:
    def tick(before: Paths, _: None) -> tuple[Paths, Any]:
        seeds = offset(seed, jnp.arange(_COPIES), before.ages + 1)
        after = before.advance(model[0], model[1].coordinate, seeds)
        return choose(jnp.isnan(before.heights), before, after), (after, hashes(after.states))

    return jax.lax.scan(tick, paths, length=_TICKS)
