"""What a run of recurrent splitting shows of itself, on the host."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.markov import chains
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.leaps import Leaps
from jaxrare.markov.steady_state.recurrent import MOST_LEVELS, Design, RecurrentSplitting
from jaxrare.primitives.pytrees import take
from jaxrare.runtime.driver import Result

_DIAGNOSTICS = (
    *("cycle_rate", "cycle_rate_error", "time_error", "variance_ratio", "origin_shift"),
    *("stay", "stay_spread"),
)


def excess(result: Result, design: Design) -> float:
    """The variance of the time in the event, over that under an ideal coordinate.

    That is (4.1) if paths land on each level. One that overshoots is worth more, which even the
    committor cannot help. So if ``m`` is the mean square of that worth over its squared mean, a
    stage with the chance ``p`` adds ``m_after / p - m_before``, in place of ``1 / p - 1``.
    """
    stages, details = int(design.stages), result.details
    chances = details["reached"][:, :stages, -1].astype(float)
    squares = np.ones_like(chances) if design.worths is None else details["overshoots"][:, :stages]
    with np.errstate(all="ignore"):
        spreads = np.column_stack([squares / chances, 1 + details["stay_spread"] ** 2])
        spreads -= np.insert(squares, 0, 1, axis=1)
        growth = design.factors[: stages + 1] * np.insert(chances, 0, design.roots, axis=1)
        ideal = (spreads / growth.cumprod(1)).sum(1)
    ended = np.isfinite(ideal + details["time_error"]) & (ideal > 0)
    return (
        float((details["time_error"][ended] ** 2).sum() / ideal[ended].sum()) if ended.any() else 1
    )


def splitting_details(result: Result, design: Design) -> dict[str, Any]:
    one, stages = chains.first_success(result), int(design.stages)
    factors = design.factors[: stages + 1].astype(np.int64)
    factors[0] *= design.roots
    return {name: one[name] for name in _DIAGNOSTICS} | {
        "recurrency_level": design.levels[0],
        "burn_in": design.burn_in,
        "levels": design.levels[1 : stages + 1],
        "factors": factors,
        "stage_probabilities": one["reached"][:stages, -1],
        "origins": take(one["origins"], slice(one["origin_count"])),
        "top_origins": take(one["top_origins"], slice(one["top_count"])),
    }


def leaps_of(
    engine: RecurrentSplitting, target: TargetSet, details: dict[str, Any], runs: int
) -> Leaps:
    """Over the estimate, a cycle that reaches a level adds one over the rate of those."""
    real, rate, unused = jnp.result_type(float), details["cycle_rate"], MOST_LEVELS
    unused -= len(details["levels"])
    levels = np.pad(details["levels"].astype(real), (0, unused), constant_values=np.inf)
    with np.errstate(divide="ignore"):
        nats = -np.log(np.append(rate, details["stage_probabilities"]), dtype=real).cumsum()
    steps = np.asarray(runs * details["factors"][0] / rate, real)
    limits = np.asarray(-np.inf, real), np.int32(2**31 - 1), steps
    worths = levels, np.pad(nats, (0, unused), mode="edge")
    return Leaps(engine.chain, target, engine.coordinate, *worths, *limits)
