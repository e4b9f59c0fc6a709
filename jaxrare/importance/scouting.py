"""Draw the scouts of a search for failure modes, and tell which of them a known mode explains."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.importance import modes
from jaxrare.importance.modes import product
from jaxrare.importance.search_state import MANY, SearchState
from jaxrare.models.probe import Points, scores_at
from jaxrare.primitives import noise
from jaxrare.primitives.masks import count, sums
from jaxrare.runtime.pieces import piece

if TYPE_CHECKING:
    from jaxrare.importance.search import Search

# More modes than this can hold every scout, and so hide the rest: at 5000 calls, the greatest of 20
# inputs would often lose one. So the search goes on until it has tried scouts that avoid them.
HIDING = 12
# A mode explains a sample that reaches this share of the way to it. One that falls short starts a
# search, and one short of the second share is a doubt.
_EXPLAINS, _LEANS = 0.97, 0.5
_WIDEST = 8.0
# With more inputs, the one direction in which a search saw a boundary curve says little.
_MOST_BENT_INPUTS = 64


def unexplained(state: SearchState) -> Array:
    """The scouts that no mode accounts for. The first wave's are too wide to count."""
    scouts = state.scouts
    doubtful = scouts.hits & ((state.size < MANY) | ~scouts.untried)
    return state.unexplained + count(doubtful & (scouts.reach < _LEANS)) * (state.waves > 1)


def send_out(search: "Search", state: SearchState) -> SearchState:
    """Draw scouts: at a range of deviations until the right one is known. One is the origin."""
    state, spreads = _new_scouts(search, state)
    state, points = _drawn_in(search, measured(search, state))
    return _scored(search, state, spreads, scores_at(search.model, search.sign, points))


@piece(donates=True)
def _new_scouts(search: "Search", state: SearchState) -> tuple[SearchState, Array]:
    key, draw_key = noise.split(state.key, 2)
    ladder, spread = jnp.linspace(1, _WIDEST, search.scouts), state.spread
    spreads = jnp.where(jnp.isnan(spread), ladder, jnp.maximum(spread, 1))
    spreads *= jnp.arange(search.scouts) > 0
    points = spreads * noise.normal(draw_key, (search.model.dimension, search.scouts))
    zeros = 0 * state.scouts.reach
    scouts = replace(
        state.scouts,
        points=jnp.concatenate([points, search.known], axis=1),
        reach=zeros,
        bent_reach=zeros,
        checked=0 * state.size,
        among_many=state.size > HIDING,
        fruitful=jnp.bool_(False),
    )
    return replace(state, key=key, scouts=scouts, unexplained=unexplained(state)), spreads


@piece(donates=True)
def _drawn_in(search: "Search", state: SearchState) -> tuple[SearchState, Points]:
    """Among many half-spaces, scouts stop just short of them, so each hit shows a new one.

    Without that, an oscillator under white noise needs a quarter more calls.
    """
    scouts = state.scouts
    moves = scouts.among_many & (jnp.arange(len(scouts.reach)) < search.scouts)
    moves &= scouts.reach != 1
    factors = jnp.where(moves, jnp.minimum((_EXPLAINS - 0.005) / scouts.reach, 1), 1)
    free = True if search.edges is None else search.edges[:, None] == 0
    points = scouts.points * jnp.where(free, factors, 1)
    scouts = replace(scouts, points=points, reach=scouts.reach * factors)
    return replace(state, scouts=scouts), points[:, : search.scouts]


@piece(light=True, donates=True)
def _scored(search: "Search", state: SearchState, spreads: Array, scores: Array) -> SearchState:
    hits = scores >= search.level
    number, total = sums(hits.astype(float), hits * spreads)
    guess = jnp.where(number > 0, total / number, _WIDEST)
    at_origin = hits[0]
    spread = jnp.where(jnp.isnan(state.spread), guess, state.spread)
    hits = jnp.append(hits, search.is_known)
    scores = jnp.append(scores, jnp.full(len(search.is_known), jnp.nan))
    first = jnp.arange(len(state.points)) == 0
    return replace(
        state,
        scouts=replace(state.scouts, scores=scores, hits=hits, untried=hits & ~at_origin),
        seen=state.seen + number.astype(jnp.int32) * (state.waves > 0),
        spread=jnp.maximum(spread, 1),
        size=jnp.where(at_origin, 1, state.size),
        log_chances=jnp.where(at_origin & first, 0, state.log_chances),
        net_arrivals=state.net_arrivals + at_origin,
        evaluations=state.evaluations + search.scouts,
        scouting=state.scouting & False,
    )


@piece(donates=True)
def measured(search: "Search", state: SearchState) -> SearchState:
    """Bring the scouts' reach up to date with the modes."""
    scouts, block = state.scouts, 32
    columns = modes.features(scouts.points, search.edges)
    numbers = jnp.arange(len(state.points))

    def add(rows: tuple[Array, Array], best: tuple[Array, Array]) -> tuple[Array, Array]:
        (units, distances), numbers = modes.rows_of(rows[0], search.edges), rows[1][:, None]
        depths, distances = product(units, columns), distances[:, None]
        shares = jnp.where(distances < 0.5, depths > -1e3, depths / distances)
        shares = jnp.where(numbers < state.size, shares, 0)
        bent = shares
        if search.model.dimension <= _MOST_BENT_INPUTS:
            bent -= product(state.bends[rows[1] % MANY], scouts.points) ** 2
        return jnp.maximum(best[0], shares.max(0)), jnp.maximum(best[1], bent.max(0))

    best = scouts.reach, scouts.bent_reach
    best = modes.fold(scouts.checked, state.size, (state.points, numbers), block, add, best)
    scouts = replace(scouts, reach=best[0], bent_reach=best[1], checked=state.size)
    return replace(state, scouts=scouts)


def promising(state: SearchState) -> Array:
    """The scouts that may yet lead to a new mode."""
    scouts = state.scouts
    many = (state.size >= MANY) | scouts.among_many
    return scouts.untried & (jnp.where(many, scouts.reach, scouts.bent_reach) < _EXPLAINS)
