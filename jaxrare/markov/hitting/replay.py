"""Whole paths of a branching run, simulated again from their seeds instead of being stored."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrare.markov.chain import Dynamics
from jaxrare.markov.paths import Paths
from jaxrare.primitives.loops import repeat_while
from jaxrare.primitives.pytrees import choose, put, pytree, take
from jaxrare.primitives.streams import Seeds, offset

T = TypeVar("T")


@pytree
class Lineage:
    """For each stage and each path that it hands on, the parent and the age at the hand-over."""

    parents: Int[Array, "stages paths"]
    ages: Int[Array, "stages paths"]

    @classmethod
    def empty(cls, stages: int, paths: int) -> "Lineage":
        """Room for the given number of stages."""
        return cls(jnp.zeros((stages, paths), jnp.int32), jnp.zeros((stages, paths), jnp.int32))

    def record(self, stage: Array, parents: Array, ages: Array) -> "Lineage":
        """Add one stage."""
        return put(self, stage, Lineage(parents, ages))

    def replay(
        self,
        chain: Dynamics,
        coordinate: Callable[[Any], Any],
        seeds: Seeds,
        stages: Array,
        picks: Int[Array, " samples"],
        points: int,
        firsts: Any = None,
    ) -> tuple[Paths, Int[Array, "samples points"], Array]:
        """The picked paths at evenly spaced times, those times, and the chain steps made.

        ``seeds[0]`` drew the first states, unless they are given as ``firsts``, and
        ``seeds[1 + stage]`` drew the steps of each stage.
        """

        def back(children: Array, stage: Array) -> tuple[Array, Any]:
            parents = jnp.where(stage < stages, self.parents[stage, children], children)
            return parents, (parents, jnp.where(stage < stages, self.ages[stage, children], -1))

        every_stage = jnp.arange(len(self.parents))
        founders, (lanes, ends) = jax.lax.scan(back, picks, every_stage, reverse=True)
        lengths = jnp.maximum(ends.max(0), 0)
        rows = jnp.arange(len(picks))

        def advance(time: Array, paths: Paths) -> Paths:
            stage = jnp.argmax(ends >= time, axis=0)
            own = offset(seeds[stage + 1], lanes[stage, rows], time)
            return paths.advance(chain, coordinate, own)

        states = (
            chain.begin(offset(seeds[0], founders)) if firsts is None else take(firsts, founders)
        )
        kept = evenly_spaced(Paths.at(coordinate, states), advance, lengths, points)
        return kept, kept.ages, len(picks) * lengths.max()


def evenly_spaced(
    first: T, advance: Callable[[Array, T], T], lengths: Int[Array, " samples"], points: int
) -> T:
    """Run paths to their lengths by ``advance(time, paths)``, and keep them at even times.

    Both ends are kept, and a path with fewer steps than points repeats its last state.
    """
    strides = jnp.maximum(-(-lengths // (points - 1)), 1)
    rows = jnp.arange(len(lengths))

    def forward(carry: tuple[Array, T, T]) -> tuple[Array, T, T]:
        before, paths, kept = carry
        time = before + 1
        paths = choose(time <= lengths, advance(time, paths), paths)
        # A slot is overwritten until its own time comes.
        slots = -(-jnp.minimum(time, lengths) // strides)
        return time, paths, jax.tree.map(lambda all, new: all.at[rows, slots].set(new), kept, paths)

    kept = jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], points, axis=1), first)
    longest = lengths.max()
    kept = repeat_while(lambda carry: carry[0] < longest, forward, (jnp.int32(0), first, kept))[2]
    slots = jnp.minimum(jnp.arange(points), -(-lengths // strides)[:, None])
    return jax.tree.map(lambda leaf: leaf[rows[:, None], slots], kept)
