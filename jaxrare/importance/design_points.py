"""Search for design points: the points of an event that are nearest the origin, one for each mode.

Scouts are draws from a normal law so wide that the event is common. Searches start in waves from
the scouts in the event that no design point so far explains. One start alone is what makes the
first-order reliability method wrong on several modes.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from jaxrare.importance.integrand import scores_at
from jaxrare.importance.mixture import MOST_COMPONENTS, Mixture, Points, product
from jaxrare.importance.shapes import event_rank
from jaxrare.models.model import Model
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import count, positions, sums
from jaxrare.primitives.pytrees import pytree, static, when
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress

GRADIENT_COST = 3
_DIFFERENCE = 0.01
_MOST_TURNS, _MOST_WAVES, _IDLE_WAVES = 24, 32, 2
# A search ends this near the boundary, with its point and the gradient at this small an angle.
_GAP, _ANGLE = 0.01, 0.02
_SAME_POINT = 0.4
# A point explains a scout that reaches this share of the way along its direction. A scout that
# falls short of the first share starts a search, and one short of the second is a doubt.
_EXPLAINS, _LEANS = 0.9, 0.5
# A half-space at distance d holds 7% of a normal law of deviation d / 1.5.
_DISTANCE_A_SPREAD, _WIDEST = 1.5, 8.0
_ENOUGH_HITS = 8


@pytree
class _Searches:
    """Searches side by side.

    Attributes:
        before: The last point with a usable gradient, and ``aside`` its part across that gradient.
        rates: The share of that part which a step removes.
    """

    points: Points
    before: Points
    aside: Points
    rates: Float[Array, " lanes"]
    running: Bool[Array, " lanes"]
    arrived: Bool[Array, " lanes"]


@pytree
class SearchState:
    """Everything that a step carries to the next.

    Attributes:
        hits: The scouts that are in the event, and ``untried`` those that may yet start a search.
        spread: The deviation at which the event is common.
        found: The design points, in the first ``size`` rows.
        idle: The waves since the last one that found a point.
        surplus: The searches that arrived, less those that did not.
    """

    key: Array
    scouts: Points
    scores: Array
    hits: Array
    untried: Array
    spread: Array
    searches: _Searches
    found: Float[Array, "components inputs"]
    size: Array
    waves: Array
    turns: Array
    idle: Array
    surplus: Array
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

    def init(self, key: Array) -> SearchState:
        """Before any scout."""
        inputs, none = self.model.dimension, jnp.int32(0)
        scouts = jnp.zeros((inputs, self.scouts + self.known.shape[1]))
        points, no = scouts[:, : self.lanes], jnp.zeros(scouts.shape[1], bool)
        searches = _Searches(points, points, points, points[0], no[: self.lanes], no[: self.lanes])
        found, spread = jnp.zeros((MOST_COMPONENTS, inputs)), self.distance / _DISTANCE_A_SPREAD
        return SearchState(
            key, scouts, scouts[0], no, no, spread, searches, found, *5 * [none], no[0], none
        )

    def step(self, state: SearchState) -> SearchState:
        """Move every search once, after starting a wave if the last one has ended."""
        state = when(state.turns == 0, self._start_wave, state)
        return when(state.searches.running.any(), self._move, state)

    def progress(self, state: SearchState) -> Progress:
        """Where the run stands."""
        scouting = (state.turns == 0) & (state.waves < 2)
        cost = self._move_cost + self.scouts * scouting
        done = state.done | (state.evaluations + cost > self.allowance)
        return Progress(done, Counter.of().add(state.evaluations), cost, 0.5)

    def report(self, state: SearchState) -> tuple[Outcome, dict[str, Any]]:
        """The points, whether they account for every scout, and the proposal to start from."""
        inputs, progress = self.model.dimension, self.progress(state)
        astray, hits = sums(state.hits & (self._explained(state) < _LEANS), state.hits)
        complete = state.done & (state.size > 0) & (state.size < MOST_COMPONENTS)
        complete &= (astray == 0) & (state.surplus > 0) & (hits >= _ENOUGH_HITS)
        scouted = count(state.hits[: self.scouts]) >= _ENOUGH_HITS

        # With nothing better, the proposal sits where the last searches stopped.
        stops = jnp.zeros_like(state.found).at[: self.lanes].set(state.searches.before.T)
        means = jnp.where(state.size > 0, state.found, stops)
        filled = jnp.arange(MOST_COMPONENTS) < jnp.where(state.size > 0, state.size, self.lanes)
        distances = jnp.sqrt(sums(means**2)[0])
        logs = jnp.where(filled, -(distances**2) / 2 - jnp.log1p(distances), -jnp.inf)
        weights = jnp.exp(logs - logs.max())
        order = positions(weights > 1e-7)
        weights = jnp.where(weights > 1e-7, weights, 0)[order]
        wide = jnp.sqrt(1 + jnp.sum(weights * distances[order] ** 2) / weights.sum() / inputs)

        cooling = ~complete & scouted
        spread = jnp.where(cooling, state.spread, 1)
        mixture = Mixture.of(
            means[order] * ~cooling,
            jnp.where(cooling, jnp.arange(MOST_COMPONENTS) == 0, weights),
            jnp.full(MOST_COMPONENTS, spread),
            event_rank(inputs),
            jnp.where(cooling, spread, wide),
        )
        status = jnp.where(progress.done, Status.OK, Status.EVALUATION_LIMIT)
        return Outcome(0.0, 0.0, 0.0, status, progress.evaluations), {
            "points": state.found,
            "size": state.size,
            "complete": complete,
            "cooling": cooling,
            "mixture": mixture.evened(),
            "spread": spread,
        }

    @property
    def _move_cost(self) -> int:
        return self.lanes * (self.model.dimension + 1 if self.differences else GRADIENT_COST)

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
            untried=hits & ~at_origin,
            spread=jnp.maximum(spread, 1),
            size=jnp.where(at_origin, 1, state.size),
            surplus=state.surplus + at_origin,
            evaluations=state.evaluations + self.scouts,
        )

    def _explained(self, state: SearchState) -> Array:
        """How far each scout reaches along the design point that suits it best, as a share."""
        (squares,) = sums(state.found**2)
        shares = product(state.found / squares[:, None].clip(min=1e-9), state.scouts)
        shares = jnp.where(squares[:, None] < 0.25, 1, shares)
        return jnp.where((jnp.arange(MOST_COMPONENTS) < state.size)[:, None], shares, 0).max(0)

    def _start_wave(self, state: SearchState) -> SearchState:
        state = when(state.waves < 2, self._scout, state)
        explained = self._explained(state)
        open_ = state.untried & (explained < _EXPLAINS)
        radii = jnp.sqrt(sums(state.scouts**2, axis=0)[0] / self.model.dimension)
        merits = jnp.where(open_, -radii - 100 * (explained > _LEANS), -jnp.inf)
        # Where no scout is in the event, the highest may still lead there.
        blind = ~state.hits.any() & (state.size == 0) & (state.waves < 2)
        merits = jnp.where(blind, jnp.nan_to_num(state.scores, nan=-jnp.inf), merits)
        merits, picks = jax.lax.top_k(merits, self.lanes)
        enough = (state.idle >= _IDLE_WAVES) | (state.size == MOST_COMPONENTS)
        running = (merits > -jnp.inf) & ~enough & (state.waves < _MOST_WAVES)
        points = state.scouts[:, picks]
        before = jnp.where(running.any(), 0, state.searches.before)
        searches = _Searches(points, before, 0 * points, jnp.zeros(self.lanes), running, running & False)
        return replace(
            state,
            untried=state.untried.at[picks].set(False),
            searches=searches,
            waves=state.waves + 1,
            surplus=state.surplus - count(running),
            done=~running.any() & (state.waves > 0),
        )

    def _move(self, state: SearchState) -> SearchState:
        """Newton's step to the boundary, and a step along it towards the origin.

        With a rate of 1 this is the iteration of Hasofer, Lind, Rackwitz and Fiessler, which
        diverges on a curved boundary. The rate is Barzilai and Borwein's, from the last step.
        """
        old = state.searches
        points = old.points
        scores, gradients = self._gradients(points)
        gradients, scale = _normalised(gradients)
        along, square = sums(points * gradients, points**2, axis=0)
        gap, aside = (self.level - scores) / scale, points - along * gradients
        change, moved = aside - old.aside, points - old.before
        cross, bend, miss = sums(change * moved, change**2, aside**2, axis=0)
        rates = jnp.where((old.rates > 0) & (cross > 0), (cross / bend).clip(0.005, 2), 1)
        step = gap * gradients - rates * aside
        length = jnp.sqrt(gap**2 + rates**2 * miss)
        step *= jnp.minimum(1, (1 + 0.7 * jnp.sqrt(square)) / length)

        usable = jnp.isfinite(length)
        arrived = old.running & (abs(gap) < _GAP) & (miss < _ANGLE**2 * (square + 1))
        # A score that is flat from the start offers no way on. Elsewhere, go back halfway.
        lost = ~usable & (old.rates == 0) & (state.turns >= 2)
        searches = _Searches(
            points=jnp.where(old.running, jnp.where(usable, points + step, points - moved / 2), points),
            before=jnp.where(usable, points, old.before),
            aside=jnp.where(usable, aside, old.aside),
            rates=jnp.where(usable, rates, old.rates),
            running=old.running & ~arrived & ~lost & (state.turns < _MOST_TURNS),
            arrived=old.arrived | (arrived & (along > -_GAP)),
        )
        state = replace(
            state,
            searches=searches,
            turns=state.turns + 1,
            evaluations=state.evaluations + self._move_cost,
        )
        return when(~searches.running.any(), self._end_wave, state)

    def _end_wave(self, state: SearchState) -> SearchState:
        def record(lane: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            found, size = carry
            point, filled = state.searches.points[:, lane], jnp.arange(MOST_COMPONENTS) < size
            known = (filled & (sums((found - point) ** 2)[0] < _SAME_POINT**2)).any()
            new = state.searches.arrived[lane] & ~known & (size < MOST_COMPONENTS)
            return found.at[jnp.where(new, size, MOST_COMPONENTS)].set(point, mode="drop"), size + new

        found, size = jax.lax.fori_loop(0, self.lanes, record, (state.found, state.size))
        nearest = jnp.where(jnp.arange(MOST_COMPONENTS) < size, sums(found**2)[0], jnp.inf).min()
        spread = jnp.maximum(jnp.sqrt(nearest) / _DISTANCE_A_SPREAD, 1)
        settled = (state.waves > 1) | (size == 0) | ~jnp.isnan(self.distance)
        return replace(
            state,
            found=found,
            size=size,
            spread=jnp.where(settled, state.spread, spread),
            turns=0 * state.turns,
            idle=jnp.where((size > state.size) | (state.waves == 1), 0, state.idle + 1),
            surplus=state.surplus + 2 * count(state.searches.arrived),
        )

    def _gradients(self, points: Points) -> tuple[Array, Points]:
        score = partial(scores_at, self.model, self.sign)
        if not self.differences:
            return _with_gradients(self.model, self.sign, points)
        inputs = len(points)
        steps = _DIFFERENCE * jnp.eye(inputs, inputs + 1)
        scores = score((points[:, None] + steps[..., None]).reshape(inputs, -1))
        scores = scores.reshape(inputs + 1, -1)
        return scores[-1], (scores[:-1] - scores[-1]) / _DIFFERENCE


@jax.jit
def _with_gradients(model: Model, sign: Any, points: Points) -> tuple[Array, Points]:
    everyone = jnp.ones(points.shape[1], bool)
    scores, pull_back = jax.vjp(lambda x: sign * model.evaluate(x.T, everyone)[0], points)
    return scores, pull_back(jnp.ones_like(scores))[0]


def has_gradients(model: Model, sign: Any, lanes: int) -> bool:
    """Whether JAX can differentiate the score in reverse. A ``while_loop`` in it rules that out."""
    if model.skips_inactive:
        return False
    try:
        points = jax.ShapeDtypeStruct((model.dimension, lanes), jnp.result_type(float))
        _with_gradients.eval_shape(model, sign, points)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _normalised(vectors: Points) -> tuple[Points, Array]:
    """Unit columns and their lengths, without overflow."""
    top = abs(vectors).max(0)
    length = jnp.sqrt(sums((vectors / top) ** 2, axis=0)[0])
    return vectors / top / length, top * length


def distance_of(log_probability: Array) -> Array:
    """The reliability index ``-Phi^-1(p)``, roughly, for any small probability."""
    far = jnp.sqrt(-2 * log_probability - jnp.log(-4 * jnp.pi * log_probability))
    return jnp.where(log_probability < -20, far, -special.ndtri(jnp.exp(log_probability)))
