"""Repeated increasing walks, and the pictures of Walter's Figures 3 and 4."""

import functools
from typing import Any

import jax
import numpy as np

import jaxrare as rare
from experiments.walter_ties import diffusion

RULES = {"strict": "strict", "non_strict": "non-strict", "pure_poisson": "pure Poisson"}
WALKS = 300
# P[X > d] / P[X >= d] at the start value d, from the same Monte Carlo run as the probability.
DELTAS = [0.3956]
_RUNS_A_CALL = 50


@jax.jit
def _runs(keys: jax.Array) -> Any:
    def run(key: jax.Array) -> Any:
        walks = rare.increasing_walks(key, diffusion.model, at_least=1, walks=WALKS, capacity=24)
        totals = jax.tree.map(lambda counts: counts.sum(), walks.details["counts"])
        return walks.details | {"counts": totals, "ok": walks.ok}

    return jax.lax.map(run, keys)


@functools.cache
def diffusion_runs(runs: int, seed: int = 0) -> dict[str, Any]:
    """The details of non-strict runs of 300 walks on the diffusion, by rejection sampling."""
    keys = jax.random.split(jax.random.key(seed), (-(-runs // _RUNS_A_CALL), _RUNS_A_CALL))
    details = jax.tree.map(lambda *parts: np.concatenate(parts)[:runs], *map(_runs, keys))
    if not details["ok"].all():
        raise RuntimeError(f"{np.sum(~details['ok'])} runs did not finish.")
    return details
