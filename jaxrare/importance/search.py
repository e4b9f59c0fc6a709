"""Search for an event's failure modes, by reading one off each sample that no other explains.

Samples are walks and *scouts*: draws from a normal law so wide that the event is common. Searches
start from them in waves. Each repairs failed parts down to a least cut, and then moves the other
inputs to a design point. One start alone is what makes the first-order reliability method wrong on
several modes.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance import modes, scouting
from jaxrare.importance.mixture import MOST_COMPONENTS, WIDE_SHARE, Mixture
from jaxrare.importance.modes import Modes, product
from jaxrare.importance.nearest import Nearest
from jaxrare.importance.repair import Repair
from jaxrare.importance.reports import Found
from jaxrare.importance.search_state import MANY, Scouts, SearchState
from jaxrare.importance.shapes import event_rank
from jaxrare.models.model import Model
from jaxrare.models.probe import Points, gradient_cost, gradients_at, scores_at
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import count, sums
from jaxrare.primitives.pytrees import choose, pytree, static
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import branch, peek, piece

_DIFFERENCE = 0.01
_MOST_WAVES, _IDLE_WAVES, _MOST_SCOUTING = 1024, 3, 4
_SAME_POINT = 0.4
# Among many modes, one matters if it has this share of the probability, and all together should
# have this much.
_MATTERS, _ACCOUNTED = 3e-5, 0.3
# A half-space at distance d holds 7% of a normal law of deviation d / 1.5.
_DISTANCE_A_SPREAD = 1.5
_ENOUGH_HITS = 8
# How the first proposal shares its draws among the laws of ``Modes``. With even shares, a concave
# boundary at 5000 calls reports three quarters of its real error.
_FIRST_SHARES = np.array([0.2, 0.15, 0.15, 0.5, 0.5], np.float32)


def _is_small(search: "Search") -> bool:
    return search.model.dimension <= 8


@pytree
class Search:
    """The engine that looks for the modes of ``sign * score >= level``.

    Attributes:
        known: Points of the event that walks found, where ``is_known`` is true.
        log_mass: The log of the probability according to those walks, or NaN.
        allowance: The most evaluations to make.
        differences: Take gradients by forward differences, in one batch.
    """

    model: Model
    sign: Any
    level: Any
    known: Points
    is_known: Any
    log_mass: Any
    allowance: Any
    scouts: int = static()
    lanes: int = static()
    differences: bool = static()

    first_cost = 0
    brief = splits = True

    @piece(light=True)
    def init(self, key: Array) -> SearchState:
        """Before any scout."""
        inputs, none = self.model.dimension, jnp.int32(0)
        points = jnp.zeros((inputs, self.scouts + self.known.shape[1]))
        no, rows = jnp.zeros(points.shape[1], bool), jnp.zeros((modes.capacity(inputs), inputs))
        lanes, idle = rows[: self.lanes], no[: self.lanes]
        # This is near the reliability index, from a probability of 0.1 down.
        square = -2 * self.log_mass - jnp.log1p(-4 * np.pi * self.log_mass)
        counts = (
            "size",
            "waves",
            "turns",
            "idle",
            "net_arrivals",
            "seen",
            "unexplained",
            "evaluations",
        )
        zeros: dict[str, Any] = dict.fromkeys(counts, none)
        return SearchState(
            key=key,
            scouts=Scouts(points, points[0], no, no, points[0], points[0], none, no[0], no[0]),
            spread=jnp.sqrt(jnp.maximum(square, 0)) / _DISTANCE_A_SPREAD,
            repairs=None
            if self.edges is None
            else Repair(lanes, lanes > 0, lanes > 0, idle * none),
            searches=jax.vmap(Nearest.start)(lanes, idle),
            started=idle,
            points=rows,
            log_chances=rows[:, 0] - jnp.inf,
            bends=rows[:MANY],
            scouting=~no[0],
            busy=no[0],
            done=no[0],
            **zeros,
        )

    def step(self, state: SearchState) -> SearchState:
        """Move every search once, after starting a wave if the last one has ended."""
        starting = ~peek(state.busy)
        state = branch(starting & peek(state.scouting), partial(scouting.send_out, self), state)
        state = branch(starting, self._start_wave, state)
        if state.repairs is None:
            state = branch(peek(state.searches.running).any(), self._move, state)
            return branch(~peek(state.searches.running).any(), self._end_wave, state)
        repairing = self._repairing(state)
        state = branch(~repairing & peek(state.searches.running).any(), self._move, state)
        state = branch(repairing, self._repair, state)
        going = self._repairing(state) | peek(state.searches.running).any()
        return branch(~going, self._end_wave, state)

    def progress(self, state: SearchState) -> Progress:
        """Where the run stands."""
        cost = self._move_cost + self.scouts * (state.scouting & ~state.busy)
        done = state.done | (state.evaluations + cost > self.allowance)
        return Progress(done, Counter.of().add(state.evaluations), cost, 0.5)

    def report(self, state: SearchState) -> tuple[Outcome, Found]:
        """The modes, whether they account for what was seen, and the proposal to start from."""
        many, logs = state.size >= MANY, state.log_chances
        total = jax.nn.logsumexp(logs)
        parts = jnp.zeros(1, bool) if self.edges is None else self.edges != 0
        cuts_alone = parts.all()
        accounted = (total > self.log_mass + np.log(_ACCOUNTED)) | cuts_alone
        # Among many, the search may have been cut short while it found only faint modes.
        complete = jnp.where(many, accounted & (state.done | (state.idle > 0)), state.done)
        complete &= (state.size > 0) & (scouting.unexplained(state) == 0) & (state.net_arrivals > 0)
        complete &= state.seen >= _ENOUGH_HITS / 2
        scouted = count(state.scouts.hits[: self.scouts]) >= _ENOUGH_HITS
        # Draws under a wide law find a mode behind a jump, where no search arrives.
        cooling = ~complete & scouted & ~(accounted & (many | cuts_alone) & (state.size > 0))
        spread = jnp.where(cooling, state.spread, 1)

        logs, order = jax.lax.top_k(logs, len(logs))
        later = jnp.cumsum(jnp.exp(logs - total)[::-1])[::-1]
        # With its faint cuts kept, a network of 30 links has six times the cost.
        kept = (logs > -jnp.inf) & ((later > _MATTERS) | (jnp.arange(len(logs)) < MANY))
        points, size = state.points[order], count(kept)
        mixture = self._proposal(state, points, size, cooling, spread)
        cuts_listed = many & parts.any() & accounted & (scouting.unexplained(state) == 0)
        found = mixture, spread, complete, cooling, cuts_listed, points, state.size
        return self.progress(state).without_answer(), Found(*found)

    def _proposal(
        self, state: SearchState, points: Array, size: Array, cooling: Array, spread: Array
    ) -> Mixture:
        """The modes; or with none, a unit normal wherever the last searches stopped.

        When ``cooling`` it is one normal law at the origin, whose deviation is ``spread``.
        """
        inputs, by_modes = self.model.dimension, (size > 0) & ~cooling
        stops = jnp.pad(state.searches.anchor.point, [(0, MOST_COMPONENTS - self.lanes), (0, 0)])
        means = stops * ~cooling
        used = jnp.arange(MOST_COMPONENTS) < jnp.where(cooling, 1, self.lanes)
        (squares,) = sums(means**2)
        logs = jnp.where(used, -(squares + jnp.log1p(squares)) / 2, -jnp.inf)
        weights = jnp.exp(jnp.maximum(logs - logs.max(), -30)) * used
        square = jnp.where(by_modes, jnp.sum(points[0] ** 2), squares[jnp.argmax(logs)])
        wide = jnp.sqrt(spread**2 + square / inputs)
        mixture = Mixture.of(
            means, weights, spread + 0 * weights, event_rank(inputs), wide
        ).evened()
        has_parts = False if self.edges is None else self.edges.any()
        shares = jnp.asarray(_FIRST_SHARES, float).at[modes.BLIND].multiply(has_parts)
        shares *= by_modes * (1 - WIDE_SHARE) / shares.sum()
        found = Modes.of(points, size, self.edges, shares)
        return replace(mixture, size=mixture.size * ~by_modes, modes=found)

    @property
    def edges(self) -> Any:
        """The model's ``rare_edges``."""
        outline: Any = getattr(self.model, "outline", self.model)
        return outline.rare_edges

    @property
    def _move_cost(self) -> int:
        return self.lanes * gradient_cost(self.model.dimension, self.differences)

    @piece(donates=True)
    def _start_wave(self, state: SearchState) -> SearchState:
        scouts, many = state.scouts, state.size >= MANY
        radii = jnp.sqrt(sums(scouts.points**2, axis=0)[0] / self.model.dimension)
        merits = jnp.where(scouting.promising(state), -radii, -jnp.inf)
        # Where no scout is in the event, the highest may still lead there. At 5000 calls the least
        # of eight inputs would otherwise give 0.
        blind = ~scouts.hits.any() & (state.size == 0) & (state.waves < 2)
        merits = jnp.where(blind, jnp.nan_to_num(scouts.scores, nan=-jnp.inf), merits)
        merits, picks = jax.lax.top_k(merits, self.lanes)
        enough = state.idle >= jnp.maximum(_IDLE_WAVES * self.lanes, state.size // 8)
        enough |= (state.size == len(state.points)) | (state.waves >= _MOST_WAVES)
        started = (merits > -jnp.inf) & ~enough
        points, repairs = scouts.points[:, picks], None
        if (edges := self.edges) is not None:
            start = jax.vmap(Repair.start, (1, 1, None, 0))
            repairs = start(points, modes.failed(points, edges), edges == 0, started & ~blind)
            points *= edges[:, None] == 0
        searches = jax.vmap(Nearest.start, (1, 0))(points, started)

        waves = state.waves + 1
        # A thin event is seldom hit, and a second mode as thin needs its chance too. Without
        # that, half of the runs on a convex boundary at 5000 calls warn.
        again = (waves < 2) | ((state.seen < 2 * _ENOUGH_HITS) & (waves < _MOST_SCOUTING))
        # Many modes take many scouts, drawn with those that are known in mind.
        again |= many & ~enough & ((~started.all() & scouts.fruitful) | ~scouts.among_many)
        again |= (state.size > scouting.HIDING) & ~(enough | started.any() | scouts.among_many)
        return replace(
            state,
            scouts=replace(scouts, untried=scouts.untried.at[picks].min(~started)),
            repairs=repairs,
            searches=choose(started.any(), searches, state.searches),
            started=started,
            waves=waves,
            net_arrivals=state.net_arrivals - count(started),
            scouting=again,
            busy=state.busy | True,
            done=~started.any() & ~again,
        )

    def _repairing(self, state: SearchState) -> Any:
        return peek(state.repairs.pending).any() | peek(state.repairs.free).any()

    def _repair(self, state: SearchState) -> SearchState:
        trials = self._repair_trials(state.repairs)
        return self._repaired(state, scores_at(self.model, self.sign, trials))

    @piece(light=True)
    def _repair_trials(self, repairs: Repair) -> Points:
        return repairs.trial.T

    @piece(light=True, donates=True)
    def _repaired(self, state: SearchState, scores: Array) -> SearchState:
        """A search whose cut fails by itself has arrived, with no half-space."""
        repairs, searches = (
            jax.vmap(Repair.move)(state.repairs, scores >= self.level),
            state.searches,
        )
        alone = state.started & ~(repairs.point * (self.edges == 0)).any(1)
        searches = replace(
            searches,
            trial=searches.trial * ~alone[:, None],
            running=searches.running & ~alone,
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
        return gradients_at(
            self.model, self.sign, trials.T, _DIFFERENCE if self.differences else None
        )

    @piece(light=_is_small, donates=True)
    def _moved(self, state: SearchState, scores: Array, gradients: Points) -> SearchState:
        if self.edges is not None:
            gradients = jnp.where(self.edges[:, None] == 0, gradients, 0)
        move = jax.vmap(Nearest.move, (0, None, 0, 1))
        searches = move(state.searches, state.turns, self.level - scores, gradients)
        spent = state.evaluations + self._move_cost
        return replace(state, searches=searches, turns=state.turns + 1, evaluations=spent)

    def _end_wave(self, state: SearchState) -> SearchState:
        return scouting.measured(self, self._recorded(state))

    @piece(donates=True)
    def _recorded(self, state: SearchState) -> SearchState:
        """Keep the modes that are new, and aim the second scouts by the nearest.

        Without that aim, a truss at 5000 calls has three times the variance.
        """
        searches, room = state.searches, len(state.points)
        arrived = searches.arrived & state.started
        points, usable = searches.trial, arrived
        if state.repairs is not None:
            # Where the other inputs give no slope, the cut is still worth forcing.
            cuts = self.edges * (state.repairs.point != 0)
            usable |= state.started & cuts.any(1)
            points = jnp.where(arrived[:, None], points, 0) + cuts
        points = jnp.where(usable[:, None], points, 0)
        others = jnp.concatenate([state.points, points])
        earlier = jnp.tri(self.lanes, k=-1, dtype=bool)
        filled = jnp.broadcast_to(jnp.arange(room) < state.size, (self.lanes, room))
        (squares,) = sums(others**2)
        gaps = squares[room:, None] + squares - 2 * product(points, others.T)
        new = usable & ~(jnp.hstack([filled, earlier & usable]) & (gaps < _SAME_POINT**2)).any(1)
        slots = jnp.where(new, state.size + sums(earlier & new)[0], room)

        units, distances = modes.rows_of(points, self.edges)
        logs = modes.log_chances(units, distances, self.edges)
        total = jnp.fmax(jax.nn.logsumexp(state.log_chances), self.log_mass)
        matters = new & ((logs > total + np.log(_MATTERS)) | (state.size < MANY))
        curvatures = jnp.maximum(searches.width**-2 - 1, 0) / distances.clip(min=0.5) ** 2
        bends = jnp.where(arrived[:, None], searches.along * curvatures[:, None] ** 0.5 / 2, 0)
        nearest = jnp.where(new, squares[room:], jnp.inf).min() ** 0.5
        aimed = (state.waves == 1) & new.any() & jnp.isnan(self.log_mass)
        return replace(
            state,
            scouts=replace(state.scouts, fruitful=state.scouts.fruitful | matters.any()),
            points=state.points.at[slots].set(points, mode="drop"),
            log_chances=state.log_chances.at[slots].set(logs, mode="drop"),
            bends=state.bends.at[slots].set(bends, mode="drop"),
            size=jnp.minimum(state.size + count(new), room),
            spread=jnp.where(aimed, jnp.maximum(nearest / _DISTANCE_A_SPREAD, 1), state.spread),
            turns=0 * state.turns,
            idle=jnp.where(matters.any() | (state.waves == 1), 0, state.idle + self.lanes),
            net_arrivals=state.net_arrivals + 2 * count(arrived),
            busy=state.busy & False,
        )
