"""Paths that jump to ``y`` in proportion to ``P(x, y) v(y)``, and stop in proportion to the reward.

With the true ``v`` this is Doob's transform, and every path scores ``v(start)`` exactly (L'Ecuyer
and Tuffin, "Approximating zero-variance importance sampling in a reliability setting"). A share of
each choice is even among all that can happen, so the estimate is unbiased for any guess at ``v``.

Under a discount ``k`` the waits are faster too, and the weight gains ``exp(k * time)``. That is how
paths are made to arrive within a horizon.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.markov.averages import Paths
from jaxrare.markov.chain import Chain
from jaxrare.markov.tilting.guide import log_guesses
from jaxrare.markov.tilting.sums import AbsorbedProcess, Arrivals
from jaxrare.primitives.pytrees import choose, pytree, take
from jaxrare.primitives.streams import Seeds, map_keyed


@pytree
class Tilted:
    """A term holds the ``rewards``, the ``guide``, and the ``even`` share of each choice.

    If it is ``plain``, paths follow the process's own law instead, and add up their rewards.
    """

    absorbed: AbsorbedProcess
    horizon: Any

    @property
    def chain(self) -> Chain:
        """The chain of jumps."""
        return self.absorbed.chain

    def begin(self, term: dict[str, Any], seeds: Seeds) -> Paths:
        """New paths. One that starts where paths end is paid at once."""
        return self._paths(term, self.absorbed.begin(term["rewards"], seeds))

    def begin_at(self, term: dict[str, Any], states: Any) -> Paths:
        """The same from given states."""
        return self._paths(term, self.absorbed.arrivals(term["rewards"], states))

    def _paths(self, term: dict[str, Any], first: Arrivals) -> Paths:
        lanes = len(first.ends)
        logs = jnp.where(first.ends, jnp.log(first.paid), jnp.where(term["plain"], -jnp.inf, 0))
        ages, broken = jnp.zeros(lanes, jnp.int32), jnp.isnan(first.heights)
        return Paths(first.states, ages, jnp.zeros(lanes), logs.astype(float), first.ends, broken)

    def advance(self, term: dict[str, Any], seeds: Seeds, legs: Paths) -> Paths:
        """Each path, one choice later."""
        moved = self.choose(term, seeds, legs)[0]
        late = moved.times > self.horizon
        logs = moved.logs + jnp.where(moved.ended, term["rewards"]["discount"] * moved.times, 0)
        logs = jnp.where(late, -jnp.inf, logs)
        return Paths(moved.states, moved.ages, moved.times, logs, moved.ended | late, moved.broken)

    def choose(
        self, term: dict[str, Any], seeds: Seeds, legs: Paths
    ) -> tuple[Paths, Float[Array, " lanes"], Float[Array, " lanes"]]:
        """The same with the discount still in the weights, and no horizon.

        Also returns the log of the right side of the equation for ``v`` at the old state, and
        the log of the guess at the new one.
        """
        outlook = self.absorbed.outlook(term["rewards"], legs.states)
        after, (lanes, events) = outlook.after, outlook.rates.shape
        speeds = outlook.rates.sum(1) + term["rewards"]["discount"]

        def with_stop(of_events: Array, of_stop: Any) -> Array:
            return jnp.pad(
                of_events.reshape(lanes, events), ((0, 0), (0, 1)), constant_values=of_stop
            )

        # Stopping to collect the reward is one more event, which ends the path and pays 1.
        log_rates = jnp.log(jnp.column_stack([outlook.rates, outlook.income]))
        log_chances, possible = log_rates - jnp.log(speeds)[:, None], log_rates > -jnp.inf
        guesses = with_stop(log_guesses(term["guide"], after), 0.0)
        products = jnp.where(possible, log_chances + guesses, -jnp.inf)
        backups = jax.nn.logsumexp(products, 1)
        guided = jax.nn.softmax(choose(backups > -jnp.inf, products, log_chances))
        even = possible / possible.sum(1, keepdims=True)
        log_tilted = jnp.log((1 - term["even"]) * guided + term["even"] * even)
        log_tilted = jnp.where(term["plain"], log_chances.at[:, -1].set(-jnp.inf), log_tilted)

        picks, waits = map_keyed(_draw, seeds, log_tilted)
        picked = jnp.arange(lanes), picks
        ended, stays = with_stop(after.ends, True)[picked], (picks == events) | outlook.broken
        weighed = legs.logs + (log_chances - log_tilted)[picked]
        earned = jnp.logaddexp(legs.logs, log_chances[:, -1])
        logs = jnp.where(
            term["plain"],
            jnp.logaddexp(earned, jnp.where(ended, guesses[picked], -jnp.inf)),
            weighed + jnp.where(ended, guesses[picked], 0),
        )
        states = take(after.states, jnp.arange(lanes) * events + jnp.minimum(picks, events - 1))
        moved = Paths(
            states=choose(stays, legs.states, states),
            ages=legs.ages + 1,
            times=legs.times + waits / speeds,
            logs=logs,
            ended=ended,
            broken=outlook.broken,
        )
        return moved, backups, guesses[picked]


def _draw(key: Array, logs: Float[Array, " choices"]) -> tuple[Array, Array]:
    """A race of exponential clocks: its winner, and its time, which is a standard exponential."""
    log_times = -jax.random.gumbel(key, logs.shape) - logs
    return log_times.argmin(), jnp.exp(log_times.min())
