"""A systematic Gibbs sweep over the variables of a CNF formula, on 32 walks to a word."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, UInt32

from jaxrare.models.cnf import Formula
from jaxrare.models.occurrences import (
    Occurrences,
    pack_assignments,
    row,
    set_row,
    slots,
    unpack_assignments,
)
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import bits
from jaxrare.primitives.pytrees import pytree
from jaxrare.samplers.protocol import Draws, Sampler, Target


@dataclasses.dataclass(frozen=True)
class Gibbs(Sampler):
    """Redraw each variable in turn, uniformly among the values that keep the score at the level.

    A sweep counts as one evaluation. Its time and memory are linear in the number of literals,
    whatever the lengths of the clauses.
    """

    def check(self, model: ScoredModel) -> None:
        """Refuse any model but a formula."""
        if not isinstance(model, Formula):
            raise TypeError(
                f"Gibbs() samples a Formula; got {type(model).__name__}. Leave sampler= out."
            )

    def move(self, key: Array, target: Target, draws: Draws, tuning: Any) -> tuple[Draws, Any]:
        """One sweep of every active lane."""
        assert isinstance(target.model, Formula)
        lanes, most = len(draws.scores), target.model.num_clauses + 1
        # The level may be infinite, and beyond the range of scores all levels act alike.
        least = jnp.clip(jnp.ceil(target.level), -most, most).astype(jnp.int32)
        before = pack_assignments(draws.states)
        coins = jax.random.bits(key, before.shape, jnp.uint32) & bits.pack(bits.fold(target.active))
        after, slack = _sweep(
            target.model.occurrences.on_device(),
            before,
            coins,
            bits.fold(draws.scores.astype(jnp.int32) - least),
            jnp.asarray(target.sign, jnp.int32),
        )
        scores = (bits.unfold(slack, lanes) + least).astype(draws.scores.dtype)
        changed = bits.unpack(jnp.bitwise_or.reduce(before ^ after, axis=0))
        moved = Draws(
            states=unpack_assignments(after, lanes),
            scores=jnp.where(target.active, scores, draws.scores),
            evaluations=draws.evaluations + target.active,
            accepted=draws.accepted + bits.unfold(changed, lanes),
        )
        return moved, tuning


@pytree
class _Sweep:
    """A sweep between two blocks of literals.

    Attributes:
        table: For a slot still to come, whether it or a later literal of its clause is true.
            For a slot that is done, whether an earlier one is.
        values: The assignments.
        slack: The score less the level.
        gain: What the current variable adds to the score by being true, over its blocks so far.
        new_rows: The last block's rows of ``table``. They are written at the top of the next
            step, because XLA copies an array that a step reads and then updates.
        new_value: Likewise the last block's row of ``values``.
    """

    table: UInt32[Array, "blocks width words"]
    values: UInt32[Array, "variables words"]
    slack: Int[Array, "32 words"]
    gain: Int[Array, "32 words"]
    new_rows: UInt32[Array, "width words"]
    new_value: UInt32[Array, " words"]


def _sweep(
    where: Occurrences, start: Array, coins: Array, slack: Array, direction: Array
) -> tuple[Array, Array]:
    """Flip each variable whose coin says so and whose flip the slack allows.

    A variable decides a clause when no other literal of it is true. The later literals have not
    moved yet, so one pass backwards settles them. The earlier ones are final, and each literal
    hands them on to the next. No clause needs a counter.
    """
    earlier_variable = where.variable[where.previous // where.sign.shape[1]]
    earlier_negated = where.sign.reshape(-1)[where.previous] < 0
    negations = (where.sign < 0).sum(1, dtype=jnp.int32)
    opens = where.variable != jnp.roll(where.variable, 1)
    closes = where.variable != jnp.roll(where.variable, -1)

    def settle(sweep: _Sweep, block: Array) -> tuple[Array, Array]:
        last = jnp.maximum(block - 1, 0)
        return (
            set_row(sweep.table, sweep.new_rows, last),
            set_row(sweep.values, sweep.new_value, row(where.variable, last)),
        )

    def visit(block: Array, sweep: _Sweep) -> _Sweep:
        table, values = settle(sweep, block)
        variable, sign = row(where.variable, block), row(where.sign, block)
        earlier = slots(table, row(where.previous, block)) | (
            slots(values, row(earlier_variable, block))
            ^ bits.everywhere(row(earlier_negated, block))
        )
        later = slots(table, row(where.following, block))
        decides = ~(earlier | later) & bits.everywhere(sign != 0)
        # Positive literals that decide, less negated ones that do, in a single tally.
        gain = bits.tally(decides ^ bits.everywhere(sign < 0)) - row(negations, block)
        gain += jnp.where(row(opens, block), 0, sweep.gain)
        value = row(start, variable)
        slack = sweep.slack + direction * jnp.where(bits.unpack(value), -gain, gain)
        flips = bits.pack(slack >= 0) & row(coins, variable) & bits.everywhere(row(closes, block))
        slack = jnp.where(bits.unpack(flips), slack, sweep.slack)
        return _Sweep(table, values, slack, gain, earlier, value ^ flips)

    table = where.true_from_here(start)
    first = _Sweep(table, start, slack, jnp.zeros_like(slack), table[0], start[0])
    last = jax.lax.fori_loop(0, where.used, visit, first)
    return settle(last, where.used)[1], last.slack
