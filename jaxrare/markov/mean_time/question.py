"""The mean time until a chain first reaches a set."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxrare.markov import chains
from jaxrare.markov.averages import Averages
from jaxrare.markov.chain import Chain
from jaxrare.markov.derived import Clock
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.mean_time.plain import Plain
from jaxrare.markov.solving.gradients import differentiable
from jaxrare.markov.solving.solve import Solved
from jaxrare.markov.steady_state.long_run import LongRun
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Controls, Limits, as_key
from jaxrare.runtime.settings import own_settings

_QUESTION = "mean_hitting_time"
# Plain paths take about this many steps in all, within limits on their number.
_STEPS, _FEWEST_PATHS, _MOST_PATHS = 2**23, 1024, 16_384


@own_settings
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
    """The mean time from the start until ``coordinate(state) >= at_least``. A chain counts steps.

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
        return _answer(key, dataclasses.replace(asked, restarts=True))

    return differentiable(chain, coordinate, answer)


def _answer(key: Any, asked: LongRun) -> tuple[Estimate, Solved | None]:
    run, found, status = asked.prepare(key)
    if status:
        return deliver(unanswered(_QUESTION, status, run.spent, math.inf)), None
    plain = _plain(asked, found["steps"]) if "steps" in found else None
    outcome, details = asked.finish(run, found, plain)
    if "design" in found:
        with np.errstate(divide="ignore"):
            outcome, details = _reciprocal(outcome), details | {"replicas": 1 / details["replicas"]}
    elif plain and outcome.status == Status.EXTINCT:  # No path took any time.
        outcome = dataclasses.replace(outcome, status=np.int32(Status.STARTS_IN_TARGET))
    return deliver(Estimate(_QUESTION, outcome, math.inf, details=details)), found.get("solved")


def _plain(run: LongRun, steps: float) -> Averages:
    sampler = Plain(chains.steps_of(run.model), run.target, Clock(run.process))
    paths = run.growth * np.clip([_STEPS / steps], _FEWEST_PATHS, _MOST_PATHS).astype(np.int32)
    unknown = np.full(1, -np.inf, np.float32)
    return Averages(
        sampler, None, paths, unknown, run.max_steps, run.growth * _MOST_PATHS, run.lanes
    )


def _reciprocal(rate: Outcome) -> Outcome:
    """The mean time, from the rate of arrivals. A run that fell short sets it no upper bound."""
    seen = rate.mantissa > 0
    return dataclasses.replace(
        rate,
        mantissa=float(seen),
        error=rate.error / rate.mantissa if seen else 0.0,
        log_scale=-rate.log_scale - np.log(rate.mantissa) if seen else 0.0,
        log_bound=np.where(np.isnan(rate.log_bound), np.nan, np.inf),
    )
