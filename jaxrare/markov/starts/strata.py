"""A population whose first states had very different weights.

Resampling by weight alone would drop a rare start long before it has shown what it leads to. So
half of the population is shared evenly between *strata*, which are bands of the first log weights.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.markov.starts.wide import Rarity
from jaxrare.primitives.bins import log_sums_by_bin
from jaxrare.primitives.pytrees import pytree, take
from jaxrare.results.status import Status

STRATA, _NATS = 32, 3.0
MOST_DOUBTFUL = 0.05


@pytree
class Strata:
    """The log weight of each member now, and the rarity of its first state."""

    log_weights: Float[Array, " members"]
    first: Rarity

    @classmethod
    def of(cls, rarity: Rarity | None) -> "Strata | None":
        """At the start."""
        return None if rarity is None else cls(rarity.log_weights, rarity)

    def boosts(self, log_merits: Array) -> Float[Array, " members"]:
        """The log of each one's expected copies, over those by weight times merit alone."""
        totals = log_sums_by_bin(self.log_weights + log_merits, self._bands, STRATA)
        live, shares = totals > -jnp.inf, jax.nn.log_softmax(totals)
        boosts = jnp.logaddexp(0, -shares - jnp.log(live.sum())) - jnp.log(2)
        return jnp.where(live, boosts, 0)[self._bands]

    def copied(self, parents: Array, boosts: Array) -> "Strata":
        """The copies, whose weights undo the boosts."""
        return take(dataclasses.replace(self, log_weights=-boosts), parents)

    def judged(self, terms: Array) -> tuple[Array, dict[str, Any]]:
        """From each one's part in an estimate: a status, and the share of the rare starts."""
        shares = jnp.nan_to_num(abs(terms) / abs(terms).sum())
        status = jnp.where(shares @ self.first.doubtful > MOST_DOUBTFUL, Status.RARE_START, 0)
        return status, {"rare_starts": shares @ (self._bands > 0)}

    @property
    def _bands(self) -> Array:
        """The first holds the ordinary starts, which for one normal lie within 2.6 deviations."""
        return (1 - (self.first.log_weights + 1) / _NATS).clip(0, STRATA - 1).astype(jnp.int32)
