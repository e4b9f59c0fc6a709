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
from jaxrare.primitives.masks import count, positions, ratio, sums
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.proposals import modes
from jaxrare.proposals.first import first_proposal
from jaxrare.proposals.mixture import MOST_COMPONENTS, Found
from jaxrare.proposals.modes import SAME_POINT, fold, product
from jaxrare.proposals.nearest import Nearest
from jaxrare.proposals.repair import Repair
from jaxrare.proposals.witnesses import LEANS, Witnesses
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import branch, peek, piece

_DIFFERENCE = 0.01
# The search ends after so many waves in a row that found nothing new.
_IDLE_WAVES = 3
# Beyond the first few modes, one is kept if it has this share of the probability.
_MATTERS = 3e-5
_FEWEST_HITS, _LONELY = 4, 0.03
# More modes than this can hold every scout, and so hide others.
_HIDING = 12


@pytree
class SearchState:
    """Everything that a step carries to the next.

    Attributes:
        repairs: A ``Repair`` for each of the ``searches``; ``None`` if no input is discrete.
        points: The modes, in the first ``size`` rows, with their ``log_chances``.
        probed: How many modes there were when the probes were last sent.
        turns: The moves of this wave's searches, which are under way while any has ``started``.
    """

    witnesses: Witnesses
    repairs: Any
    searches: Nearest
    started: Array
    points: Float[Array, "modes inputs"]
    log_chances: Float[Array, " modes"]
    size: Array
    probed: Array
    turns: Array
    idle: Array
    evaluations: Array


@pytree
class Search:
    """The engine that looks for the modes of ``side * sign * score >= level``.

    Attributes:
        samples: Points of which the ``hits`` lie in the event, and the ``order`` to try them in.
        scouts: How many of them, the first, are independent draws from a wide law.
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
    order: Array
    log_mass: Any
    allowance: Any
    scouts: int = static()
    lanes: int = static()
    differences: bool = static()

    first_cost = 0
    brief = splits = True

    @piece(light=True)
    def init(self, key: Array) -> SearchState:
        """Before any search. With no hit, the first samples may still lead to the event."""
        inputs, none = self.model.dimension, jnp.int32(0)
        rows = jnp.zeros((modes.capacity(inputs), inputs))
        untried = self.hits.at[self.order[: self.lanes]].max(~self.hits.any())
        lanes, idle = rows[: self.lanes], jnp.zeros(self.lanes, bool)
        return SearchState(
            witnesses=Witnesses.of(self.samples, untried, self.scouts),
            repairs=None
            if self.edges is None
            else Repair(lanes, lanes > 0, lanes > 0, idle * none),
            searches=jax.vmap(Nearest.start)(lanes, idle),
            started=idle,
            points=rows,
            log_chances=rows[:, 0] - jnp.inf,
            size=none,
            probed=none,
            turns=none,
            idle=none,
            evaluations=none,
        )

    def step(self, state: SearchState) -> SearchState:
        """Move every search once, after starting a wave if the last one has ended."""
        state = branch(~peek(state.started).any(), self._next_wave, state)
        repairing = self._repairing(state)
        state = branch(~repairing & peek(state.searches.running).any(), self._move, state)
        if state.repairs is not None:
            state = branch(repairing, self._repair, state)
        going = self._repairing(state) | peek(state.searches.running).any()
        return branch(~going, self._end_wave, state)

    def progress(self, state: SearchState) -> Progress:
        """Where the run stands."""
        cost = self._move_cost + self.scouts * self._wants_probes(state)
        done = self._has_ended(state) | (cost > self.allowance - state.evaluations)
        return Progress(done, Counter.of().add(state.evaluations), cost, 0.5)

    def report(self, state: SearchState) -> tuple[Outcome, Found]:
        """The modes, likeliest first, and whether the search *saw enough*.

        It did if it ended by itself, a few scouts hit the event, and they leave little in doubt.
        In doubt is the share of them that lean towards no mode, and that of the cut sets which at
        most one of them showed by itself: about as much is then unseen (Good, "The population
        frequencies of species and the estimation of population parameters").
        """
        ended, hits, known = self._has_ended(state), self.hits[: self.scouts], state.witnesses
        astray = hits & (known.reach[known.scouts] < LEANS)
        lonely = ratio(count(astray), count(hits).clip(1))
        if self.edges is not None:
            seldom = known.shown_alone(hits, len(state.points)) < 2
            seldom &= (state.points * self.edges).any(1)
            lonely += jnp.sum(jnp.nan_to_num(jax.nn.softmax(state.log_chances)) * seldom)
        saw_enough = ended & (count(hits) >= _FEWEST_HITS) & (lonely <= _LONELY)
        points = state.points[jax.lax.top_k(state.log_chances, len(state.points))[1]]
        stops, scouts = state.searches.anchor.point[:MOST_COMPONENTS], known.points[:, known.scouts]
        mixture = first_proposal(points, state.size, self.edges, stops, scouts, astray, hits)
        outcome = replace(self.progress(state), done=ended).without_answer()
        return outcome, Found(mixture, saw_enough, points, state.size, count(hits), lonely)

    @property
    def edges(self) -> Any:
        """The model's ``rare_edges``."""
        return self.model.rare_edges

    @property
    def _move_cost(self) -> int:
        return self.lanes * gradient_cost(self.model.dimension, self.differences)

    def _promising(self, state: SearchState) -> Array:
        return state.witnesses.unexplained(with_bends=state.size < MOST_COMPONENTS)

    def _has_ended(self, state: SearchState) -> Array:
        spent = (state.idle >= _IDLE_WAVES) | (state.size == len(state.points))
        exhausted = ~self._promising(state).any() & ~self._wants_probes(state)
        return ~state.started.any() & (spent | exhausted)

    def _wants_probes(self, state: SearchState) -> Array:
        slopes = True if self.edges is None else ~self.edges.all()
        grown = (state.size > _HIDING) & (state.size > state.probed) & slopes
        return grown & ~state.started.any() & ~self._promising(state).any()

    def _next_wave(self, state: SearchState) -> SearchState:
        def probe(state: SearchState) -> SearchState:
            state, probes = self._probes(state)
            return self._probed(state, scores_at(self.model, self.sign, probes))

        def probe_if_due(state: SearchState) -> SearchState:
            return branch(peek(self._is_probing(state)), probe, state)

        return self._start_wave(branch(peek(state.size) > _HIDING, probe_if_due, state))

    @piece(light=True)
    def _is_probing(self, state: SearchState) -> Array:
        return self._wants_probes(state)

    @piece(donates=True)
    def _probes(self, state: SearchState) -> tuple[SearchState, Points]:
        known = state.witnesses.with_probes(self.edges)
        return replace(state, witnesses=known, probed=state.size), known.points[:, : self.scouts]

    @piece(light=True, donates=True)
    def _probed(self, state: SearchState, scores: Array) -> SearchState:
        untried = state.witnesses.untried.at[: self.scouts].set(self.side * scores >= self.level)
        known = replace(state.witnesses, untried=untried)
        return replace(state, witnesses=known, evaluations=state.evaluations + self.scouts)

    @piece(light=True, donates=True)
    def _start_wave(self, state: SearchState) -> SearchState:
        promising, known = self._promising(state), state.witnesses
        order = jnp.append(self.scouts + self.order, jnp.arange(self.scouts, dtype=jnp.int32))
        picks = jnp.resize(order[positions(promising[order])], (self.lanes,))
        points, started, repairs = known.points[:, picks], promising[picks], None
        if (edges := self.edges) is not None:
            start = jax.vmap(Repair.start, (1, 1, None, 0))
            repairs = start(points, failed(points, edges), edges == 0, started & self.hits.any())
            points *= edges[:, None] == 0
        return replace(
            state,
            witnesses=replace(known, untried=known.untried.at[picks].min(~started)),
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
        new = usable & ~(jnp.hstack([filled, earlier & usable]) & (gaps < SAME_POINT**2)).any(1)
        # Faint modes are still worth a search if that may account for every scout.
        nearly_all = jax.nn.logsumexp(state.log_chances) > self.log_mass - 1
        kept = new & ((logs > total + np.log(_MATTERS)) | (state.size < MOST_COMPONENTS))
        slots = jnp.where(kept, state.size + sums(earlier & kept)[0], room)

        def measure(news: Any, known: Witnesses) -> Witnesses:
            return known.measured(news[0], news[1], news[2], self.edges)

        curvatures = jnp.maximum(searches.width**-2 - 1, 0)[:, None]
        bends = jnp.where(arrived[:, None], searches.along * curvatures**0.5 / 2, 0)
        order = jax.lax.top_k(new.astype(float), self.lanes)[1]
        news = points[order], bends[order], jnp.where(new, slots + 1, 0)[order]
        return replace(
            state,
            witnesses=fold(count(new), news, measure, state.witnesses),
            started=state.started & False,
            points=state.points.at[slots].set(points, mode="drop"),
            log_chances=state.log_chances.at[slots].set(logs, mode="drop"),
            size=jnp.minimum(state.size + count(kept), room),
            turns=0 * state.turns,
            idle=jnp.where(kept.any() | (new.any() & nearly_all), 0, state.idle + 1),
        )
