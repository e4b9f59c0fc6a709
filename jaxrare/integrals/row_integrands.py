"""Several events as one integrand, and the draws that are summed for each of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.integrals.draws import Draws, Tally
from jaxrare.integrals.integrands import Integrand, log_indicator
from jaxrare.primitives.pytrees import pytree, take
from jaxrare.proposals.trials import Batch
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import piece


@pytree
class Sweep(Integrand):
    """``sum_k 1{score >= level_k} / p_k``, in which every row has the same mass.

    The walks that cool and the proposal follow it. No answer does, so ``p_k`` may be rough.

    Attributes:
        log_sizes: The log of each ``p_k``.
    """

    levels: Float[Array, " rows"]
    log_sizes: Float[Array, " rows"]

    def log_value(self, scores: Array) -> Array:
        """``log f``."""
        terms = log_indicator(scores[..., None], self.levels) - self.log_sizes
        return jax.nn.logsumexp(terms, axis=-1)

    def reaches(self, scores: Array) -> Array:
        """The rarest row."""
        return scores >= self.levels.max()


@pytree
class RowDraws(Draws):
    """Its ``integrand``, ``rest`` and tally are stacked, so every row has its own cap and error."""

    def each(self, function: Any, *stacked: Any) -> Any:
        """The results of a function of each row's own engine, and of its part of other arrays."""
        shared = {name: getattr(self, name) for name in Draws.__dataclass_fields__}

        def on_row(row: Any) -> Any:
            return function(Draws(**shared | {"integrand": row[0], "rest": row[1]}), *row[2:])

        return jax.lax.map(on_row, (self.integrand, self.rest, *stacked))

    @piece(light=True)
    def init(self, key: Array) -> tuple[Array, Array, Tally]:
        """A key, the log of the least rough value, and empty tallies."""
        log_units, tallies = self.each(lambda row: row.init(key)[1:])
        return key, jnp.where(self._vouched_for, log_units, 0).min(), tallies

    def progress(self, state: tuple[Array, Array, Tally]) -> Progress:
        """The draws go on while any row wants more."""
        rows = self.each(lambda row, tally: row.progress((*state[:2], tally)), state[2])
        failed = (rows.failed & self._vouched_for).any()
        done, spent = rows.done.all() | failed, take(rows.evaluations, 0)
        return Progress(done, spent, self.drawing.size, rows.fraction.min(), failed)

    def report(self, state: tuple[Array, Array, Tally]) -> Any:
        """The tallies, and the undefined score that mattered most."""
        outcome, details = super().report(state)
        worst = jnp.argmax(jnp.where(self._vouched_for, state[2].undefined, -jnp.inf))
        return outcome, details | {"offender": state[2].offender[worst]}

    @property
    def _vouched_for(self) -> Array:
        """By walks or by a search. No other row is trusted, so none may end the run."""
        return self.rest.trusts.any(1) | (self.rest.sums.unseen < 1)

    @piece(hot=True, donates=True)
    def _add(self, tally: Tally, key: Array, batch: Batch, scores: Array) -> Tally:
        return self.each(lambda row, own: row._add(own, key, batch, scores), tally)
