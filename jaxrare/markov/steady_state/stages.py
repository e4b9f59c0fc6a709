"""One stage of fixed splitting within a cycle, as work for a queue."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxrare.markov.chain import Dynamics, measure
from jaxrare.markov.curves import CELLS, cells
from jaxrare.markov.derived import Clock
from jaxrare.markov.paths import Paths
from jaxrare.markov.steady_state.cycles import came_down
from jaxrare.primitives.masks import count, ranks
from jaxrare.primitives.noise import mixed
from jaxrare.primitives.pytrees import choose, put, pytree, take
from jaxrare.primitives.streams import Seeds, offset
from jaxrare.results.status import Status

SUBLEVELS = 16


@pytree
class Entrances:
    """States at which paths first reached a level, with the root that each descends from."""

    states: Any
    heights: Float[Array, " capacity"]
    roots: Int[Array, " capacity"]


@pytree
class StagePaths:
    """Paths since their entrance, with the number of their states that lie in the event.

    Attributes:
        glimpse: For the curve, the user's coordinate and the duration of one of the states that
            the path has left, each of which is as likely.
    """

    paths: Paths
    roots: Int[Array, " lanes"]
    returned: Bool[Array, " lanes"]
    visits: Shaped[Array, " lanes"]
    glimpse: tuple[Array, Array] | None = None


@pytree
class StageTotals:
    """What the paths of a stage have come to.

    Attributes:
        successes: How many have reached the level. Above the capacity, some were lost.
        reached: How many rose to each of the sublevels on the way.
        visits: The time in the event, for each root. Only the last stage has any.
        squares: The sum over paths of the square of that time.
        fault: A ``Status``, or 0.
        by_level: For the curve, the time of the paths by the user's coordinate.
    """

    entrances: Entrances
    successes: Int[Array, ""]
    reached: Int[Array, " sublevels"]
    visits: Float[Array, " capacity"]
    squares: Float[Array, ""]
    fault: Int[Array, ""]
    by_level: Float[Array, " cells"] | None = None

    @classmethod
    def empty(cls, room: Entrances, has_curve: bool) -> "StageTotals":
        """Before the first path. The contents of ``room`` do not matter."""
        nothing, sublevels = jnp.int32(0), jnp.zeros(SUBLEVELS, jnp.int32)
        times = jnp.zeros_like(room.heights), jnp.zeros(())
        return cls(
            room, nothing, sublevels, *times, nothing, jnp.zeros(CELLS) if has_curve else None
        )


def sublevels_between(low: Array, high: Array) -> Float[Array, "... sublevels"]:
    """Even heights after ``low``. The last is exactly ``high``."""
    shares = jnp.arange(SUBLEVELS - 1, -1, -1) / SUBLEVELS
    return high[..., None] - (high - low)[..., None] * shares


@dataclasses.dataclass(frozen=True)
class Stage:
    """Each source starts ``factor`` paths, which end at the level or with their cycle.

    Attributes:
        sublevels: Heights up to the level, which is the last of them.
        last: In the last stage, paths run to the end of the cycle and count their visits.
        enough: No path starts once this many have succeeded.
        reading, edges: For the curve, the user's coordinate and some levels of it, or no edges.
        owners: The copy that each root comes from.
    """

    chain: Dynamics
    coordinate: Callable[[Any], Any]
    seed: Seeds
    sources: Entrances
    size: Array
    factor: Array
    sublevels: Array
    last: Array
    enough: Array
    recurrency_level: Array
    threshold: Array
    max_steps: Array
    clock: Clock | None
    reading: Any
    edges: Any
    owners: Array

    def available(self, totals: StageTotals) -> Array:
        """How many paths may start."""
        going = (totals.fault == 0) & (totals.successes < self.enough)
        return jnp.where(going, self.size * self.factor, 0)

    def launch(self, jobs: Array) -> StagePaths:
        """Paths at their sources, which are used in turn. The entrance counts as a visit."""
        source = take(self.sources, jobs % jnp.maximum(self.size, 1))
        paths = Paths(source.states, source.heights, source.heights, jnp.zeros_like(jobs))
        glimpse = None if self.edges is None else (source.heights, jnp.zeros(len(jobs)))
        return StagePaths(
            paths, source.roots, jnp.zeros(len(jobs), bool), self._visits(paths), glimpse
        )

    def advance(self, jobs: Array, legs: StagePaths) -> StagePaths:
        """One step."""
        seeds = offset(self.seed, jobs, legs.paths.ages)
        after = legs.paths.advance(self.chain, self.coordinate, seeds)
        returned = came_down(legs.paths, after, self.recurrency_level)
        glimpse, states = legs.glimpse, legs.paths.states
        if glimpse is not None:
            new = (
                measure("coordinate", self.reading, states),
                (self.clock or Clock()).durations(states),
            )
            uniforms = (mixed(mixed(seeds[:, 0]) + seeds[:, 1]) >> 8) * 2.0**-24
            glimpse = choose(uniforms * after.ages < 1, new, glimpse)
        return StagePaths(after, legs.roots, returned, legs.visits + self._visits(after), glimpse)

    def ended(self, jobs: Array, legs: StagePaths) -> Array:
        """A source that has already overshot the level succeeds without a step."""
        broken = jnp.isnan(legs.paths.heights) | (legs.paths.ages >= self.max_steps)
        return legs.returned | self._succeeded(legs) | broken

    def collect(
        self, totals: StageTotals, jobs: Array, legs: StagePaths, ended: Array
    ) -> StageTotals:
        """Keep the entrances, and count the visits."""
        paths, capacity = legs.paths, len(totals.visits)
        won = ended & self._succeeded(legs)
        slots = jnp.where(won, totals.successes + ranks(won), capacity)
        visits = jnp.where(ended & self.last, legs.visits, 0).astype(float)
        faults = jnp.select(
            [~ended | won, jnp.isnan(paths.heights), ~legs.returned],
            [Status.OK, Status.NAN_SCORE, Status.PATH_CUT_OFF],
        )
        peaks = jnp.where(ended, paths.peaks, -jnp.inf)
        # Most lanes have nothing to add, and on a GPU additions to one root wait for each other.
        roots = jnp.where(visits != 0, legs.roots, capacity)
        by_level = totals.by_level
        if by_level is not None and legs.glimpse is not None:
            places = cells(self.owners[legs.roots], legs.glimpse[0][:, None] >= self.edges)
            times = paths.ages * legs.glimpse[1]
            by_level = by_level.at[jnp.where(ended, places, CELLS)].add(times, mode="drop")
        return StageTotals(
            entrances=put(
                totals.entrances, slots, Entrances(paths.states, paths.heights, legs.roots)
            ),
            successes=totals.successes + count(won),
            reached=totals.reached + (peaks >= self.sublevels[:, None]).sum(1, jnp.int32),
            visits=totals.visits.at[roots].add(visits, mode="drop"),
            squares=totals.squares + (visits**2).sum(),
            fault=jnp.maximum(totals.fault, faults.max().astype(jnp.int32)),
            by_level=by_level,
        )

    def _visits(self, paths: Paths) -> Array:
        inside = paths.heights >= self.threshold
        if self.clock is None:
            return inside.astype(jnp.int32)
        return jnp.where(inside, self.clock.counts(paths.states), 0).astype(float)

    def _succeeded(self, legs: StagePaths) -> Array:
        return ~self.last & (legs.paths.heights >= self.sublevels[-1])
