"""What the runtime asks of an engine."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status


@pytree
class Progress:
    """Where a run stands.

    Attributes:
        done: The run has ended. It must become true after a bounded number of steps.
        next_cost: The most evaluations that the next step can make, so that budgets hold.
        fraction: A guess at the share of the work done, for the progress bar.
        failed: The model raised or returned NaN, so this state must not be checkpointed.
    """

    done: Any
    evaluations: Counter
    next_cost: Any
    fraction: Any
    failed: Any = False

    def without_answer(self) -> Outcome:
        """The outcome of a stage that estimates nothing: only its status and its cost."""
        status = jnp.where(self.done, Status.OK, Status.EVALUATION_LIMIT)
        return Outcome(0.0, 0.0, 0.0, status, self.evaluations)


class Engine(Protocol):
    """A pytree of settings with pure methods on a fixed-shape state.

    Its array leaves are arguments of the compiled program. Any other leaf is compiled in, and
    must be hashable. A step should be short, since a run can only be stopped between steps.

    An engine whose run takes less time than its compile says so with a true ``brief``. With a true
    ``splits``, its ``init`` and ``step`` only join pieces (see ``pieces``), and its other methods
    need only the model's outline. If its steps are too short to pay for a dispatch each, it gives
    ``stride(state, steps, budget)``, which takes several and also returns how many are left. On
    an accelerator a dispatch costs more, so only an engine with a true ``few_steps`` is split.
    """

    @property
    def first_cost(self) -> int:
        """The evaluations that ``init`` makes."""

    def init(self, key: Array) -> Any:
        """The first state. It carries the key."""

    def step(self, state: Any) -> Any:
        """The next state."""

    def progress(self, state: Any) -> Progress:
        """Where the run stands."""

    def report(self, state: Any) -> tuple[Outcome, Any]:
        """The estimate so far, ended or not, and a pytree of whatever else the question needs."""


def can_step(engine: Engine, state: Any, budget: Counter) -> Array:
    """Whether another step is both needed and affordable."""
    progress = engine.progress(state)
    return ~progress.done & ~progress.evaluations.add(progress.next_cost).exceeds(budget)


def steps_within(
    step: Callable[[Any], Any], going: Callable[[Any], Array], state: Any, most: Array | None
) -> tuple[Any, Array]:
    """Step while ``going`` holds, at ``most`` so often. Returns the state and the steps taken."""
    return jax.lax.while_loop(
        lambda carry: going(carry[0]) & (most is None or carry[1] < most),
        lambda carry: (step(carry[0]), carry[1] + 1),
        (state, jnp.int32(0)),
    )
