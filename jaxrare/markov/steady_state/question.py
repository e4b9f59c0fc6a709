"""The long-run share of time that a chain spends in a rare set."""

from collections.abc import Callable
from typing import Any, Unpack

from jaxrare.markov.chain import Chain
from jaxrare.markov.derivatives import unless_solved
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.solving.gradients import differentiable
from jaxrare.markov.solving.solve import Solved
from jaxrare.markov.steady_state.long_run import LongRun
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import Controls, Limits, as_key
from jaxrare.runtime.settings import own_settings

_QUESTION = "steady_state_probability"


@own_settings
@unless_solved
def steady_state_probability(
    key: Any,
    chain: Chain | JumpProcess,
    coordinate: Callable[[Any], Any],
    *,
    at_least: float,
    learn: bool = True,
    recurrency_level: float | None = None,
    burn_in: int | None = None,
    lanes: int | None = None,
    capacity: int | None = None,
    max_steps: int = 1_000_000,
    **controls: Unpack[Controls],
) -> Estimate:
    """The stationary probability that ``coordinate(state) >= at_least``.

    The run is cut into cycles, each of which begins when the coordinate comes down through the
    recurrency level. Plain runs give the rate of cycles, and splitting gives the time in the event
    per cycle. Pilots choose the levels and the effort for ``relative_error``, or else for an error
    of 5% in each replica, and less on an accelerator. They act on the host, so this question cannot
    be traced.

    For a ``JumpProcess`` it is a share of time, not of jumps. One with few states is solved, and
    ``jax.grad`` then applies to its ``params``. In a larger one that keeps coming back to one
    state, cycles begin there, and tilted jumps take the place of splitting.

    Scouts look for other wells first. If they find any, each is weighed by the rates between them.

    Args:
        learn: Solve a small process, or let a pilot learn what to split on or how to tilt. With
            ``False``, or a ``recurrency_level``, the run splits on ``coordinate`` itself.
        recurrency_level: By default, the highest level with nearly the most crossings. If it is
            given, no other wells are looked for.
        burn_in: The steps that the chain needs to forget its start. By default it is measured.
        lanes: How many paths each device steps side by side; by default 256 on a CPU.
        capacity: The most states stored for one stage, by default 32,768 on a CPU. It caps the
            size of a replica.
        max_steps: The longest that the chain may take to settle, or a path to end its cycle.

    Returns:
        An estimate whose ``details`` hold the design (``recurrency_level``, ``burn_in``,
        ``levels``, ``factors``, ``pilot_evaluations``), each run's estimate (``replicas``), and
        one run's diagnostics, which the manual lists. Its ``curve`` is the share of time beyond
        each lower level.
    """
    key, plan = as_key(key), Limits.of(controls)
    options = at_least, learn, recurrency_level, burn_in, lanes, capacity, max_steps

    def answer(model: Any) -> tuple[Estimate, Solved | None]:
        return LongRun.of(_QUESTION, plan, model, coordinate, *options).answer(key)

    return differentiable(chain, coordinate, answer)
