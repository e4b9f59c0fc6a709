"""The probability that a chain reaches one set before another."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxrare.markov import chains
from jaxrare.markov.chain import Chain
from jaxrare.markov.derivatives import unless_solved
from jaxrare.markov.hitting.run import Hitting
from jaxrare.markov.hitting.scale import Scaled
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.pinning import pinned
from jaxrare.markov.solving.gradients import differentiable
from jaxrare.markov.solving.solve import Solved
from jaxrare.markov.starts.wide import widened
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Controls, Limits, as_key, positive, whole_number
from jaxrare.runtime.settings import own_settings


@own_settings
@unless_solved
def hitting_probability(
    key: Any,
    chain: Chain | JumpProcess,
    coordinate: Callable[[Any], Any],
    *,
    at_least: float | None = None,
    before: float | None = None,
    horizon: float | None = None,
    learn: bool = True,
    paths: int | None = None,
    samples: int = 16,
    points: int = 256,
    lanes: int | None = None,
    max_steps: int = 1_000_000,
    max_levels: int = 256,
    **controls: Unpack[Controls],
) -> Estimate:
    """The probability that ``coordinate(state)`` reaches ``at_least`` in time.

    That is within a ``horizon``, or before it falls to ``before``, or both. A process that ends by
    itself, in a state that it never leaves, needs neither. Without ``at_least``, it is the
    probability that the coordinate is at least 1 before it is at most 0.

    Paths that rise are copied and those that fall back are dropped. The estimate is unbiased for
    any coordinate, ties included. If the state has several parts, a pilot learns the chance of
    success from each state, and the run splits on that. A ``JumpProcess`` tilts its jumps by it,
    unless it has so few states that it is solved; ``jax.grad`` then applies to its ``params``.

    Args:
        horizon: Count only the paths that arrive within this many steps; for a ``JumpProcess``
            or a chain with a ``duration``, within this time.
        learn: With ``False``, or under ``jit`` and ``vmap``, split on ``coordinate`` itself.
        paths: The size of the population, over all devices; by default 4096 on a CPU.
        samples: How many reactive paths each run returns.
        points: The most states kept of each of them, evenly spaced, both ends included.
        lanes: How many paths each device steps side by side; on a CPU, one for 32 paths.
        max_steps: A path that is undecided at this age ends the run, with a status that says so.
            A chain's horizon takes its place.
        max_levels: The most levels. About half of the paths pass each one.

    Returns:
        An estimate whose ``samples`` are reactive paths, with leaves ``[sample, point, ...]``.
        Its ``details`` hold their ``times`` and ``coordinates``; the ``pilot_evaluations``, and
        whether the run was ``solved``, ``learnt`` and ``tilted``; if so and with no horizon, the
        ``committor``; and, for one run, the ``levels``, the ``stage_probabilities`` of passing
        them, and the ``useful_share`` of lanes. Its ``curve`` is the chance of rising beyond each
        lower level, and its ``time_curve`` that of a hit by each earlier time.
    """
    key, plan = as_key(key), Limits.of(controls)
    chains.check_chain("chain", chain, or_process=True)
    chains.check_function("coordinate", coordinate)
    if at_least is None and before is not None:
        raise ValueError(f"before={before} needs at_least, the value to reach.")
    if at_least is not None and before is None and horizon is None and not chains.with_time(chain):
        raise ValueError(
            f"at_least={at_least} needs a horizon or before, to say by when. If the chain ends by "
            "itself, give it a duration that is infinite in the states where it has ended."
        )
    refines = paths is None
    if paths is None:
        # Each path keeps its place at every level.
        paths = plan.size("paths", 4096, lambda: chains.state_size(chain) + 256)
    own_paths = plan.share(whole_number("paths", paths, least=2 * plan.devices))
    if lanes is None:
        lanes = plan.lanes(max(own_paths // 32, 8), own_paths)
    limit = chains.step_count("max_steps", max_steps)
    in_steps = horizon is not None and not chains.with_time(chain)
    last = chains.step_count("horizon", horizon) if in_steps else np.int32(2**31 - 1)
    deadline = math.inf if horizon is None else positive("horizon", horizon)
    settings: dict[str, Any] = {
        "horizon": last,
        "max_steps": last if in_steps else limit,
        "paths": own_paths,
        "lanes": whole_number("lanes", lanes, least=1),
        "max_levels": whole_number("max_levels", max_levels, least=1),
        "samples": whole_number("samples", samples, least=0),
        "points": whole_number("points", points, least=2),
    }
    learn = chains.flag("learn", learn)

    def answer(model: Any) -> tuple[Estimate, Solved | None]:
        model = pinned(model, coordinate=coordinate)
        scaled = coordinate if at_least is None else Scaled.of(model, coordinate, at_least, before)
        wide = widened(model, key, plan)
        asked = model, coordinate, scaled, deadline, learn, settings, refines, wide
        return Hitting(key, plan, *asked).answer()

    return differentiable(chain, coordinate, answer)
