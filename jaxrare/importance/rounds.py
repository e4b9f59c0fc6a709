"""End a round of independent draws: check the proposal, fit another, and keep the better.

The first rounds may aim at a wider normal law, whose deviation falls to 1 round by round. Under
it every part of an event is common, whether or not the score leads there.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.importance import fitting
from jaxrare.importance.draw_state import DrawState
from jaxrare.importance.mixture import MOST_COMPONENTS, Mixture, log_normal
from jaxrare.importance.sample import Forecast, Sample
from jaxrare.importance.tally import LevelSums
from jaxrare.primitives.pytrees import choose, take
from jaxrare.runtime.pieces import branch, peek, piece

if TYPE_CHECKING:
    from jaxrare.importance.draws import ImportanceSampling

_COOLING = 1.5
# The rounds of fitting number at most this many, the second where there are batches to spare.
_MOST_ROUNDS = 3, 8
# A relative variance at which another round of fitting is not worth its draws.
_GOOD_VARIANCE = 8.0
# A variance that no fitted components would better. Above it, a fit halves the cost of a truss.
UNBEATEN_VARIANCE = 0.8
# Draws are trusted if they are worth this many equal ones.
LEAST_WORTH = 40.0


def refit(
    engine: "ImportanceSampling", key: Array, scores: Array, log_ratios: Array, state: DrawState
) -> DrawState:
    """End a round: check the proposal and, unless its modes suffice, fit another."""
    former, poor = _checked(engine, state, state.mixture)

    def fit(_: Any) -> Any:
        return _checked(engine, state, _fitted(engine, state, key))[0]

    fitted = branch(peek(poor), fit, former)
    return _end_round(engine, state, former, fitted, scores, log_ratios)


@piece()
def _checked(
    engine: "ImportanceSampling", state: DrawState, mixture: Mixture
) -> tuple[tuple[Mixture, Forecast], Array]:
    """The mixture at its best shares with its forecast, and whether a fit might better it."""
    both = _samples(engine, state)[1]
    balanced, log_density = fitting.balance(mixture, both)
    forecast = fitting.forecast(both, engine.batch, log_density)
    if mixture.modes is None:
        return (mixture, forecast), jnp.bool_(True)
    # Modes are those of the target itself, and not of a wider law.
    fits = (state.spread == 1) & ((both.weights * ~both.held).sum() > 0)
    draws, few = engine.last_draws(state), mixture.modes.size <= MOST_COMPONENTS
    good = forecast.error(draws) ** 2 * draws < jnp.where(few, UNBEATEN_VARIANCE, _GOOD_VARIANCE)
    return (choose(fits, balanced, mixture), forecast), ~(fits & good)


@piece()
def _fitted(engine: "ImportanceSampling", state: DrawState, key: Array) -> Mixture:
    return engine.fit(key, _samples(engine, state)[1], state.spread)


@piece()
def _end_round(
    engine: "ImportanceSampling",
    state: DrawState,
    former: Any,
    fitted: Any,
    scores: Array,
    log_ratios: Array,
) -> DrawState:
    on_target, effort = state.spread == 1, engine.effort
    drawn, both = _samples(engine, state)
    pair, forecasts = jax.tree.map(lambda *leaves: jnp.stack(leaves), former, fitted)
    rounds, fitting = state.rounds + on_target, state.fitting + state.batches
    state = replace(state, rounds=rounds, fitting=fitting)
    draws = engine.last_draws(state)
    errors = jax.vmap(lambda forecast: forecast.error(draws))(forecasts)
    usable = (both.size > 0) & jnp.isfinite(fitted[0].components.mean).all()
    best = (usable & (~on_target | (errors[1] < errors[0]))).astype(jnp.int32)

    good = errors[best] ** 2 * draws < _GOOD_VARIANCE
    spent_enough = state.rounds >= jnp.clip(effort.usual // 16, *_MOST_ROUNDS)
    # Or a squared norm at 5000 calls would have no draws left for its last round.
    spent_enough |= 4 * state.rounds > effort.usual - state.fitting
    last = on_target & ((good & (state.rounds >= effort.rounds)) | spent_enough | (both.size == 0))
    spread = jnp.maximum(state.spread / _COOLING, 1)
    # By Markov's inequality an unbiased estimate is seldom 200 times too high, however uneven.
    log_least = drawn.log_total + jnp.log(jnp.maximum(1 - 4 / drawn.size**0.5, 0.005))
    level, levels = engine.integrand.aim(scores, log_ratios, state.level)
    return replace(
        state,
        mixture=take(pair, best).scaled(spread / state.spread),
        spread=spread,
        level=jnp.where(on_target & ~last, level, state.level),
        lanes=engine.empty_lanes,
        tail=LevelSums.empty(levels, jnp.nan_to_num(both.log_total, neginf=0)),
        forecast=choose(both.size > 0, take(forecasts, best), Forecast.unknown()),
        batches=0 * state.batches,
        last=last,
        fewest=jnp.where(on_target, state.fewest, jnp.minimum(state.fewest, drawn.size)),
        missed=state.missed | (on_target & (log_least > engine.guide.log_most)),
        undefined=jnp.full_like(state.undefined, -jnp.inf),
    )


def _samples(engine: "ImportanceSampling", state: DrawState) -> tuple[Sample, Sample]:
    """The round's draws: by themselves, and beside the walks."""
    lanes, walks = state.lanes, engine.guide.walks
    total = lanes.totals.sum()
    weights = lanes.totals / jnp.maximum(total, 1e-30)
    log_values = engine.integrand.log_value(lanes.scores, state.level)
    drawn = Sample(
        points=lanes.points,
        weights=weights,
        log_total=jnp.log(total / engine.batch / state.batches) + lanes.log_scale,
        log_target=log_normal(lanes.points, state.spread) + log_values,
        family_weights=weights,
        held=jnp.arange(engine.batch) % 2 == 1,
    )
    log_values = engine.integrand.log_value(engine.guide.scores, state.level)
    weights = walks.weights * ((log_values > -jnp.inf) & (state.spread == 1))
    share = weights.sum()
    walks = replace(
        walks,
        weights=weights / jnp.maximum(share, 1e-30),
        log_total=walks.log_total + jnp.log(share),
        log_target=log_normal(walks.points) + log_values,
    )
    both = drawn.beside(walks)
    # The walks' own estimate is far coarser than that of a fair number of draws, and lacks a
    # mode behind a jump.
    own = (drawn.size > LEAST_WORTH) & (drawn.log_total > walks.log_total - 1)
    return drawn, replace(both, log_total=jnp.where(own, drawn.log_total, both.log_total))
