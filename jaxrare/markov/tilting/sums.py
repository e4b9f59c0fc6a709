"""What a path of a jump process earns, and the equation that its expectation solves.

Each quantity that the questions need is a mean ``v`` of rewards along a path, so that

    v(x) = reward(x) + sum_y P(x, y) v(y),    P(x, y) = rate(x, y) / (total rate(x) + discount),

where ``v(y)`` is a fixed payment if the path ends on arriving at ``y``. For a probability, ``v`` is
the committor.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.markov import jump_process
from jaxrare.markov.chain import Chain
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.primitives.pytrees import choose, pytree
from jaxrare.primitives.streams import Seeds

# The numbers of one mean, as a dict of scalars so that a checkpoint can hold it.
Rewards = dict[str, Any]


def rewards(
    *,
    from_home: bool = False,
    ends_in_target: bool = True,
    at_target: float = 0.0,
    at_return: float = 0.0,
    per_time: float = 0.0,
    per_time_in_target: float = 0.0,
    discount: float = 0.0,
) -> Rewards:
    """Payments on arrival, rewards for each unit of time, and where paths begin and end."""
    numbers = {"at_target": at_target, "at_return": at_return, "discount": discount}
    numbers |= {"per_time": per_time, "per_time_in_target": per_time_in_target}
    flags = {"from_home": np.asarray(from_home), "ends_in_target": np.asarray(ends_in_target)}
    return flags | {name: np.asarray(x, jnp.result_type(float)) for name, x in numbers.items()}


@pytree
class Arrivals:
    """States as a path finds them.

    Attributes:
        ends: The path ends here, with the payment ``paid``.
    """

    states: Any
    heights: Float[Array, "..."]
    ends: Bool[Array, "..."]
    paid: Float[Array, "..."]


@pytree
class Outlook:
    """What can happen next in each state.

    Attributes:
        income: The reward for each unit of time.
        broken: The rates are unsound or all zero, or an event leads to a NaN.
    """

    rates: Float[Array, "lanes events"]
    income: Float[Array, " lanes"]
    after: Arrivals
    broken: Bool[Array, " lanes"]


@pytree
class AbsorbedProcess:
    """A process with its target, and the set that ends a path in failure.

    Attributes:
        home: One state, to which cycles return. Without it, the set is where the coordinate is
            at most 0.
    """

    process: JumpProcess
    target: TargetSet
    home: Any = None

    @property
    def chain(self) -> Chain:
        """The chain of jumps."""
        return jump_process.jump_chain(self.process)

    def begin(self, rewards: Rewards, seeds: Seeds) -> Arrivals:
        """First states. A path from home has not yet returned to it."""
        states = self.chain.begin(seeds)
        if self.home is not None:
            states = choose(rewards["from_home"], self.home, states)
        first = self.arrivals(rewards, states)
        return Arrivals(states, first.heights, first.ends & ~rewards["from_home"], first.paid)

    def arrivals(self, rewards: Rewards, states: Any) -> Arrivals:
        """Which of the states end a path, and what it is paid."""
        heights = self.target.heights(states)
        hit = (heights >= self.target.threshold) & rewards["ends_in_target"]
        returned = heights <= 0
        if self.home is not None:
            same = jax.tree.leaves(jax.tree.map(jnp.equal, states, self.home))
            returned = jnp.stack([part.reshape(len(heights), -1).all(1) for part in same]).all(0)
        paid = jnp.where(hit, rewards["at_target"], rewards["at_return"])
        return Arrivals(states, heights, hit | returned, paid)

    def outlook(self, rewards: Rewards, states: Any) -> Outlook:
        """The rates in each state, and where its events lead, with one row for each pair."""
        rates = jump_process.rates_of(self.process, states)
        following = jump_process.successors(self.process, states, rates.shape[1])
        after = self.arrivals(rewards, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), following))
        lost = (jnp.isnan(after.heights).reshape(rates.shape) & (rates > 0)).any(1)
        income = rewards["per_time"] + rewards["per_time_in_target"] * self.target.holds(states)
        broken = jump_process.unsound(rates) | (rates.sum(1) == 0) | lost
        return Outlook(rates, income, after, broken)
