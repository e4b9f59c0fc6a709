"""Run many paths of uneven length on a few lanes, refilling each lane as its path ends."""

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxrare.primitives.loops import repeat_while
from jaxrare.primitives.masks import count, ranks
from jaxrare.primitives.pytrees import choose, pytree


class Work(Protocol):
    """Numbered jobs, each of which is one path. Paths have lanes on their first axis."""

    def available(self, results: Any) -> Int[Array, ""]:
        """Jobs below this number may start. It can fall, to stop further launches."""

    def launch(self, jobs: Int[Array, " lanes"]) -> Any:
        """The paths of these jobs, before their first step. Any number must be harmless."""

    def advance(self, jobs: Int[Array, " lanes"], paths: Any) -> Any:
        """Each path, one step later."""

    def ended(self, jobs: Int[Array, " lanes"], paths: Any) -> Bool[Array, " lanes"]:
        """Which paths have ended. A path may end before its first step."""

    def collect(self, results: Any, jobs: Array, paths: Any, ended: Bool[Array, " lanes"]) -> Any:
        """Add the paths that have just ended to the results."""


@pytree
class Queue:
    """Lanes at work. A path that has started always runs to its end, however long that takes:
    keeping only the first to finish would favour short paths.

    Attributes:
        started: How many jobs have been given a lane.
    """

    jobs: Int[Array, " lanes"]
    busy: Bool[Array, " lanes"]
    paths: Any
    started: Int[Array, ""]
    results: Any

    @classmethod
    def idle(cls, work: Work, lanes: int, results: Any) -> "Queue":
        """Lanes before the first job."""
        jobs = jnp.zeros(lanes, jnp.int32)
        return cls(jobs, jnp.zeros(lanes, bool), work.launch(jobs), jnp.int32(0), results)

    def reopened(self, results: Any) -> "Queue":
        """The same lanes, once drained, before the first job of other work."""
        return dataclasses.replace(self, started=jnp.int32(0), results=results)

    def drained(self, work: Work) -> Bool[Array, ""]:
        """Whether every job has ended."""
        return ~self.busy.any() & (self.started >= work.available(self.results))

    def run(self, work: Work, ticks: int | None = None) -> tuple["Queue", Array, Array]:
        """Step the lanes until they are drained, or at most ``ticks`` times.

        Returns the queue, the steps made on all lanes, and how many of them moved a path.
        """

        def tick(run: _Run) -> _Run:
            queue, moved = run.queue._tick(work, run.going)
            made = run.ticks + run.going
            going = ~queue.drained(work) & (ticks is None or made < ticks)
            return _Run(queue, going, made, run.moved + moved)

        start = _Run(self, ~self.drained(work), jnp.int32(0), jnp.int32(0))
        end = repeat_while(lambda run: run.going, tick, start, ticks)
        return end.queue, end.ticks * len(self.jobs), end.moved

    def _tick(self, work: Work, going: Array) -> tuple["Queue", Array]:
        offered = self.started + ranks(~self.busy)
        fresh = going & ~self.busy & (offered < work.available(self.results))
        jobs = jnp.where(fresh, offered, self.jobs)
        paths = choose(fresh, work.launch(jobs), self.paths)
        busy = self.busy | fresh
        moving = going & busy & ~work.ended(jobs, paths)
        paths = choose(moving, work.advance(jobs, paths), paths)
        ended = busy & work.ended(jobs, paths)
        results = work.collect(self.results, jobs, paths, ended)
        queue = Queue(jobs, busy & ~ended, paths, self.started + count(fresh), results)
        return queue, count(moving)


@pytree
class _Run:
    queue: Queue
    going: Bool[Array, ""]
    ticks: Int[Array, ""]
    moved: Int[Array, ""]
