"""Whole paths of a branching run, simulated again from their seeds instead of being stored."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrare.markov.chain import Chain
from jaxrare.markov.paths import Paths
from jaxrare.primitives.pytrees import choose, put, pytree
from jaxrare.primitives.streams import Seeds, offset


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
        chain: Chain,
        coordinate: Callable[[Any], Any],
        seeds: Seeds,
        stages: Array,
        picks: Int[Array, " samples"],
        points: int,
    ) -> tuple[Paths, Int[Array, "samples points"], Array]:
        """The picked paths at evenly spaced times, those times, and the chain steps made.

        Both ends are kept, and a path with fewer steps than points repeats its last state.
        ``seeds[0]`` drew the first states, and ``seeds[1 + stage]`` the steps of each stage.
        """

        def back(children: Array, stage: Array) -> tuple[Array, Any]:
            parents = jnp.where(stage < stages, self.parents[stage, children], children)
            return parents, (parents, jnp.where(stage < stages, self.ages[stage, children], -1))

        every_stage = jnp.arange(len(self.parents))
        founders, (lanes, ends) = jax.lax.scan(back, picks, every_stage, reverse=True)
        lengths = jnp.maximum(ends.max(0), 0)
        strides = jnp.maximum(-(-lengths // (points - 1)), 1)
        rows = jnp.arange(len(picks))

        def forward(before: Array, carry: tuple[Paths, Paths]) -> tuple[Paths, Paths]:
            paths, kept = carry
            time = before + 1
            stage = jnp.argmax(ends >= time, axis=0)
            moved = paths.advance(
                chain, coordinate, offset(seeds[stage + 1], lanes[stage, rows], time)
            )
            paths = choose(time <= lengths, moved, paths)
            # A slot is overwritten until its own time comes.
            slots = -(-paths.ages // strides)
            return paths, jax.tree.map(lambda all, new: all.at[rows, slots].set(new), kept, paths)

        first = Paths.begin(chain, coordinate, offset(seeds[0], founders))
        kept = jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], points, axis=1), first)
        _, kept = jax.lax.fori_loop(jnp.int32(0), lengths.max(), forward, (first, kept))
        slots = jnp.minimum(jnp.arange(points), -(-lengths // strides)[:, None])
        kept = jax.tree.map(lambda leaf: leaf[rows[:, None], slots], kept)
        return kept, kept.ages, len(picks) * lengths.max()
