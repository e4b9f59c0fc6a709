"""The mean time until a chain first reaches a set."""

import dataclasses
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

_QUESTION = "mean_hitting_time"


@own_settings
@unless_solved
def mean_hitting_time(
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
    """The mean time from the start until ``coordinate(state) >= at_least``.

    A chain counts steps, unless it has a ``duration``.
    A ``JumpProcess`` with few states is solved, and ``jax.grad`` then applies to its ``params``.
    A larger one that keeps coming back to one state is cut into cycles there, and its jumps are
    tilted. Any other model is started afresh at each arrival, and splitting gives the long-run
    rate of arrivals, which is exactly one over the mean time. If arrivals are common, plain paths
    serve. Pilots act on the host, so this question cannot be used under ``jit``.

    The other arguments and the ``details`` are those of ``steady_state_probability``.

    Example:
        >>> import jax.numpy as jnp
        >>> rates = lambda failed: jnp.array([1e-3 * (2 - failed), 1.0 * (failed > 0)])
        >>> pair = JumpProcess(lambda key: 0, rates, lambda failed, event: failed + 1 - 2 * event)
        >>> print(f"{mean_hitting_time(0, pair, lambda failed: failed, at_least=2).value:.2g}")
        5e+05
    """
    key, plan = as_key(key), Limits.of(controls)
    options = at_least, learn, recurrency_level, burn_in, lanes, capacity, max_steps

    def answer(model: Any) -> tuple[Estimate, Solved | None]:
        asked = LongRun.of(_QUESTION, plan, model, coordinate, *options)
        return dataclasses.replace(asked, restarts=True).answer(key)

    return differentiable(chain, coordinate, answer)
