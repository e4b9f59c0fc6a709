"""The curves of a sampled run, from the weight that groups of its paths give to each bin.

The groups are independent. The share ``p`` of the weight beyond an edge then has the variance
``sum((beyond - p * total)^2) / sum(total)^2``, over the groups.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxrare.primitives.bins import sums_by_bin
from jaxrare.results.curve import TailCurve
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.driver import Result

GROUPS, EDGES = 128, 32
CELLS = GROUPS * (EDGES + 1)
# A rougher point rests on so few paths that its error is not known.
_ROUGHEST = 1 / 3


def even_edges(low: Any, high: Any) -> Float[np.ndarray, " edges"]:
    """Levels or times after ``low``, of which the last is ``high``."""
    low = low if -np.inf < low < high else high - 1
    return np.linspace(low, high, EDGES + 1)[1:].astype(jnp.result_type(float))


def cells(families: Array, passed: Array) -> Array:
    """Each path's place in a flat table, from which of the edges it has passed."""
    return families % GROUPS * (EDGES + 1) + passed.sum(1, jnp.int32)


def log_table(weights: Array, families: Array, passed: Array) -> Float[Array, " cells"]:
    """The log of the weight in each cell."""
    return jnp.log(sums_by_bin(weights, cells(families, passed), CELLS))


def level_curve(result: Result, edges: Any, outcome: Outcome) -> TailCurve | None:
    """The share at or above each edge, from the ``"by_level"`` of the runs."""
    if edges is None:
        return None
    # What is at or above an edge is beyond the number just before it, atom or not.
    return _curve(result, "by_level", np.nextafter(edges.astype(float), -np.inf), outcome)


def time_curve(result: Result, edges: Any, outcome: Outcome) -> TailCurve | None:
    """The chance of a hit by each edge. An early hit passes many, and a failure none."""
    return None if edges is None else _curve(result, "by_time", edges.astype(float), outcome)


def _curve(result: Result, name: str, levels: np.ndarray, outcome: Outcome) -> TailCurve | None:
    """It ends in the run's own estimate."""
    tables = result.details[name]
    if outcome.status >= Status.EXTINCT or not outcome.mantissa > 0:
        return None
    ended = result.runs.status[: len(tables)] <= Status.EXTINCT
    tables = tables[ended].reshape(-1, EDGES + 1).astype(float)
    with np.errstate(all="ignore"):
        beyond = np.logaddexp.accumulate(tables[:, ::-1], 1)[:, ::-1]
        totals = special.logsumexp(beyond, 0)
        shares = np.exp(beyond - totals)
        logs, errors = totals[1:] - totals[0], np.linalg.norm(shares[:, 1:] - shares[:, :1], axis=0)
    if name == "by_time":
        logs, errors = logs[::-1], errors[::-1]
    logs[-1], errors[-1] = np.log(outcome.mantissa) + outcome.log_scale, 0
    kept = (errors <= _ROUGHEST) & (logs > -np.inf)
    errors[-1] = outcome.error / outcome.mantissa
    return TailCurve(levels[kept], logs[kept], logs[kept], errors[kept])
