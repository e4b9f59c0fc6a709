"""A pilot that learns a potential of one coordinate, knowing nothing of the event.

Each round sorts its particles into bins of the coordinate at every time, and shares them out
between the bins whatever their probability, so that both tails are explored. The moves between
bins give ``g_k`` by a backward recursion. Later rounds spend most particles where the last fit
says they matter.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxrare.markov.chain import Chain, log_sizes, measure
from jaxrare.markov.particles.energies import ITERATIONS, Energies, fit_energies
from jaxrare.markov.starts.strata import Strata
from jaxrare.markov.starts.wide import Widened, first_of
from jaxrare.primitives.bins import log_sums_by_bin
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import choose, put, pytree, static, take, when
from jaxrare.primitives.resampling import systematic
from jaxrare.primitives.streams import Seeds, as_keys, new_seeds, offset
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress

ROUNDS = 4
_BINS = 64
# Without this share, a walk that may end far out on either side is mostly ok and wrong.
_EVEN_SHARE = 0.25
# Below 1, later rounds look somewhat wider than the last fit would.
_FOCUS = 0.5


@pytree
class Record:
    """One round, with a row for each time.

    Attributes:
        log_masses: The log of the probability of each bin, whose centre is in ``grid``.
        arrivals: The bin of each particle.
        departures: The bin that each particle of the next time has left.
    """

    grid: Float[Array, "steps bins"]
    log_masses: Float[Array, "steps bins"]
    arrivals: Int[Array, "steps particles"]
    departures: Int[Array, "steps particles"]


@pytree
class Pilot:
    """The particles of the present round, and what earlier rounds have taught.

    Attributes:
        grid: The bins of the round that ``energies`` were fitted on.
        found: Some round has seen the observable away from zero.
        strata: Under a wide start, those of the particles; ``firsts`` are where each round begins.
    """

    seeds: Seeds
    round: Int[Array, ""]
    time: Int[Array, ""]
    states: Any
    log_weights: Float[Array, " particles"]
    record: Record
    energies: Energies
    grid: Float[Array, "steps bins"]
    losses: Float[Array, "rounds iterations"]
    found: Bool[Array, ""]
    failed: Bool[Array, ""]
    offender: Any
    evaluations: Counter
    strata: Strata | None = None
    firsts: tuple[Any, Strata] | None = None


@pytree
class PotentialPilot:
    """An engine whose details are a table of energies. It makes no estimate."""

    chain: Chain
    observable: Callable[[Any], Any]
    coordinate: Callable[[Any], Any]
    steps: int = static()
    particles: int = static()
    in_logs: bool = static(default=False)
    widened: Widened | None = None
    # Starting takes no chain step.
    first_cost: ClassVar[int] = 0

    @property
    def cost(self) -> int:
        """The chain steps of a whole run."""
        return ROUNDS * self.steps * self.particles

    def init(self, key: Array) -> Pilot:
        """The start of the first round."""
        seeds = new_seeds(key, ROUNDS)
        own = offset(seeds[0], jnp.arange(self.particles))
        states, rarity = first_of(self.chain, self.widened, own)
        strata = Strata.of(rarity)
        grid = jnp.zeros((self.steps, _BINS)) + jnp.arange(_BINS)
        bins = jnp.zeros((self.steps, self.particles), jnp.int32)
        return Pilot(
            seeds=seeds,
            round=jnp.int32(0),
            time=jnp.int32(0),
            states=states,
            log_weights=strata.log_weights if strata else jnp.zeros(self.particles),
            record=Record(grid, grid, bins, bins),
            energies=Energies.flat(self.steps),
            grid=grid,
            losses=jnp.full((ROUNDS, ITERATIONS), jnp.nan, float),
            found=jnp.bool_(False),
            failed=jnp.bool_(False),
            offender=take(states, 0),
            evaluations=Counter.of(),
            strata=strata,
            firsts=(states, strata) if strata else None,
        )

    def step(self, state: Pilot) -> Pilot:
        """Share the particles out between the bins and move them; fit at the end of a round."""
        heights = measure("coordinate", self.coordinate, state.states)
        if state.strata is not None:
            state, heights = _without_remote(state, heights, _run_away(heights, state.strata))
        state = _watch(state, ~jnp.isfinite(heights))
        grid, bins = _bin(heights)
        log_masses = log_sums_by_bin(state.log_weights, bins, _BINS)
        shares = self._shares(state, grid, log_masses)
        seed = state.seeds[state.round]
        chances = shares[bins] * jnp.exp(state.log_weights - log_masses[bins])
        boosts, strata = jnp.zeros(self.particles), state.strata
        if strata is not None:
            logs = jnp.log(shares[bins]) + state.log_weights - log_masses[bins]
            logs = jnp.where(state.log_weights > -jnp.inf, logs, -jnp.inf)
            boosts = dataclasses.replace(strata, log_weights=logs).boosts(boosts)
            chances = jnp.exp(logs + boosts)
        parents = systematic(as_keys(offset(seed, -1, state.time)), chances, self.particles)
        seeds = offset(seed, jnp.arange(self.particles), state.time + 1)
        state = dataclasses.replace(
            state,
            time=state.time + 1,
            states=self.chain.advance(seeds, take(state.states, parents)),
            log_weights=(log_masses - jnp.log(shares))[bins[parents]] - boosts[parents],
            strata=strata and strata.copied(parents, boosts),
            record=put(
                state.record,
                state.time,
                Record(grid, jax.nn.log_softmax(log_masses), bins, bins[parents]),
            ),
            evaluations=state.evaluations.add(self.particles),
        )
        return when(state.time == self.steps, self._learn, state)

    def progress(self, state: Pilot) -> Progress:
        """Where the run stands."""
        done, fraction = state.round == ROUNDS, (state.round + state.time / self.steps) / ROUNDS
        return Progress(
            done | state.failed, state.evaluations, self.particles, fraction, state.failed
        )

    def report(self, state: Pilot) -> tuple[Outcome, dict[str, Any]]:
        """The status, the table of energies, and the loss along each round's fit."""
        status = jnp.select(
            [state.failed, state.round < ROUNDS], [Status.NAN_SCORE, Status.EVALUATION_LIMIT]
        )
        outcome = Outcome(0.0, 0.0, 0.0, status, state.evaluations, log_bound=jnp.inf)
        table = {"grid": state.grid, "energies": state.energies.at(state.grid)}
        return outcome, {"potential": table, "losses": state.losses, "offender": state.offender}

    def _shares(self, state: Pilot, grid: Array, log_masses: Array) -> Float[Array, " bins"]:
        """The share of the particles that each bin gets."""
        occupied = log_masses > -jnp.inf
        even = occupied / occupied.sum()
        guided = jax.nn.softmax(_FOCUS * (log_masses + take(state.energies, state.time).at(grid)))
        # Until the event has been seen, push on at both ends.
        ends = occupied & (jnp.arange(_BINS) % (_BINS - 1) == 0)
        focus = jnp.select([state.found, state.round > 0], [guided, ends / ends.sum()], even)
        return _EVEN_SHARE * even + (1 - _EVEN_SHARE) * focus

    def _learn(self, state: Pilot) -> Pilot:
        sizes, _ = log_sizes(self.observable, state.states, self.in_logs)
        state, sizes = _without_remote(state, sizes, ~(sizes < jnp.inf))
        state, record = _watch(state, ~(sizes < jnp.inf)), state.record
        seen = (sizes > -jnp.inf).any()
        # A constant factor changes no potential, and its log would cost digits.
        sizes -= jnp.where(seen, sizes.max(), 0)

        def back(log_chances: Array, bins: tuple[Array, Array]) -> tuple[Array, Array]:
            arrivals, departures = bins
            log_counts = jnp.log(jnp.maximum(jnp.bincount(departures, length=_BINS), 1))
            first, second = jax.vmap(lambda logs: log_sums_by_bin(logs, departures, _BINS))(
                jnp.stack([log_chances, 2 * log_chances])
            )
            return (first - log_counts)[arrivals], second - log_counts

        moves = record.arrivals, record.departures
        _, log_moments = jax.lax.scan(back, sizes, moves, reverse=True)
        energies, losses = fit_energies(record.grid, record.log_masses, log_moments)
        lowest = 2 * logsumexp(record.log_masses + log_moments / 2, 1).mean()
        energies, grid = choose(seen, (energies, record.grid), (state.energies, state.grid))
        following = state.round + 1
        seeds = offset(state.seeds[following], jnp.arange(self.particles))
        states, strata = state.firsts or (self.chain.begin(seeds), None)
        return dataclasses.replace(
            state,
            round=following,
            time=jnp.int32(0),
            states=states,
            log_weights=strata.log_weights if strata else jnp.zeros(self.particles),
            strata=strata,
            energies=energies,
            grid=grid,
            losses=state.losses.at[state.round].set(losses - lowest),
            found=state.found | seen,
        )


def _run_away(heights: Array, strata: Strata) -> Array:
    """Which are so far from the starts that are not remote that these would share one bin."""
    near = jnp.where(strata.is_remote, jnp.nan, heights)
    low, high = jnp.nanmin(near), jnp.nanmax(near)
    width = jnp.where(high > low, high - low, jnp.inf)
    return ~jnp.isfinite(heights) | (abs(heights - low) > _BINS * width)


def _without_remote(state: Pilot, values: Array, broken: Array) -> tuple[Pilot, Array]:
    """A broken particle from a remote start loses its weight, and takes a sound one's value."""
    if state.strata is None:
        return state, values
    lost = broken & state.strata.is_remote
    state = dataclasses.replace(state, log_weights=jnp.where(lost, -jnp.inf, state.log_weights))
    return state, jnp.where(lost, values[broken.argmin()], values)


def _watch(state: Pilot, broken: Bool[Array, " particles"]) -> Pilot:
    """Hold on to the first state that is broken."""
    offender = choose(state.failed, state.offender, take(state.states, broken.argmax()))
    return dataclasses.replace(state, failed=state.failed | broken.any(), offender=offender)


def _bin(heights: Array) -> tuple[Float[Array, " bins"], Int[Array, " particles"]]:
    """Even bins whose first and last centres are the lowest and the highest height."""
    low, high = heights.min(), heights.max()
    width = jnp.where(high > low, high - low, 1 + abs(low)) / (_BINS - 1)
    bins = jnp.clip(jnp.round((heights - low) / width).astype(jnp.int32), 0, _BINS - 1)
    return low + width * jnp.arange(_BINS), bins
