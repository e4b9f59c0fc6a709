"""Search for an event's failure modes, by reading one off each sample that no other explains.

Searches start from such samples in waves. Each repairs failed parts down to a least cut, and then
moves the other inputs to a design point. One start alone is what makes the first-order reliability
method wrong on several modes.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.models.model import Model
from jaxrare.models.outline import failed
from jaxrare.models.probe import Points, gradient_cost, gradients_at, scores_at
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import count, positions, sums
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.proposals import modes
from jaxrare.proposals.mixture import MOST_COMPONENTS, WIDE_SHARE, Found, Mixture
from jaxrare.proposals.modes import Modes, product
from jaxrare.proposals.nearest import Nearest
from jaxrare.proposals.repair import Repair
from jaxrare.proposals.shapes import event_rank
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import branch, peek, piece

_DIFFERENCE, _SAME_POINT = 0.01, 0.4
# The search ends after so many waves in a row that found nothing new.
_IDLE_WAVES = 3
# Beyond the first few modes, one is kept if it has this share of the probability.
_MATTERS = 3e-5
# A mode explains a sample that reaches this share of the way to it, and a scout leans towards one
# from half of the way on.
_EXPLAINS = 0.97
_FEWEST_HITS = 4


@pytree
class SearchState:
    """Everything that a step carries to the next.

    Attributes:
        reach: How far each sample gets towards the mode that suits it best, as a share.
        bent_reach: The same with an allowance for convex boundaries. A thin mode does not explain
            a point beside it, which may belong to another in much the same direction.
        repairs: A ``Repair`` for each of the ``searches``; ``None`` if no input is discrete.
        points: The modes, in the first ``size`` rows, with their ``log_chances``.
        turns: The moves of this wave's searches, which are under way while any has ``started``.
    """

    untried: Array
    reach: Array
    bent_reach: Array
    repairs: Any
    searches: Nearest
    started: Array
    points: Float[Array, "modes inputs"]
    log_chances: Float[Array, " modes"]
    size: Array
    turns: Array
    idle: Array
    evaluations: Array


@pytree
class Search:
    """The engine that looks for the modes of ``side * sign * score >= level``.

    Attributes:
        samples: Points in the order in which to try them. The ``hits`` lie in the event.
        scouts: Those that are independent draws from a wide law.
        log_mass: The log of a rough probability, or minus infinity.
        allowance: The most evaluations to make.
        differences: Take gradients by forward differences, in one batch.
    """

    model: Model
    side: Any
    sign: Any
    level: Any
    samples: Points
    hits: Array
    scouts: Array
    log_mass: Any
    allowance: Any
    lanes: int = static()
    differences: bool = static()

    first_cost = 0
    brief = splits = True

    @piece(light=True)
    def init(self, key: Array) -> SearchState:
        """Before any search. With no hit, the first samples may still lead to the event."""
        inputs, none = self.model.dimension, jnp.int32(0)
        rows, zeros = jnp.zeros((modes.capacity(inputs), inputs)), jnp.zeros(len(self.hits))
        lanes, idle = rows[: self.lanes], jnp.zeros(self.lanes, bool)
        return SearchState(
            untried=self.hits | (~self.hits.any() & (jnp.arange(len(zeros)) < self.lanes)),
            reach=zeros,
            bent_reach=zeros,
            repairs=None
            if self.edges is None
            else Repair(lanes, lanes > 0, lanes > 0, idle * none),
            searches=jax.vmap(Nearest.start)(lanes, idle),
            started=idle,
            points=rows,
            log_chances=rows[:, 0] - jnp.inf,
            size=none,
            turns=none,
            idle=none,
            evaluations=none,
        )

    def step(self, state: SearchState) -> SearchState:
        """Move every search once, after starting a wave if the last one has ended."""
        state = branch(~peek(state.started).any(), self._start_wave, state)
        repairing = self._repairing(state)
        state = branch(~repairing & peek(state.searches.running).any(), self._move, state)
        if state.repairs is not None:
            state = branch(repairing, self._repair, state)
        going = self._repairing(state) | peek(state.searches.running).any()
        return branch(~going, self._end_wave, state)

    def progress(self, state: SearchState) -> Progress:
        """Where the run stands."""
        done = self._has_ended(state) | (self._move_cost > self.allowance - state.evaluations)
        return Progress(done, Counter.of().add(state.evaluations), self._move_cost, 0.5)

    def report(self, state: SearchState) -> tuple[Outcome, Found]:
        """The modes, likeliest first; or with none, a unit normal wherever a search stopped.

        The search *saw enough* if it ended by itself, and every scout that hit the event, of which
        there were a few, leans towards a mode.
        """
        ended, hits = self._has_ended(state), self.hits & self.scouts
        saw_enough = ended & (count(hits) >= _FEWEST_HITS) & ~(hits & (state.reach < 0.5)).any()
        points = state.points[jax.lax.top_k(state.log_chances, len(state.points))[1]]

        inputs, stops = self.model.dimension, state.searches.anchor.point[:MOST_COMPONENTS]
        used = jnp.arange(MOST_COMPONENTS) < len(stops)
        stops = jnp.resize(stops, (MOST_COMPONENTS, inputs))
        square = jnp.where(state.size > 0, jnp.sum(points[0] ** 2), sums(stops**2)[0].min())
        mixture = Mixture.of(
            stops,
            1.0 * used,
            jnp.ones(len(used)),
            event_rank(inputs),
            jnp.sqrt(1 + square / inputs),
        )
        shares = modes.first_shares(self.edges) * (state.size > 0) * (1 - WIDE_SHARE)
        found = Modes.of(points, state.size, self.edges, shares)
        mixture = replace(mixture, size=mixture.size * (state.size == 0), modes=found)
        outcome = replace(self.progress(state), done=ended).without_answer()
        return outcome, Found(mixture, saw_enough, points, state.size)

    @property
    def edges(self) -> Any:
        """The model's ``rare_edges``."""
        return getattr(self.model, "outline", self.model).rare_edges

    @property
    def _move_cost(self) -> int:
        return self.lanes * gradient_cost(self.model.dimension, self.differences)

    def _promising(self, state: SearchState) -> Array:
        reach = jnp.where(state.size < MOST_COMPONENTS, state.bent_reach, state.reach)
        return state.untried & (reach < _EXPLAINS)

    def _has_ended(self, state: SearchState) -> Array:
        spent = (state.idle >= _IDLE_WAVES) | (state.size == len(state.points))
        return ~state.started.any() & (spent | ~self._promising(state).any())

    @piece(light=True, donates=True)
    def _start_wave(self, state: SearchState) -> SearchState:
        promising = self._promising(state)
        picks = jnp.resize(positions(promising), (self.lanes,))
        points, started, repairs = self.samples[:, picks], promising[picks], None
        if (edges := self.edges) is not None:
            start = jax.vmap(Repair.start, (1, 1, None, 0))
            repairs = start(points, failed(points, edges), edges == 0, started & self.hits[picks])
            points *= edges[:, None] == 0
        return replace(
            state,
            untried=state.untried.at[picks].min(~started),
            repairs=repairs,
            searches=jax.vmap(Nearest.start, (1, 0))(points, started),
            started=started,
        )

    def _repairing(self, state: SearchState) -> Any:
        if state.repairs is None:
            return np.False_
        return peek(state.repairs.pending).any() | peek(state.repairs.free).any()

    def _repair(self, state: SearchState) -> SearchState:
        trials = self._repair_trials(state.repairs)
        return self._repaired(state, scores_at(self.model, self.sign, trials))

    @piece(light=True)
    def _repair_trials(self, repairs: Repair) -> Points:
        return repairs.trial.T

    @piece(donates=True)
    def _repaired(self, state: SearchState, scores: Array) -> SearchState:
        """A search whose cut fails by itself has arrived, with no half-space."""
        repairs = jax.vmap(Repair.move)(state.repairs, self.side * scores >= self.level)
        alone = state.started & ~(repairs.point * (self.edges == 0)).any(1)
        searches = replace(
            state.searches,
            trial=state.searches.trial * ~alone[:, None],
            running=state.searches.running & ~alone,
            arrived=alone,
        )
        spent = state.evaluations + self.lanes
        return replace(state, repairs=repairs, searches=searches, evaluations=spent)

    def _move(self, state: SearchState) -> SearchState:
        trials = state.searches.trial if state.repairs is None else self._with_cuts(state)
        return self._moved(state, *self._slopes(trials))

    @piece(light=True)
    def _with_cuts(self, state: SearchState) -> Array:
        return jnp.where(self.edges == 0, state.searches.trial, state.repairs.point)

    @piece(shared=False)
    def _slopes(self, trials: Array) -> tuple[Array, Points]:
        steps = _DIFFERENCE if self.differences else None
        return gradients_at(self.model, self.sign, trials.T, steps)

    @piece(light=lambda search: search.model.dimension <= 32, donates=True)
    def _moved(self, state: SearchState, scores: Array, gradients: Points) -> SearchState:
        if self.edges is not None:
            gradients = jnp.where(self.edges[:, None] == 0, gradients, 0)
        move = jax.vmap(Nearest.move, (0, None, 0, 1))
        searches = move(
            state.searches, state.turns, self.level - self.side * scores, self.side * gradients
        )
        spent = state.evaluations + self._move_cost
        return replace(state, searches=searches, turns=state.turns + 1, evaluations=spent)

    @piece(donates=True)
    def _end_wave(self, state: SearchState) -> SearchState:
        """Keep the modes that are new, and measure the samples against them."""
        searches, room = state.searches, len(state.points)
        arrived = searches.arrived & state.started
        points, usable = jnp.where(arrived[:, None], searches.trial, 0), arrived
        if state.repairs is not None:
            # Where the other inputs give no slope, the cut is still worth forcing.
            cuts = self.edges * ((state.repairs.point != 0) & state.started[:, None])
            points, usable = points + cuts, usable | cuts.any(1)
        others = jnp.concatenate([state.points, points])
        earlier = jnp.tri(self.lanes, k=-1, dtype=bool)
        filled = jnp.broadcast_to(jnp.arange(room) < state.size, (self.lanes, room))
        (squares,) = sums(others**2)
        gaps = squares[room:, None] + squares - 2 * product(points, others.T)
        units, distances = modes.rows_of(points, self.edges)
        logs = modes.log_chances(units, distances, self.edges)
        total = jnp.maximum(jax.nn.logsumexp(state.log_chances), self.log_mass)
        usable &= (logs > total + np.log(_MATTERS)) | (state.size < MOST_COMPONENTS)
        new = usable & ~(jnp.hstack([filled, earlier & usable]) & (gaps < _SAME_POINT**2)).any(1)
        slots = jnp.where(new, state.size + sums(earlier & new)[0], room)

        depths, distances = (
            product(units, modes.features(self.samples, self.edges)),
            distances[:, None],
        )
        reach = jnp.where(distances < _SAME_POINT, depths > -modes.FAR / 2, depths / distances)
        curvatures = (
            jnp.maximum(searches.width**-2 - 1, 0)[:, None] / distances.clip(_SAME_POINT) ** 2
        )
        bends = jnp.where(arrived[:, None], searches.along * curvatures**0.5 / 2, 0)
        bent = reach - product(bends, self.samples) ** 2
        return replace(
            state,
            reach=jnp.maximum(state.reach, jnp.where(new[:, None], reach, 0).max(0)),
            bent_reach=jnp.maximum(state.bent_reach, jnp.where(new[:, None], bent, 0).max(0)),
            started=state.started & False,
            points=state.points.at[slots].set(points, mode="drop"),
            log_chances=state.log_chances.at[slots].set(logs, mode="drop"),
            size=jnp.minimum(state.size + count(new), room),
            turns=0 * state.turns,
            idle=jnp.where(new.any(), 0, state.idle + 1),
        )
