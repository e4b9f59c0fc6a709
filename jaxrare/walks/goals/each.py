"""Several thresholds or tails as one goal: the walks pass them all on their way to the rarest."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import positions
from jaxrare.primitives.pytrees import choose, pytree
from jaxrare.results.outcome import Outcome, Outcomes
from jaxrare.results.status import Status
from jaxrare.walks import crossing
from jaxrare.walks.goals.tail import Tail, TailTally
from jaxrare.walks.record import Generation, Snapshot


@pytree
class BareTail(Tail):
    """A ``Tail`` with no curve and no samples."""

    def report(self, tally: TailTally, snapshot: Snapshot) -> tuple[Outcome, dict[str, Any]]:
        """The estimate alone."""
        return super().report(tally, snapshot)[0], {}

    def _rows(self, generation: Generation) -> Any:
        return None, None


@pytree
class EachTally:
    """The tallies of the ``rows``, and the ``reports`` of those that are done."""

    rows: Any
    reports: Any
    done: Array
    fraction: Array
    patience: Array


@pytree
class Each:
    """Goals that are stacked on the first axis. Each reports as if the run had ended with it."""

    goals: Any

    @property
    def floor(self) -> Any:
        """That of the rarest."""
        return jnp.max(self.goals.floor)

    def init(self, generation: Generation, stop_variate: Array) -> EachTally:
        """Empty tallies and reports."""
        rows = jax.vmap(lambda goal: goal.init(generation, stop_variate))(self.goals)
        shapes = jax.eval_shape(jax.vmap(_ended, (0, 0, None)), self.goals, rows, generation)
        reports = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return EachTally(rows, reports, jnp.bool_(False), jnp.zeros(()), generation.patience)

    def absorb(self, tally: EachTally, generation: Generation) -> EachTally:
        """Add one level, and take the reports of the rows that end within it."""
        rows = jax.vmap(lambda goal, own: goal.absorb(own, generation))(self.goals, tally.rows)

        def report(row: Any) -> Any:
            ends, goal, own, former = row
            return jax.lax.cond(ends, lambda: _ended(goal, own, generation), lambda: former)

        ending, done = rows.done & ~tally.rows.done, rows.done | tally.rows.done
        reports = jax.lax.map(report, (ending, self.goals, rows, tally.reports))
        rows = replace(rows, done=done)
        return EachTally(rows, reports, done.all(), rows.fraction.min(), tally.patience)

    def report(self, tally: EachTally, snapshot: Snapshot) -> tuple[Outcome, Any]:
        """A row that is not done reports where the run stands, which is a bound."""
        latest = jax.vmap(lambda goal, own: goal.report(own, snapshot))(self.goals, tally.rows)
        rows, details = choose(tally.rows.done, tally.reports, latest)
        if snapshot.exact:
            rows = replace(rows, degrees=latest[0].degrees, ancestors=latest[0].ancestors)
        # A row that cannot be reached does not stop the others' replicas. A limit does.
        is_of_use = (rows.status < Status.EXTINCT).any()
        goes_on = is_of_use & (snapshot.status < Status.EVALUATION_LIMIT)
        status = jnp.where(goes_on, Status.OK, snapshot.status)
        failed = (snapshot.status == Status.NAN_SCORE) * Status.NAN_SCORE.value
        rows = replace(rows, status=jnp.maximum(rows.status, failed))
        return Outcomes(1.0, 0.0, 0.0, status, snapshot.evaluations, rows=rows), {"rows": details}


def _ended(goal: Any, tally: Any, generation: Generation) -> Any:
    """The goal's report, once the walks that are short of its end have been dropped."""
    walks, level = generation.walks, jnp.fmin(generation.level, goal.floor)
    crossed, volume = crossing.begin(walks, generation.volume, level, level)
    spread = jnp.maximum(jnp.sum(volume.influences**2), volume.ideal_variance)
    volume = replace(
        volume,
        log_tail=volume.log_at_least,
        variance=spread + volume.marks_variance,
        ancestors=1 / jnp.sum((crossed.entrants / crossed.reached) ** 2),
    )
    alive, status = walks.scores >= level, jnp.int32(Status.OK)
    ended = Snapshot(walks, alive, positions(alive), volume, status, 0 * level, Counter.of(), False)
    return goal.report(tally, ended)
