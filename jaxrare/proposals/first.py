"""An event's first proposal: its modes, and unit normals for the scouts that lean towards none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from jaxrare.models.probe import Points
from jaxrare.primitives.masks import count, positions, ratio, sums
from jaxrare.primitives.pytrees import when
from jaxrare.proposals.mixture import MOST_COMPONENTS, WIDE_SHARE, Found, Mixture
from jaxrare.proposals.modes import Modes, first_shares, log_chances, product, rows_of
from jaxrare.proposals.shapes import event_rank
from jaxrare.proposals.witnesses import LEANS

_GROUPS, _SHIFTS = 8, 4
# Densities are summed in the units of the first mode, so none may be over so many nats commoner.
_RANGE = 55.0


def first_proposal(
    points: Array, size: Array, edges: Any, stops: Array, scouts: Points, astray: Array, hits: Array
) -> Mixture:
    """From the first ``size`` of the modes' ``points``, which come likeliest first.

    A mode behind a jump has no slope for a search, and few walks, but its scouts are ``astray``.
    With neither modes nor such scouts, the normals are at the ``stops`` of the searches.
    """
    inputs, slots = points.shape[1], jnp.arange(MOST_COMPONENTS)
    used = (slots < len(stops)) & (size == 0)
    centres, share = jnp.resize(stops, (MOST_COMPONENTS, inputs)), 1.0 * (size == 0)
    nearest = jnp.where(size > 0, jnp.sum(points[0] ** 2), jnp.inf)
    if len(hits) and edges is None:
        centres, used = when(
            astray.any(), lambda _: _groups(scouts, astray, nearest**0.5), (centres, used)
        )
        share = jnp.maximum(share, ratio(count(astray), count(hits).clip(1)) ** 0.5 / 2)
    square = jnp.minimum(nearest, jnp.where(used, sums(centres**2)[0], jnp.inf).min())
    weights, wide = 1.0 * (used | (slots == 0)), jnp.sqrt(1 + square / inputs)
    mixture = Mixture.of(centres, weights, jnp.ones_like(weights), event_rank(inputs), wide)
    modes = Modes.of(points, size, edges, first_shares(edges) * (1 - share) * (1 - WIDE_SHARE))
    return replace(mixture, size=count(used), modes=modes)


def of_several_levels(founds: Sequence[Found], edges: Any) -> tuple[Mixture, Array]:
    """From the searches at several levels, the rarest first. Each level's modes weigh as much.

    Also returns whether each level has kept all its modes.
    """
    first, room = _with_all_normals([found.mixture for found in founds]), len(founds[0].points)
    each, rest = divmod(room, len(founds))
    points = jnp.vstack([found.points[:each] for found in founds])
    sizes = jnp.stack([found.size for found in founds])
    used = jnp.arange(each) < sizes[:, None]
    logs = log_chances(*rows_of(points, edges), edges).reshape(used.shape)
    gains = jnp.where(used, -jax.nn.logsumexp(logs, 1, keepdims=True, where=used), -jnp.inf)
    whole = (sizes <= each) & (gains[:, 0] > gains.max() - _RANGE)
    gains, order = jax.lax.top_k(jnp.pad(gains.ravel(), (0, rest), constant_values=-jnp.inf), room)
    size = count(gains > gains[0] - _RANGE)
    shares = first_shares(edges) * (1 - WIDE_SHARE) * (size > 0) / (1 + (first.size > 0))
    points = jnp.pad(points, [(0, rest), (0, 0)])[order] * (jnp.arange(room) < size)[:, None]
    return replace(first, modes=Modes.of(points, size, edges, shares, gains)), whole


def _with_all_normals(mixtures: Sequence[Mixture]) -> Mixture:
    """The first, with the first few components of each. A mode behind a jump has only those."""
    slots = np.arange(MOST_COMPONENTS)
    ranks, owners = np.divmod(slots, len(mixtures))
    used = jnp.stack([own.size for own in mixtures])[owners] > ranks
    means = jnp.stack([own.components.mean for own in mixtures])[owners, ranks][positions(used)]
    weights, rank = 1.0 * (count(used).clip(1) > slots), event_rank(means.shape[1])
    joined = Mixture.of(means, weights, jnp.ones_like(weights), rank, mixtures[0].wide)
    return replace(joined, size=count(used))


def _groups(scouts: Points, astray: Array, farthest: Array) -> tuple[Array, Array]:
    """From a few of those scouts, shift to the mean of all that lean that way.

    Each mean then becomes the design point of a half-space that holds as many scouts.
    """
    seeded, picks = jax.lax.top_k(1.0 * astray, min(_GROUPS, len(astray)))

    def shift(turn: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        least = (turn > 0) * LEANS * sums(group[0] ** 2)[0]
        members = 1.0 * (astray & (product(group[0], scouts) >= least[:, None]))
        sizes = sums(members)[0].clip(1)
        return product(members, scouts.T) / sizes[:, None], sizes

    means, sizes = jax.lax.fori_loop(0, _SHIFTS, shift, (scouts[:, picks].T, seeded))
    distances = -special.ndtri(jnp.minimum(sizes / len(astray), 0.5)) * jnp.mean(scouts**2) ** 0.5
    centres = means * (jnp.minimum(distances, farthest) / sums(means**2)[0] ** 0.5)[:, None]
    rest = 0, MOST_COMPONENTS - len(picks)
    return jnp.pad(jnp.nan_to_num(centres), [rest, (0, 0)]), jnp.pad(seeded > 0, rest)
