"""Search for design points: the points of an event that are nearest the origin, one for each mode.

Scouts are draws from a normal law so wide that the event is common. Searches start in waves from
the scouts in the event that no design point so far explains. One start alone is what makes the
first-order reliability method wrong on several modes.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.importance.mixture import MOST_COMPONENTS, Mixture, Points, product
from jaxrare.importance.nearest import Nearest
from jaxrare.importance.scoring import gradient_cost, gradients_at, scores_at
from jaxrare.importance.shapes import event_rank
from jaxrare.importance.table import Table
from jaxrare.models.model import Model, input_map
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import count, sums
from jaxrare.primitives.pytrees import choose, put, pytree, static, when
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress

_DIFFERENCE = 0.01
_MOST_WAVES, _IDLE_WAVES, _MOST_SCOUTING = 32, 3, 4
_SAME_POINT = 0.4
# A point explains a scout that reaches this share of the way along its direction. A scout that
# falls short of the first share starts a search, and one short of the second is a doubt.
_EXPLAINS, _LEANS = 0.9, 0.5
# A half-space at distance d holds 7% of a normal law of deviation d / 1.5.
_DISTANCE_A_SPREAD, _WIDEST = 1.5, 8.0
_ENOUGH_HITS = 8


@pytree
class _Found:
    """Design points, each with a direction in which its boundary curves, and the width there."""

    points: Float[Array, "components inputs"]
    axes: Float[Array, "components inputs"]
    widths: Float[Array, " components"]


@pytree
class SearchState:
    """Everything that a step carries to the next.

    Attributes:
        hits: The scouts that are in the event, and ``untried`` those that may yet start a search.
        spread: The deviation at which the event is common.
        found: The design points, in the first ``size`` rows.
        idle: The waves since the last one that found a point.
        surplus: The searches that arrived, less those that did not.
        seen: The hits since the first wave, and ``astray`` the unexplained among earlier scouts.
    """

    key: Array
    scouts: Points
    scores: Array
    hits: Array
    untried: Array
    spread: Array
    searches: Nearest
    found: _Found
    size: Array
    waves: Array
    turns: Array
    idle: Array
    surplus: Array
    seen: Array
    astray: Array
    done: Array
    evaluations: Array


@pytree
class Search:
    """The engine that looks for the design points of ``sign * score >= level``.

    Attributes:
        known: Points of the event that walks found, where ``is_known`` is true.
        distance: The reliability index according to those walks, or NaN.
        allowance: The most evaluations to make.
        differences: Take gradients by forward differences, in one batch.
    """

    model: Model
    sign: Any
    level: Any
    known: Points
    is_known: Any
    distance: Any
    allowance: Any
    scouts: int = static()
    lanes: int = static()
    differences: bool = static()

    first_cost = 0
    brief = True
    # Unoptimised code rounds unevenly, and the derivative of a maximum rests on an equality.
    light = ("start", "report")

    def init(self, key: Array) -> SearchState:
        """Before any scout."""
        inputs, none = self.model.dimension, jnp.int32(0)
        scouts = jnp.zeros((inputs, self.scouts + self.known.shape[1]))
        no, rows = jnp.zeros(scouts.shape[1], bool), jnp.zeros((MOST_COMPONENTS, inputs))
        searches = jax.vmap(Nearest.start)(rows[: self.lanes], no[: self.lanes])
        found, spread = _Found(rows, rows, rows[:, 0] + 1), self.distance / _DISTANCE_A_SPREAD
        counts = "size", "waves", "turns", "idle", "surplus", "seen", "astray", "evaluations"
        zeros: dict[str, Any] = dict.fromkeys(counts, none)
        return SearchState(
            key, scouts, scouts[0], no, no, spread, searches, found, done=no[0], **zeros
        )

    def step(self, state: SearchState) -> SearchState:
        """Move every search once, after starting a wave if the last one has ended."""
        state = when(state.turns == 0, self._start_wave, state)
        return when(state.searches.running.any(), self._move, state)

    def progress(self, state: SearchState) -> Progress:
        """Where the run stands."""
        scouting = (state.turns == 0) & self._wants_scouts(state)
        cost = self._move_cost + self.scouts * scouting
        done = state.done | (state.evaluations + cost > self.allowance)
        return Progress(done, Counter.of().add(state.evaluations), cost, 0.5)

    def report(self, state: SearchState) -> tuple[Outcome, dict[str, Any]]:
        """The points, whether they account for every scout, and the proposal to start from."""
        progress = self.progress(state)
        complete = state.done & (state.size > 0) & (state.size < MOST_COMPONENTS)
        complete &= (
            (self._astray(state) == 0) & (state.surplus > 0) & (state.seen >= _ENOUGH_HITS / 2)
        )
        scouted = count(state.hits[: self.scouts]) >= _ENOUGH_HITS

        inputs = input_map(self.model)
        table = Table.of(inputs.rare_edges()) if inputs.has_steps else None
        # A table alone explores a model whose inputs all have rare values.
        alone = jnp.bool_(False) if table is None else (table.edges != 0).all()
        cooling = ~complete & scouted & ~alone
        spread = jnp.where(cooling, state.spread, 1)
        status = jnp.where(progress.done, Status.OK, Status.EVALUATION_LIMIT)
        return Outcome(0.0, 0.0, 0.0, status, progress.evaluations), {
            "points": state.found.points,
            "size": state.size,
            "complete": complete,
            "cooling": cooling,
            "mixture": replace(self._proposal(state, cooling, spread), table=table),
            "tabled": alone | cooling,
            "spread": spread,
        }

    def _proposal(self, state: SearchState, cooling: Array, spread: Array) -> Mixture:
        """A unit normal on each design point, weighted by its half-space and shaped as it curves.

        With no point, the components sit where the last searches stopped. When ``cooling``, there
        is one at the origin, whose deviation is ``spread``.
        """
        found, inputs, slots = state.found, self.model.dimension, jnp.arange(MOST_COMPONENTS)
        stops = jnp.pad(state.searches.anchor.point, [(0, MOST_COMPONENTS - self.lanes), (0, 0)])
        means = jnp.where(state.size > 0, found.points, stops) * ~cooling
        size = jnp.where(cooling, 1, jnp.where(state.size > 0, state.size, self.lanes))
        (squares,) = sums(means**2)
        logs = jnp.where(slots < size, -(squares + jnp.log1p(squares)) / 2, -jnp.inf)
        weights = jnp.exp(jnp.maximum(logs - logs.max(), -30)) * (slots < size)
        wide = jnp.sqrt(spread**2 + jnp.where(slots == jnp.argmax(logs), squares, 0).sum() / inputs)
        mixture = Mixture.of(means, weights, spread + 0 * weights, event_rank(inputs), wide)
        parts, first = mixture.components, jnp.arange(event_rank(inputs) + 1) == 0
        curved, widths = first & ~cooling, found.widths[:, None]
        # Householder's reflection completes each direction to a set of axes.
        mirrors = parts.axes[:, 0] + jnp.where(found.axes[:, :1] < 0, -1, 1) * found.axes
        mirrors /= jnp.sqrt(sums(mirrors**2)[0] / 2)[:, None]
        parts = replace(
            parts,
            axes=parts.axes - mirrors[:, : len(first) - 1, None] * mirrors[:, None],
            scales=jnp.where(curved, jnp.where(widths < 1, widths**0.8, widths), parts.scales),
            halo_scales=jnp.where(curved & (widths > 1), 2 * widths, parts.scales),
        )
        return replace(mixture, components=parts).evened()

    @property
    def _move_cost(self) -> int:
        return self.lanes * gradient_cost(self.model, self.differences)

    def _wants_scouts(self, state: SearchState) -> Array:
        """A thin event is seldom hit, and a second mode as thin needs its chance too."""
        return (state.waves < 2) | (
            (state.seen < 2 * _ENOUGH_HITS) & (state.waves < _MOST_SCOUTING)
        )

    def _astray(self, state: SearchState) -> Array:
        """The scouts that no design point accounts for. The first wave's are too wide to count."""
        now = count(state.hits & (self._explained(state) < _LEANS))
        return state.astray + now * (state.waves > 1)

    def _scout(self, state: SearchState) -> SearchState:
        """Draw scouts: at a range of deviations until the right one is known. One is the origin."""
        key, draw_key = noise.split(state.key, 2)
        ladder = jnp.linspace(1, _WIDEST, self.scouts)
        spreads = jnp.where(jnp.isnan(state.spread), ladder, jnp.maximum(state.spread, 1))
        spreads *= jnp.arange(self.scouts) > 0
        points = spreads * noise.normal(draw_key, (self.model.dimension, self.scouts))
        scores = scores_at(self.model, self.sign, points)
        hits = scores >= self.level
        number, total = sums(hits.astype(float), hits * spreads)
        guess = jnp.where(number > 0, 0.7 * total / number, _WIDEST)
        at_origin = hits[0]
        spread = jnp.where(jnp.isnan(state.spread), guess, state.spread)
        hits = jnp.append(hits, self.is_known)
        return replace(
            state,
            key=key,
            scouts=jnp.concatenate([points, self.known], axis=1),
            scores=jnp.append(scores, jnp.full(len(self.is_known), jnp.nan)),
            hits=hits,
            seen=state.seen + number.astype(jnp.int32) * (state.waves > 0),
            astray=self._astray(state),
            untried=hits & ~at_origin,
            spread=jnp.maximum(spread, 1),
            size=jnp.where(at_origin, 1, state.size),
            surplus=state.surplus + at_origin,
            evaluations=state.evaluations + self.scouts,
        )

    def _explained(self, state: SearchState, bend: float = 0.0) -> Array:
        """How far each scout reaches along the design point that suits it best, as a share.

        Args:
            bend: How much of a convex boundary's curvature to allow for. A thin mode does not
                explain a scout beside it, which may belong to another in much the same direction.
        """
        found = state.found
        squares = sums(found.points**2)[0].clip(min=1e-9)
        shares = product(found.points / squares[:, None], state.scouts)
        if bend:
            curvatures = jnp.maximum(found.widths**-2 - 1, 0) / squares
            shares -= bend / 2 * curvatures[:, None] * product(found.axes, state.scouts) ** 2
        shares = jnp.where(squares[:, None] < 0.25, 1, shares)
        return jnp.where((jnp.arange(MOST_COMPONENTS) < state.size)[:, None], shares, 0).max(0)

    def _start_wave(self, state: SearchState) -> SearchState:
        state = when(self._wants_scouts(state), self._scout, state)
        explained = self._explained(state)
        open_ = state.untried & (self._explained(state, bend=0.5) < _EXPLAINS)
        radii = jnp.sqrt(sums(state.scouts**2, axis=0)[0] / self.model.dimension)
        merits = jnp.where(open_, -radii - 100 * (explained > _LEANS), -jnp.inf)
        # Where no scout is in the event, the highest may still lead there.
        blind = ~state.hits.any() & (state.size == 0) & (state.waves < 2)
        merits = jnp.where(blind, jnp.nan_to_num(state.scores, nan=-jnp.inf), merits)
        merits, picks = jax.lax.top_k(merits, self.lanes)
        enough = (state.idle >= _IDLE_WAVES) | (state.size == MOST_COMPONENTS)
        running = (merits > -jnp.inf) & ~enough & (state.waves < _MOST_WAVES)
        searches = jax.vmap(Nearest.start, (1, 0))(state.scouts[:, picks], running)
        searches = choose(running.any(), searches, state.searches)
        return replace(
            state,
            untried=state.untried.at[picks].set(False),
            searches=searches,
            waves=state.waves + 1,
            surplus=state.surplus - count(running),
            done=~running.any() & ~self._wants_scouts(replace(state, waves=state.waves + 1)),
        )

    def _move(self, state: SearchState) -> SearchState:
        scores, gradients = gradients_at(
            self.model, self.sign, state.searches.trial.T, _DIFFERENCE if self.differences else None
        )
        move = jax.vmap(Nearest.move, (0, None, 0, 1))
        searches = move(state.searches, state.turns, self.level - scores, gradients)
        spent = state.evaluations + self._move_cost
        state = replace(state, searches=searches, turns=state.turns + 1, evaluations=spent)
        return when(~searches.running.any(), self._end_wave, state)

    def _end_wave(self, state: SearchState) -> SearchState:
        """Record the points that are new, and aim the second scouts by the nearest."""
        searches, filled = state.searches, jnp.arange(MOST_COMPONENTS) < state.size
        others = jnp.concatenate([state.found.points, searches.trial])
        earlier = jnp.tri(self.lanes, k=-1, dtype=bool) & searches.arrived
        rivals = jnp.hstack([jnp.broadcast_to(filled, (self.lanes, len(filled))), earlier])
        (gaps,) = sums((searches.trial[:, None] - others) ** 2)
        new = searches.arrived & ~(rivals & (gaps < _SAME_POINT**2)).any(1)
        before, arrivals = sums(jnp.tri(self.lanes, k=-1, dtype=bool) & new)[0], count(new)
        slots = jnp.where(new, state.size + before, MOST_COMPONENTS)
        found = put(state.found, slots, _Found(searches.trial, searches.along, searches.width))
        nearest = jnp.where(new, sums(searches.trial**2)[0], jnp.inf).min()
        aimed = (state.waves == 1) & (arrivals > 0) & jnp.isnan(self.distance)
        return replace(
            state,
            found=found,
            size=jnp.minimum(state.size + arrivals, MOST_COMPONENTS),
            spread=jnp.where(
                aimed, jnp.maximum(nearest**0.5 / _DISTANCE_A_SPREAD, 1), state.spread
            ),
            turns=0 * state.turns,
            idle=jnp.where((arrivals > 0) | (state.waves == 1), 0, state.idle + 1),
            surplus=state.surplus + 2 * count(searches.arrived),
        )
