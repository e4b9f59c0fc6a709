"""The bookkeeping of passing one level: its factor in the estimate, and who caused its error."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.engines import ties
from jaxrare.engines.population_state import Crossing, PopulationState
from jaxrare.estimators.record import Descent, Walks, by_family
from jaxrare.estimators.walks import Ledger, strict_log_tail, strict_log_variance
from jaxrare.primitives.masks import count, ratio, sums


def begin(walks: Walks, descent: Descent, level: Array, bar: Array) -> tuple[Crossing, Descent]:
    """Drop the walks below the level. What becomes of those on it is still open."""
    size = walks.scores.size
    at_least = walks.scores >= level
    reached, escaped = sums(at_least, walks.scores >= bar)
    # A given level can be above every walk. All of them then count as trials that failed.
    at_least, reached = at_least | (reached == 0), jnp.where(reached == 0, size, reached)
    columns = jnp.stack([at_least.astype(float), jnp.ones(size)], axis=1)
    entrants, members = by_family(columns, walks.families, size).T
    arrivals = jnp.zeros(size, jnp.int32)
    crossing = Crossing(level, bar, reached, entrants, reached, escaped, jnp.bool_(False), arrivals)
    gain = entrants / reached - members / size
    return crossing, replace(
        descent,
        level=level,
        log_at_least=descent.log_tail + ties.log_ratio(reached, jnp.int32(size)),
        ties=reached - escaped,
        effects=descent.effects + gain,
        ideal_variance=descent.ideal_variance + ratio(size - reached, reached) / size,
    )


def finish(state: PopulationState, records: Array | None) -> Descent:
    """Apply the chance of escaping the level, by the pure Poisson rule if given ``records``."""
    crossing, descent, lanes = state.crossing, state.descent, state.fill.lanes
    size, escaped = state.walks.scores.size, jnp.maximum(crossing.escaped, 1)
    shares = by_family(
        ratio(state.walks.scores >= crossing.bar, escaped), state.walks.families, size
    )
    streamed = ratio(crossing.trials - crossing.reached, lanes.scores.size)
    trials = crossing.entrants.at[lanes.families].add(streamed)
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
    fall = ties.log_ratio(crossing.reached, jnp.int32(size)) + log_escape + descent.residue
    log_tail = descent.log_tail + fall
    effects = descent.effects + jnp.where(alive, shares - trials / crossing.trials, 0)
    ideal = descent.ideal_variance + jnp.where(alive, ideal, 0)
    spread, inbreeding = sums(effects**2, shares**2)
    return replace(
        descent,
        log_tail=log_tail,
        residue=jnp.where(alive, fall - (log_tail - descent.log_tail), 0),
        rounds=descent.rounds + 1,
        effects=effects,
        variance=jnp.maximum(spread, ideal) + descent.marks_variance + extra,
        ideal_variance=ideal,
        marks_variance=descent.marks_variance + extra,
        ancestors=jnp.where(alive, 1 / inbreeding, descent.ancestors),
    )


def so_far(crossing: Crossing, descent: Descent) -> Descent:
    """What a stream that was interrupted shows, from its trials up to then."""
    return replace(
        descent,
        log_tail=descent.log_at_least + ties.log_ratio(crossing.escaped, crossing.trials),
        variance=descent.variance + jnp.where(crossing.escaped > 0, ratio(1, crossing.escaped), 0),
    )


def visits(crossing: Crossing, tied: Array) -> Array:
    """For each tied walk in turn, the draws it needed to escape: the gaps in the stream."""
    gaps = jnp.diff(crossing.arrivals, prepend=crossing.reached)
    return jnp.where(jnp.arange(gaps.size) < tied, jnp.maximum(gaps, 1), 0)


def enter(ledger: Ledger, slots: Array, visits: Array, records: Array) -> Ledger:
    """Add a level's events to the walks that sat on it."""
    tied, size = count(visits > 0), visits.size
    return Ledger(
        strict=ledger.strict.at[slots].add((visits > 0).astype(jnp.int32)),
        non_strict=ledger.non_strict.at[slots].add(visits),
        pure_poisson=ledger.pure_poisson.at[slots].add(records),
        log_strict=ledger.log_strict + strict_log_tail(tied, size),
        strict_variance=ledger.strict_variance + strict_log_variance(tied, size),
    )
