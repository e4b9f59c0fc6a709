"""The bookkeeping of passing one level: its factor in the estimate, and who caused its error."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.primitives.bins import counts_by_bin
from jaxrare.primitives.masks import count, ratio, sums
from jaxrare.walks import ties
from jaxrare.walks.estimators import EventCounts, strict_log_tail, strict_log_variance
from jaxrare.walks.population_state import Crossing, PopulationState
from jaxrare.walks.record import Volume, Walks


def begin(
    walks: Walks, volume: Volume, level: Array, least_passing: Array
) -> tuple[Crossing, Volume]:
    """Drop the walks below the level. What becomes of those on it is still open.

    With ``R`` of ``N`` walks at or above the level, the volume shrinks by ``R / N``. A family with
    ``n`` members, ``r`` of them among those, gains the influence ``r / R - n / N``: its term in the
    first-order expansion of ``log(R / N)`` (Chan and Lai, "A general theory of particle filters in
    hidden Markov models and some applications").
    """
    size = walks.scores.size
    at_least = walks.scores >= level
    reached, escaped = sums(at_least, walks.scores >= least_passing)
    # A given level can be above every walk. All of them then count as trials that failed.
    at_least, reached = at_least | (reached == 0), jnp.where(reached == 0, size, reached)
    columns = jnp.stack([at_least, jnp.ones(size, bool)], axis=1)
    entrants, members = counts_by_bin(columns, walks.families, size).T.astype(float)
    arrivals = jnp.zeros(size, jnp.int32)
    crossing = Crossing(
        level, least_passing, reached, entrants, reached, escaped, jnp.bool_(False), arrivals
    )
    gain = entrants / reached - members / size
    return crossing, replace(
        volume,
        level=level,
        log_at_least=volume.log_tail + ties.log_ratio(reached, jnp.int32(size)),
        ties=reached - escaped,
        influences=volume.influences + gain,
        ideal_variance=volume.ideal_variance + ratio(size - reached, reached) / size,
    )


def finish(state: PopulationState, records: Array | None) -> Volume:
    """Apply the chance of escaping the level, by the pure Poisson rule if given ``records``.

    With ``E`` escapes in ``T`` trials the factor is ``E / T``, or ``(E - 1) / (T - 1)`` if the
    trials stopped at an escape (Walter, Prop. 2.11). The pure Poisson rule has ``(1 - 1 / E)`` for
    each record instead. A family's influence gains its share of the escapes less its share of the
    trials. The coalescence is the chance that two survivors are of one family.
    """
    crossing, volume, lanes = state.crossing, state.volume, state.fill.lanes
    size, escaped = state.walks.scores.size, jnp.maximum(crossing.escaped, 1)
    passed = state.walks.scores >= crossing.least_passing
    shares = ratio(counts_by_bin(passed, state.walks.families, size), escaped)
    streamed = ratio(crossing.trials - crossing.reached, lanes.scores.size)
    trials = crossing.entrants + streamed * jnp.bincount(lanes.families, length=size)
    log_escape = ties.log_escape(crossing.escaped, crossing.trials, crossing.ended_on_escape)
    ideal = ratio(crossing.trials - escaped, crossing.trials) / escaped
    extra: Array | float = 0.0
    if records is not None:
        met = crossing.escaped == crossing.reached
        extra = jnp.where(met, jnp.maximum(-log_escape / escaped - ideal, 0), 0)
        log_escape = jnp.where(
            met, records.sum() * ties.log_ratio(escaped - 1, escaped), log_escape
        )
    alive = crossing.escaped > 0
    fall = ties.log_ratio(crossing.reached, jnp.int32(size)) + log_escape + volume.residue
    log_tail = volume.log_tail + fall
    influences = volume.influences + jnp.where(alive, shares - trials / crossing.trials, 0)
    ideal = volume.ideal_variance + jnp.where(alive, ideal, 0)
    spread, coalescence = sums(influences**2, shares**2)
    return replace(
        volume,
        log_tail=log_tail,
        residue=jnp.where(alive, fall - (log_tail - volume.log_tail), 0),
        rounds=volume.rounds + 1,
        influences=influences,
        variance=jnp.maximum(spread, ideal) + volume.marks_variance + extra,
        ideal_variance=ideal,
        marks_variance=volume.marks_variance + extra,
        ancestors=jnp.where(alive, 1 / coalescence, volume.ancestors),
    )


def so_far(crossing: Crossing, volume: Volume) -> Volume:
    """What a stream that was interrupted shows, from its trials up to then."""
    return replace(
        volume,
        log_tail=volume.log_at_least + ties.log_ratio(crossing.escaped, crossing.trials),
        variance=volume.variance + jnp.where(crossing.escaped > 0, ratio(1, crossing.escaped), 0),
    )


def visits(crossing: Crossing, tied: Array) -> Array:
    """For each tied walk in turn, the draws it needed to escape: the gaps in the stream."""
    gaps = jnp.diff(crossing.arrivals, prepend=crossing.reached)
    return jnp.where(jnp.arange(gaps.size) < tied, jnp.maximum(gaps, 1), 0)


def enter(event_counts: EventCounts, slots: Array, visits: Array, records: Array) -> EventCounts:
    """Add a level's events to the walks that sat on it."""
    tied, size = count(visits > 0), visits.size
    return EventCounts(
        strict=event_counts.strict.at[slots].add((visits > 0).astype(jnp.int32)),
        non_strict=event_counts.non_strict.at[slots].add(visits),
        pure_poisson=event_counts.pure_poisson.at[slots].add(records),
        log_strict=event_counts.log_strict + strict_log_tail(tied, size),
        strict_variance=event_counts.strict_variance + strict_log_variance(tied, size),
    )
