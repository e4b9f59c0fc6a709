"""A population whose first states had very different weights.

Resampling by weight alone would drop a rare start long before it has shown what it leads to. So
half of the population is shared evenly between *strata*, which are bands of the first log weights.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.markov.starts.wide import LOG_REMOTE, Rarity
from jaxrare.primitives.bins import log_sums_by_bin
from jaxrare.primitives.pytrees import pytree, take
from jaxrare.results.status import Status

STRATA, _NATS = 32, 3.0
MOST_DOUBTFUL = 0.05


@pytree
class Strata:
    """The log weight of each member now, and the rarity of its first state.

    Attributes:
        log_lost: The log of the chance of the remote first states whose paths have broken down.
    """

    log_weights: Float[Array, " members"]
    first: Rarity
    log_lost: Float[Array, ""]

    @classmethod
    def of(cls, rarity: Rarity | None) -> "Strata | None":
        """At the start."""
        return None if rarity is None else cls(rarity.log_weights, rarity, jnp.log(0.0))

    def boosts(self, log_merits: Array) -> Float[Array, " members"]:
        """The log of each one's expected copies, over those by weight times merit alone."""
        totals = log_sums_by_bin(self.log_weights + log_merits, self._bands, STRATA)
        live, shares = totals > -jnp.inf, jax.nn.log_softmax(totals)
        boosts = jnp.logaddexp(0, -shares - jnp.log(live.sum())) - jnp.log(2)
        return jnp.where(live, boosts, 0)[self._bands]

    def copied(self, parents: Array, boosts: Array) -> "Strata":
        """The copies, whose weights undo the boosts."""
        return Strata(-boosts[parents], take(self.first, parents), self.log_lost)

    @property
    def is_remote(self) -> Array:
        """Whose breakdown is no error, since no plain run would have met their first states."""
        return self.first.log_weights < LOG_REMOTE

    def losing(self, broken: Array) -> "Strata":
        """With those of these members on record that are remote."""
        logs = jnp.where(broken & self.is_remote, self.first.log_weights, -jnp.inf)
        lost = jax.nn.logsumexp(logs) - jnp.log(len(logs))
        return dataclasses.replace(self, log_lost=jnp.logaddexp(self.log_lost, lost))

    def judged(self, terms: Array, log_value: Array) -> tuple[Array, dict[str, Any]]:
        """From each one's part in an estimate: a status, and the share of the rare starts."""
        shares = jnp.nan_to_num(abs(terms) / abs(terms).sum())
        doubtful = shares @ self.first.doubtful + jnp.exp(self.log_lost - log_value)
        status = jnp.where(doubtful > MOST_DOUBTFUL, Status.RARE_START, 0)
        return status, {"rare_starts": shares @ (self._bands > 0)}

    @property
    def _bands(self) -> Array:
        """The first holds the ordinary starts, which for one normal lie within 2.6 deviations."""
        return (1 - (self.first.log_weights + 1) / _NATS).clip(0, STRATA - 1).astype(jnp.int32)
