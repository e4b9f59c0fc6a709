"""A systematic Gibbs sweep over the variables of a CNF formula, on bit-packed walks."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, UInt8

from jaxrare.counting.occurrences import Occurrences, pack_assignments, unpack_assignments
from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives import bits
from jaxrare.primitives.platforms import by_platform
from jaxrare.primitives.pytrees import pytree
from jaxrare.primitives.rows import Scratch, row, rows, set_row
from jaxrare.walks.samplers.protocol import Draws, Sampler, Target

# With room for several sweeps, a move aims to flip this share of the variables.
_FLIPS_A_MOVE = 0.13
# One sweep leaves the score correlated with the last, and a second adds little to a move's time.
_FEWEST_SWEEPS = 2


@dataclasses.dataclass(frozen=True)
class Gibbs(Sampler):
    """Redraw each variable in turn, uniformly among the values that keep the score at the level.

    A sweep counts as one evaluation. Its time and memory are linear in the number of literals,
    whatever the lengths of the clauses.

    Attributes:
        most_sweeps: Above 1, a move makes two sweeps, and up to this many where few variables
            are free to flip, as they are near the solutions of a structured formula.
    """

    most_sweeps: int = 1

    def __post_init__(self) -> None:
        if not (isinstance(self.most_sweeps, numbers.Integral) and self.most_sweeps >= 1):
            raise ValueError(
                f"most_sweeps must be a whole number of at least 1; got {self.most_sweeps!r}."
            )

    @property
    def cost(self) -> int:
        """The most sweeps of one move."""
        return self.most_sweeps

    def mixing_moves(self, model: ScoredModel) -> int:
        """A move already visits every variable."""
        return 1

    def check(self, model: ScoredModel) -> None:
        """Refuse any model but a formula."""
        if not isinstance(getattr(model, "occurrences", None), Occurrences):
            raise TypeError(
                f"Gibbs() samples a Formula; got {type(model).__name__}. Leave sampler= out."
            )

    def init(self, draws: Draws) -> Array:
        """The share of the variables that a sweep flips, which is a half at first."""
        return jnp.full((), 0.5, draws.scores.dtype)

    def move(self, key: Array, target: Target, draws: Draws, tuning: Any) -> tuple[Draws, Any]:
        """Sweep every active lane."""
        formula: Any = target.model
        lanes, most = len(draws.scores), formula.num_clauses + 1
        occurrences = jax.tree.map(jnp.asarray, formula.occurrences)
        # The level may be infinite, and beyond the range of scores all levels act alike.
        least = jnp.clip(jnp.ceil(target.level), -most, most).astype(jnp.int32)
        # No flip makes up for the slack that an inactive lane is given.
        slack = jnp.where(target.active, draws.scores.astype(jnp.int32) - least, -(2**30))
        sweeps: Any = 1
        if self.most_sweeps > 1:
            wanted = _FLIPS_A_MOVE / jnp.maximum(tuning, _FLIPS_A_MOVE / self.most_sweeps)
            sweeps = jnp.maximum(jnp.round(wanted), _FEWEST_SWEEPS).astype(jnp.int32)

        def sweep(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            _, values, slack = carry
            coins = bits.coins(key, len(values), lanes, stream=index)
            inputs = values, coins, slack, jnp.int32(target.sign)
            if formula.groups is None:
                return values, *_sweep(occurrences, *inputs)
            groups = jax.tree.map(jnp.asarray, formula.groups)
            return values, *by_platform(
                lambda: _sweep(occurrences, *inputs), lambda: groups.sweep(*inputs)
            )

        before = pack_assignments(draws.states)
        last_but_one, after, slack = jax.lax.fori_loop(
            0, sweeps, sweep, (before, before, bits.fold(slack))
        )
        if self.most_sweeps > 1:
            # The sweeps follow from earlier moves, and each lane has a say of 1 / lanes in them,
            # so that no lane's own path decides how far it runs.
            flips = jax.lax.population_count(last_but_one ^ after).sum(dtype=tuning.dtype)
            flips /= max(formula.num_variables, 1)
            tuning += (flips - tuning * target.active.sum(dtype=tuning.dtype)) / lanes
        scores = (bits.unfold(slack, lanes) + least).astype(draws.scores.dtype)
        changed = bits.unpack(jnp.bitwise_or.reduce(before ^ after, axis=0))
        moved = Draws(
            states=unpack_assignments(after, lanes),
            scores=jnp.where(target.active, scores, draws.scores),
            evaluations=draws.evaluations + target.active * jnp.int32(sweeps),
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
        trial: The slack if the current variable flips, over its blocks so far.
        earlier: For each slot of the block, whether an earlier literal of its clause is true.
        votes: The block's positive literals that decide a clause, and negated ones that do not.
        tallies: The number of those votes.
    """

    table: UInt8[Array, "blocks width bytes"]
    values: UInt8[Array, "variables bytes"]
    slack: Int[Array, "8 bytes"]
    trial: Int[Array, "8 bytes"]
    earlier: Scratch
    votes: Scratch
    tallies: Scratch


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
    closes = (where.variable != jnp.roll(where.variable, -1)) & (where.variable < len(start) - 1)

    def visit(block: Array, sweep: _Sweep) -> _Sweep:
        variable, sign = row(where.variable, block), row(where.sign, block)
        neighbours = rows(sweep.values, row(earlier_variable, block))
        neighbours ^= bits.everywhere(row(earlier_negated, block))
        earlier = sweep.earlier.store(
            neighbours | rows(sweep.table, row(where.previous, block)), block
        )
        table = set_row(sweep.table, earlier.value, block)
        later = rows(table, row(where.following, block))
        decides = ~(earlier.value | later) & bits.everywhere(sign != 0)
        votes = sweep.votes.store(decides ^ bits.everywhere(sign < 0), block)
        tallies = sweep.tallies.store(bits.tally(votes.value), block)
        # What the variable adds to the score by being true rather than false.
        gain = direction * (tallies.value.astype(jnp.int32) - row(negations, block))
        value = row(start, variable)
        trial = jnp.where(row(opens, block), sweep.slack, sweep.trial)
        trial += jnp.where(bits.unpack(value), -gain, gain)
        heads = row(coins, variable) & bits.everywhere(row(closes, block))
        values = set_row(sweep.values, value ^ (heads & bits.pack(trial >= 0)), variable)
        # All ones where the flip is refused. XLA does not vectorise the same as a select.
        stays = (trial | (bits.unpack(heads).astype(jnp.int32) - 1)) >> 31
        slack = trial ^ ((trial ^ sweep.slack) & stays)
        return _Sweep(table, values, slack, trial, earlier, votes, tallies)

    table = where.true_from_here(start)
    blank = jnp.zeros_like(table[0])
    places = map(Scratch.like, (blank, blank, bits.tally(blank)))
    last = where.loop(visit, _Sweep(table, start, slack, slack, *places))
    return last.values, last.slack
