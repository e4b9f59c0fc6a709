"""What the runtime asks of an engine."""

from typing import Any, Protocol

from jaxtyping import Array

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree
from jaxrare.results.outcome import Outcome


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


class Engine(Protocol):
    """A pytree of settings with pure methods on a fixed-shape state.

    Its array leaves are arguments of the compiled program. Any other leaf is compiled in, and
    must be hashable. A step should be short, since a run can only be stopped between steps.
    An engine whose run takes less time than its compile may say so with a true ``brief``. It may
    also name, in ``light``, those of "start", "advance" and "report" that do hardly any work.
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
