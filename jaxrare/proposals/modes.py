"""The part of a proposal that sits on an event's failure modes, of which there may be thousands.

A mode is a *cut*, some discrete inputs at their rare values, together with a *half-space* of the
other inputs. Either may be absent. One point stands for both: it has the cut's inputs on their
edges, and the others at the half-space's nearest point, which is its design point.

A draw picks a mode by its chance, forces the cut, and lands in the half-space (Karp and Luby,
"Monte-Carlo algorithms for the planar multiterminal network reliability problem"; Au and Beck,
"First excursion probabilities for linear systems by very efficient importance sampling").
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float, Int

from jaxrare.models.outline import failed, rare_chances
from jaxrare.models.probe import Points
from jaxrare.primitives import noise
from jaxrare.primitives.masks import sums
from jaxrare.primitives.platforms import by_platform
from jaxrare.primitives.pytrees import pytree

T = TypeVar("T")

# A boundary may curve, so the first laws of a draw begin this many nats short of a half-space. The
# ``SOFT`` law is a wide normal on the design point, which has no edge at all. In the ``PARTS`` law
# every part fails by itself, which serves cuts that were missed or are too many to list.
_SHORT = np.array([0.05, 0.7, 2.5], np.float32)
SOFT, PARTS, LAWS = len(_SHORT), len(_SHORT) + 1, len(_SHORT) + 2
# A mode whose cut is not complete at a point is this far from it.
FAR = 1e4
# Points that are nearer than this stand for one mode.
SAME_POINT = 0.4
_SLOTS_A_MODE, _ACCELERATOR_BLOCK, _BUSY_BLOCK = 8, 32, 2**22


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision on every device."""
    return jnp.matmul(left, right, precision="highest")


def capacity(inputs: int) -> int:
    """The most modes that are kept."""
    return int(np.clip(2 ** (21 - (inputs - 1).bit_length()), 512, 4096))


def first_shares(edges: Array | None) -> Array:
    """How the first proposal shares its draws among the laws: evenly, the edged ones as one."""
    has_parts = False if edges is None else edges.any()
    shares = jnp.array([*[1 / SOFT] * SOFT, 1, has_parts], float)
    return shares / shares.sum()


def features(points: Points, edges: Array | None) -> Points:
    """Points whose product with a mode's row is their depth along it, or far less off its cut."""
    if edges is None:
        return points
    return jnp.where(edges[:, None] == 0, points, jnp.where(failed(points, edges), 0, -FAR))


def rows_of(points: Array, edges: Array | None) -> tuple[Array, Array]:
    """For each mode, its half-space's unit normal with ones on its cut, and its distance."""
    free = points if edges is None else points * (edges == 0)
    distances = jnp.sqrt(sums(free**2)[0])
    return jnp.where(free == points, free / distances.clip(min=1e-9)[:, None], 1), distances


def log_chances(rows: Array, distances: Array, edges: Array | None) -> Array:
    """About each mode's chance, by Pollak's bound."""

    def log_tail(z: Array) -> Array:
        return -(z**2) / 2 - jnp.log((z + jnp.sqrt(z**2 + 8 / math.pi)) * (math.pi / 2) ** 0.5)

    logs = jnp.where(distances > 0, log_tail(distances), 0)
    if edges is None:
        return logs
    return logs + product(rows, jnp.where(edges == 0, 0, log_tail(abs(edges))))


def fold(stop: Any, rows: Any, add: Callable[[Any, T], T], total: T) -> T:
    """Fold over the blocks of ``rows`` that hold those up to ``stop``.

    The first leaf has a column for each input. A long block suits a product with it, and a short
    one an event with few modes. An accelerator waits for its host after each block, so there a
    block is longer, unless the ``total`` is of so many points that the wait does not count.
    """
    block = int(np.clip(2 ** jax.tree.leaves(rows)[0].shape[1].bit_length() // 4, 2, 128))

    def loop(size: int) -> T:
        padded = jax.tree.map(
            lambda leaf: jnp.pad(leaf, [(0, -len(leaf) % size)] + [(0, 0)] * (leaf.ndim - 1)), rows
        )

        def turn(index: Array, total: T) -> T:
            def part(leaf: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(leaf, index * size, size)

            return add(jax.tree.map(part, padded), total)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(-(-stop // size)), turn, total)

    longer = min(_ACCELERATOR_BLOCK, _BUSY_BLOCK // max(jax.tree.leaves(total)[0].size, 1))
    return by_platform(lambda: loop(block), lambda: loop(max(block, longer)))


@pytree
class Modes:
    """Weighted modes, in the first ``size`` rows.

    Attributes:
        rows: As ``rows_of`` gives them, with ``distances``.
        log_heights: The log of each one's weight over the chance of its cut.
        slots: Each mode's number, repeated in proportion to its weight in the first ``filled``.
        edges: Where each input's rare values begin, on either side of zero; zero if it has none.
        part_chances: Each input's chance of being made to fail under the law of the parts.
        part_shift: The other inputs' mean under that law, which is that of the design points.
        shares: The part of a proposal's draws that goes to each of the ``LAWS``.
    """

    rows: Float[Array, "modes inputs"]
    distances: Float[Array, " modes"]
    log_heights: Float[Array, " modes"]
    slots: Int[Array, " slots"]
    filled: Array
    size: Array
    edges: Array | None
    part_chances: Any
    part_shift: Any
    shares: Float[Array, " laws"]

    @classmethod
    def of(cls, points: Array, size: Array, edges: Any, shares: Array, gains: Any = 0) -> "Modes":
        """From a point for each mode. Its weight is its chance, times ``exp(gains)``."""
        rows, distances = rows_of(points, edges)
        used, room = jnp.arange(len(rows)) < size, _SLOTS_A_MODE * len(rows)
        logs = jnp.where(used, log_chances(rows, distances, edges) + gains, -1e30)
        counts = used * (1 + (jax.nn.softmax(logs) * (0.999 * room - size)).astype(jnp.int32))
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        slots = jnp.cumsum(jnp.zeros(room, jnp.int32).at[ends].add(1), dtype=jnp.int32)
        filled = jnp.maximum(ends[-1], 1)
        heights = jnp.log(counts.astype(float) / filled)
        chances = shift = None
        if edges is not None:
            heights -= product(rows, jnp.where(edges == 0, 0, jnp.log(rare_chances(edges))))
            # As many parts fail as there are in a usual cut.
            length = jnp.maximum(jnp.sum(rows * (edges != 0) * used[:, None]) / size.clip(min=1), 2)
            chances = (edges != 0) * length / (jnp.sum(edges != 0) + length)
            shift = product(counts.astype(float) / filled, points) * (edges == 0)
        return cls(rows, distances, heights, slots, filled, size, edges, chances, shift, shares)

    @property
    def _soft_width(self) -> tuple[Array, Array]:
        """The inputs that are no parts, and a deviation for them that wastes half the draws."""
        free = jnp.ones(self.rows.shape[1], bool) if self.edges is None else self.edges == 0
        return free[:, None], 1 + jnp.sqrt(math.log(2) / free.sum().clip(1).astype(float))

    def place(self, key: Array, normals: Points, laws: Array) -> Points:
        """Standard normals as draws, each from the law that ``laws`` numbers.

        Beyond a distance ``b`` a draw is ``sqrt(b^2 + 2 E)`` for an exponential ``E``. That is
        nearly the normal law's tail, and its density needs no special function.
        """
        choice, uniforms = noise.uniform(key, (2, normals.shape[1]), stream=2)
        picks = self.slots[jnp.minimum((choice * self.filled).astype(jnp.int32), self.filled - 1)]
        rows, distances = self.rows[picks].T * (laws != PARTS), self.distances[picks]
        if self.edges is not None:
            edges = self.edges[:, None]
            shares = noise.uniform(key, normals.shape, stream=3)
            shares /= jnp.where(laws == PARTS, self.part_chances[:, None], rows * (edges != 0))
            rare = jnp.maximum(
                -special.ndtri(shares * rare_chances(edges)), abs(edges) * (1 + 1e-6)
            )
            normals = jnp.where((shares >= 0) & (shares <= 1), jnp.sign(edges) * rare, normals)
            normals += self.part_shift[:, None] * (laws == PARTS)
            rows *= edges == 0
        starts = jnp.maximum(distances**2 - 2 * jnp.asarray(_SHORT).at[laws].get(mode="clip"), 0)
        inside = jnp.sqrt(starts - 2 * jnp.log(uniforms)) - sums(rows * normals, axis=0)[0]
        free, width = self._soft_width
        normals *= jnp.where(free & (laws == SOFT), width, 1)
        return normals + rows * jnp.where(laws < SOFT, inside, distances)

    def log_ratios(self, points: Points) -> Float[Array, "laws points"]:
        """The log of each law's density over the standard normal one."""
        totals, unit, parts = self._ratios(points, self.size)
        return jnp.vstack([jnp.log(jnp.stack(totals)) + unit, parts])

    def log_ratio(self, points: Points) -> Array:
        """The same for all laws together, each with its share."""
        totals, unit, parts = self._ratios(points, self.size * self.shares.any())
        logs = jnp.log(sum(self.shares[law] * totals[law] for law in range(PARTS))) + unit
        if self.edges is None:
            return logs
        return jnp.logaddexp(logs, parts + jnp.log(self.shares[PARTS]))

    def _ratios(self, points: Points, size: Array) -> tuple[tuple[Array, ...], Array, Array]:
        """Those of the first ``size`` modes, the log of their unit, and the log for the parts.

        At a depth ``t`` along a mode at distance ``d``, the ratio is ``t sqrt(2 pi) exp(b^2 / 2)``
        beyond ``b``, and for the soft law it follows ``exp(d t - d^2 / 2)``.
        """
        columns, distances = features(points, self.edges), self.distances[:, None]
        flat, starts = distances == 0, jnp.maximum(distances**2 - 2 * _SHORT, 0)
        tops = self.log_heights[:, None] + starts / 2
        unit = jnp.where(self.size > 0, tops[0, 0], 0)
        factors = jnp.exp(jnp.minimum(tops - unit, 70)) * jnp.where(flat, 1, math.tau**0.5)
        free, width = self._soft_width
        heights = self.log_heights[:, None] - distances**2 / (2 * width**2) - unit
        widening = sums(free * (points**2 * (1 - width**-2) / 2 - jnp.log(width)), axis=0)[0]
        starts = jnp.where(flat, -1, jnp.sqrt(starts))

        def add(block: tuple[Array, ...], totals: tuple[Array, ...]) -> tuple[Array, ...]:
            rows, distances, starts, factors, heights = block
            depths = product(rows, columns)
            rising = jnp.where(distances == 0, 1, depths)
            terms = [
                jnp.where(depths > starts[:, law, None], factors[:, law, None] * rising, 0)
                for law in range(SOFT)
            ]
            soft = jnp.exp(jnp.minimum(heights + distances * depths / width**2 + widening, 70))
            terms.append(jnp.where(depths > -FAR / 2, soft, 0))
            return tuple(map(jnp.add, totals, sums(*terms, axis=0)))

        rows, zeros = (self.rows, distances, starts, factors, heights), jnp.zeros(points.shape[1])
        by_cuts = self.edges is not None and self.edges.all()
        totals = fold(size * ~jnp.asarray(by_cuts), rows, add, (zeros,) * PARTS)
        parts = zeros - jnp.inf
        if self.edges is not None:
            # Where every input is a part, all those laws are one, and bits tell which cuts hold.
            working = _words(~failed(points, self.edges))

            def add_cuts(block: tuple[Array, ...], total: Array) -> Array:
                lacking = block[1][:, :, None] & working
                holds = jax.lax.reduce(lacking, np.uint32(0), jax.lax.bitwise_or, [1]) == 0
                return total + sums(jnp.where(holds, block[2], 0), axis=0)[0]

            cuts = self.rows, _words(self.rows.T > 0).T, jnp.exp(jnp.minimum(heights, 70))
            held = fold(size * by_cuts, cuts, add_cuts, zeros)
            totals = tuple(total + held for total in totals)
            chances, shift = self.part_chances, self.part_shift
            gains = jnp.log1p(chances / (1 - chances) / rare_chances(self.edges))
            parts = product(gains, failed(points, self.edges).astype(float))
            parts += product(shift, points) + jnp.sum(jnp.log1p(-chances) - shift**2 / 2)
        return totals, unit, parts


def _words(bits: Array) -> Array:
    """Booleans packed 32 to a word, along the first axis."""
    rows = jnp.pad(bits, [(0, -len(bits) % 32), (0, 0)]).reshape(-1, 32, bits.shape[1])
    return jnp.where(rows, np.uint32(1) << np.arange(32, dtype=np.uint32)[:, None], 0).sum(
        1, jnp.uint32
    )
