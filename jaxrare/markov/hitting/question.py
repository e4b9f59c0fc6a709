"""The probability that a chain reaches one set before another."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxrare.markov import chains
from jaxrare.markov.chain import Chain
from jaxrare.markov.hitting.branching import BranchingPaths
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Controls, Plan, as_key, whole_number
from jaxrare.runtime.settings import own_settings


@own_settings
def hitting_probability(
    key: Any,
    chain: Chain,
    coordinate: Callable[[Any], Any],
    *,
    horizon: int | None = None,
    paths: int = 4096,
    samples: int = 16,
    points: int = 256,
    lanes: int | None = None,
    max_steps: int = 1_000_000,
    max_levels: int = 256,
    **controls: Unpack[Controls],
) -> Estimate:
    """The probability that ``coordinate(state)`` is at least 1 before it is at most 0.

    Paths that rise are copied and those that fall back are dropped. The estimate is unbiased for
    any coordinate, ties included; one that tracks progress well gives a small error.

    Args:
        horizon: Count only the paths that reach 1 within this many steps.
        paths: The size of the population, over all devices.
        samples: How many reactive paths each run returns.
        points: The most states kept of each of them, evenly spaced, both ends included.
        lanes: How many paths each device steps side by side; by default, one for 32 paths.
        max_steps: A path that is undecided at this age ends the run, with a status that says so.
            A horizon takes its place.
        max_levels: The most levels. About half of the paths pass each one.

    Returns:
        An estimate whose ``samples`` are reactive paths, with leaves ``[sample, point, ...]``.
        Its ``details`` hold their ``times`` and ``coordinates``; and, for one run, the ``levels``,
        the ``stage_probabilities`` of passing them, and the ``useful_share`` of lanes.
    """
    key, plan = as_key(key), Plan.of(controls)
    chains.check_chain("chain", chain)
    chains.check_function("coordinate", coordinate)
    own_paths = plan.share(whole_number("paths", paths, least=2 * plan.devices))
    limit = chains.step_count("max_steps", max_steps)
    last = np.int32(2**31 - 1) if horizon is None else chains.step_count("horizon", horizon)
    settings: dict[str, Any] = {
        "horizon": last,
        "max_steps": limit if horizon is None else last,
        "paths": own_paths,
        "lanes": max(own_paths // 32, 8) if lanes is None else whole_number("lanes", lanes, 1),
        "max_levels": whole_number("max_levels", max_levels, least=1),
        "samples": whole_number("samples", samples, least=0),
        "points": whole_number("points", points, least=2),
    }

    def identity() -> dict[str, Any]:
        behaviour = chain.fingerprint(**chains.reading("coordinate", coordinate))
        return {"question": "hitting_probability", **settings, **behaviour}

    result = chains.run_chain(BranchingPaths(chain, coordinate, **settings), key, plan, identity)
    one = chains.first_success(result)
    used = slice(None if is_traced(one) else one["stages"])
    details = {name: one[name][used] for name in ("levels", "stage_probabilities")}
    details["useful_share"] = one["useful_share"]
    weights = states = None
    if samples:
        weights, states, details["times"], details["coordinates"] = chains.pooled_samples(
            result, "samples", "times", "coordinates"
        )
    return deliver(
        Estimate("hitting_probability", result.pooled, 0.0, states, weights, details=details)
    )
