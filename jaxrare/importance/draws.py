"""The engine of independent draws: a few rounds fit the proposal, and the last one counts.

With ``x`` drawn from a proposal ``q`` that is fixed beforehand, the mean of the weights
``f(x) phi(x) / q(x)`` is unbiased for the integral of ``f`` against the normal law ``phi``.

The first rounds may aim at a wider normal law, whose deviation falls to 1 round by round. Under
it every part of an event is common, whether or not the score leads there.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance import fitting
from jaxrare.importance.integrand import Integrand
from jaxrare.importance.mixture import Mixture, log_normal
from jaxrare.importance.sample import Forecast, Sample
from jaxrare.importance.scoring import scores_at
from jaxrare.importance.tally import Lanes, LevelSums
from jaxrare.models.model import Model
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import as_array, choose, pytree, static, take, when
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress
from jaxrare.walks.record import degrees_of_freedom

MOST_BATCHES = 2**22
_COOLING, _MOST_ROUNDS = 1.5, 3
# A relative variance at which another round of fitting is not worth its draws.
_GOOD_VARIANCE = 8.0
# Draws are trusted if they are worth this many equal ones, and if the variance that they show is
# within this factor of the forecast.
_LEAST_WORTH, _SURPRISE = 40.0, 30.0
# Undefined scores with less than this share of the weight are left out.
_UNDEFINED_SHARE = 1e-3
# A draw whose weight is this many nats under the mean cannot matter.
_NEGLIGIBLE = 6.0


@pytree
class Effort:
    """How many batches to draw, on each device.

    Attributes:
        usual: In all, unless ``error`` is asked for.
        allowed: The most that the budget pays for.
        error: The relative error to draw on for; NaN if none is asked for.
        rival: The last round is left out if its error is forecast to be above this.
        rounds: The least number of rounds that fit the proposal to the target itself.
    """

    usual: Any
    allowed: Any
    error: Any
    rival: Any
    rounds: Any


@pytree
class Guide:
    """What exploring has found.

    Attributes:
        mixture: The first proposal.
        spread: The deviation of the normal law that the first round aims at.
        level: The integrand's first level.
        walks: Points of the target. Their ``log_target`` is that of a constant integrand.
        scores: Their scores.
        log_most: Draws whose integral is above this have found what the walks missed.
        walks_error: The relative error of the walks; infinite if they are not trusted.
    """

    mixture: Mixture
    spread: Any
    level: Any
    walks: Sample
    scores: Any
    log_most: Any
    walks_error: Any


@pytree
class DrawState:
    """Everything that a step carries to the next.

    Attributes:
        rounds: Those that have fitted the target itself, and ``fitting`` the batches of all rounds.
        batches: Those of the last round, which has begun once ``last`` is true.
        fewest: The least worth, in equal draws, of a round that aimed at a wider law.
        missed: Some round found more than the walks allow for.
        undefined: The weight of the draws with a NaN score, one of which is ``offender``.
    """

    key: Array
    mixture: Mixture
    spread: Array
    level: Array
    lanes: Lanes
    tail: LevelSums
    forecast: Forecast
    rounds: Array
    fitting: Array
    batches: Array
    last: Array
    fewest: Array
    missed: Array
    undefined: Array
    offender: Array
    evaluations: Counter


@pytree
class Draws:
    """The engine that finishes probabilities, quantiles and evidence."""

    model: Model
    sign: Any
    integrand: Integrand
    guide: Guide
    effort: Effort
    batch: int = static()

    first_cost = 0
    brief = True
    light = ("start", "report")

    @classmethod
    def of(
        cls, model: Model, sign: Any, integrand: Integrand, guide: Guide, effort: Effort, batch: int
    ) -> "Draws":
        """An engine whose numbers are all arguments of the program, in the working precision."""
        real = jnp.result_type(float)
        names = "spread", "level", "log_most", "walks_error"
        numbers = {name: as_array(getattr(guide, name), real) for name in names}
        kinds = (np.int32, np.int32, real, real, np.int32)
        effort = Effort(*map(as_array, vars(effort).values(), kinds))
        return cls(model, as_array(sign, real), integrand, replace(guide, **numbers), effort, batch)

    def init(self, key: Array) -> DrawState:
        """Before any draw."""
        none, zero, guide = jnp.int32(0), jnp.zeros(()), self.guide
        lanes = Lanes.empty(self.model.dimension, self.batch)
        _, levels = jax.eval_shape(self.integrand.aim, lanes.scores, lanes.scores, zero)
        return DrawState(
            key=key,
            mixture=guide.mixture,
            spread=zero + guide.spread,
            level=zero + guide.level,
            lanes=lanes,
            tail=LevelSums.empty(jnp.zeros(levels.shape), zero),
            forecast=Forecast.unknown(),
            rounds=none,
            fitting=none,
            batches=none,
            last=jnp.bool_(False),
            fewest=zero + jnp.inf,
            missed=jnp.bool_(False),
            undefined=zero - jnp.inf,
            offender=lanes.points[:, 0],
            evaluations=Counter.of().add(0),
        )

    def step(self, state: DrawState) -> DrawState:
        """Draw one batch and, unless this is the last round, fit the proposal to it."""
        keys = noise.split(state.key, 3)
        points, wide = state.mixture.draw(keys[1], self.batch)
        log_density = state.mixture.log_density(points)
        log_ratios = log_normal(points, state.spread) - log_density
        weighty = (log_ratios > state.tail.log_scale - _NEGLIGIBLE) | (not self.integrand.is_event)
        scores = scores_at(self.model, self.sign, points, strict=state.last & weighty & ~wide)
        undefined = jnp.isnan(scores)
        scores = jnp.where(undefined, -jnp.inf, scores)
        log_values = self.integrand.log_value(scores, state.level)
        log_weights = jnp.where(undefined, -jnp.inf, log_ratios + log_values)
        # An undefined score counts as the best that was seen, as far as a component claims it.
        claims = 1 - jnp.exp(state.mixture.log_wide_density(points) - log_density)
        counted = undefined & (claims > 1e-3) & (state.spread == 1)
        doubts = jnp.where(counted, log_ratios + jnp.log(claims), -jnp.inf)
        worst = jnp.argmax(doubts)
        doubt = jax.nn.logsumexp(doubts)
        doubt += 0 if self.integrand.is_event else jnp.nan_to_num(log_values.max(), neginf=1e30)
        uniforms = noise.uniform(keys[1], (self.batch,), stream=1)
        state = replace(
            state,
            key=keys[0],
            lanes=state.lanes.add(points, scores, log_weights, uniforms),
            tail=state.tail.add(scores, log_ratios),
            batches=state.batches + 1,
            evaluations=state.evaluations.add(self.batch),
            undefined=jnp.logaddexp(state.undefined, doubt),
            offender=jnp.where(doubt > state.undefined, points[:, worst], state.offender),
        )
        failed = self._failed(state)
        return when(~state.last & ~failed, partial(self._refit, keys[2], scores, log_ratios), state)

    def progress(self, state: DrawState) -> Progress:
        """Where the run stands."""
        effort, spent, failed = self.effort, state.fitting + state.batches, self._failed(state)
        wanted = jnp.minimum(self._wanted(state), effort.allowed)
        return Progress(
            failed | (spent >= wanted), state.evaluations, self.batch, spent / wanted, failed
        )

    def report(self, state: DrawState) -> tuple[Outcome, dict[str, Any]]:
        """The mean weight of the last round. Its error is never less than the forecast."""
        lanes, progress = state.lanes, self.progress(state)
        draws = jnp.maximum(state.batches, 1) * float(self.batch)
        mean, seen, forecast = self._errors(state)
        error = jnp.maximum(seen, forecast)
        sound = (seen**2 * _LEAST_WORTH < 1) & (forecast**2 * _LEAST_WORTH < 1)
        sound &= (seen**2 < _SURPRISE * (forecast**2 + 1 / draws)) & state.last
        status = jnp.select(
            [
                progress.failed,
                ~progress.done,
                ~sound,
                (error > self.effort.error) & (self.effort.allowed < MOST_BATCHES),
                error > self.effort.error,
            ],
            [
                Status.NAN_SCORE,
                Status.EVALUATION_LIMIT,
                Status.UNEVEN_WEIGHTS,
                Status.EVALUATION_LIMIT,
                Status.ACCURACY_NOT_REACHED,
            ],
            Status.OK,
        )
        outcome = Outcome(
            mantissa=mean,
            error=jnp.where(mean > 0, mean * jnp.minimum(error, 1e3), 0),
            log_scale=jnp.where(mean > 0, lanes.log_scale, 0),
            status=status.astype(jnp.int32),
            evaluations=progress.evaluations,
            degrees=degrees_of_freedom(lanes.totals - lanes.totals.mean()),
        )
        if self.integrand.is_event:
            coarse = self.model.crowded(jnp.where(lanes.totals > 0, lanes.points, jnp.nan).T)
            doubt = jnp.where(coarse, Status.COARSE_INPUT, Status.OK)
            outcome = replace(outcome, status=jnp.maximum(outcome.status, doubt))
        answer, details = self.integrand.report(outcome, state.tail, draws)
        parts, table = state.mixture.components, state.mixture.table
        return answer, details | {
            "sound": sound & (answer.status != Status.UNEVEN_WEIGHTS) & ~progress.failed,
            "fewest": state.fewest,
            "missed": state.missed,
            # How often a given three inputs took their rare values together.
            "triples": 0.0
            if table is None
            else draws * table.share * table.least_chances.max() ** 3,
            "draws": state.batches * float(self.batch),
            "seen_variance": seen**2 * draws,
            "forecast_variance": state.forecast.error(draws) ** 2 * draws,
            "states": lanes.points.T,
            "scores": lanes.scores,
            "weights": lanes.totals / jnp.maximum(lanes.totals.sum(), 1e-30),
            "components": parts,
            "offender": state.offender,
        }

    def _failed(self, state: DrawState) -> Array:
        log_total = jnp.log(_UNDEFINED_SHARE * state.lanes.totals.sum()) + state.lanes.log_scale
        return state.undefined > log_total

    def _errors(self, state: DrawState) -> tuple[Array, Array, Array]:
        """The mean weight, its relative error from the spread of the lanes, and the forecast."""
        totals, batches = state.lanes.totals, jnp.maximum(state.batches, 1)
        mean = totals.mean()
        seen = jnp.where(mean > 0, jnp.linalg.norm(totals / mean - 1) / self.batch, jnp.inf)
        return mean / batches, seen, self._expected(state, batches)

    def _expected(self, state: DrawState, batches: Any) -> Array:
        """The relative error that is forecast for so many batches."""
        blind = self.integrand.blind_share * (state.missed | (self.guide.walks_error == jnp.inf))
        return jnp.hypot(state.forecast.error(batches * float(self.batch)), blind)

    def _wanted(self, state: DrawState) -> Array:
        """The batches that the whole run should have, as far as can be told now."""
        effort, spent = self.effort, state.fitting + state.batches
        _, seen, forecast = self._errors(state)
        error = jnp.maximum(seen, forecast)
        # An error that has stopped falling rests on a part of the target that no draw reaches.
        stuck = self._expected(state, MOST_BATCHES) > effort.error
        reached = (state.batches >= 2) & (
            (error <= effort.error) | (stuck & (spent >= effort.usual))
        )
        on_request = jnp.where(reached, spent, jnp.maximum(spent + 1, effort.usual))
        wanted = jnp.where(
            jnp.isnan(effort.error), jnp.maximum(effort.usual, state.fitting + 1), on_request
        )
        promising = state.missed | (state.forecast.error(self._last_draws(state)) < effort.rival)
        promising &= jnp.isfinite(state.forecast.variances[0])
        return jnp.where(
            state.last, jnp.where(promising, wanted, state.fitting), spent + effort.usual + 1
        )

    def _last_draws(self, state: DrawState) -> Array:
        return jnp.maximum(self.effort.usual - state.fitting, 1) * float(self.batch)

    def _refit(self, key: Array, scores: Array, log_ratios: Array, state: DrawState) -> DrawState:
        """End a round: fit a proposal to its draws and to the walks, and check it."""
        on_target, lanes, effort = state.spread == 1, state.lanes, self.effort
        drawn, walks = self._samples(state)
        both = drawn.beside(walks)
        # The walks' own estimate is far coarser than that of a fair number of draws.
        own = (drawn.size > _LEAST_WORTH) & (drawn.log_total > walks.log_total - 1)
        both = replace(both, log_total=jnp.where(own, drawn.log_total, both.log_total))
        fitted = self._fit(key, both, state.spread)

        # A fitted table keeps half of the first one, so it need not win on held-out points.
        former = replace(state.mixture, table=fitted.table)
        pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), former, fitted)
        forecasts = jax.lax.map(partial(fitting.forecast, both, drawn, walks), pair)
        state = replace(state, fitting=state.fitting + 1, rounds=state.rounds + on_target)
        draws = self._last_draws(state)
        errors = jax.vmap(lambda forecast: forecast.error(draws))(forecasts)
        usable = (both.size >= 4) & jnp.isfinite(fitted.components.mean).all()
        best = (usable & (~on_target | (errors[1] < errors[0]))).astype(jnp.int32)

        good = errors[best] ** 2 * draws < _GOOD_VARIANCE
        spent_enough = (state.rounds >= _MOST_ROUNDS) | (
            4 * state.rounds > effort.usual - state.fitting
        )
        last = on_target & (
            (good & (state.rounds >= effort.rounds)) | spent_enough | (both.size == 0)
        )
        spread = jnp.where(state.spread > 1.15 * _COOLING, state.spread / _COOLING, 1)
        # By Markov's inequality an unbiased estimate is seldom 200 times too high, however uneven.
        log_least = drawn.log_total + jnp.log(jnp.maximum(1 - 4 / drawn.size**0.5, 0.005))
        level, levels = self.integrand.aim(scores, log_ratios, state.level)
        return replace(
            state,
            mixture=take(pair, best).scaled(spread / state.spread),
            spread=spread,
            level=jnp.where(on_target & ~last, level, state.level),
            lanes=Lanes.empty(*lanes.points.shape),
            tail=LevelSums.empty(levels, jnp.nan_to_num(both.log_total, neginf=0)),
            forecast=choose(both.size > 0, take(forecasts, best), Forecast.unknown()),
            batches=0 * state.batches,
            last=last,
            fewest=jnp.where(on_target, state.fewest, jnp.minimum(state.fewest, drawn.size)),
            missed=state.missed | (on_target & (log_least > self.guide.log_most)),
            undefined=jnp.full_like(state.undefined, -jnp.inf),
        )

    def _samples(self, state: DrawState) -> tuple[Sample, Sample]:
        """The round's draws, and the walks. Each round holds out the other half of the walks."""
        lanes, walks = state.lanes, self.guide.walks
        total = lanes.totals.sum()
        weights = lanes.totals / jnp.maximum(total, 1e-30)
        log_values = self.integrand.log_value(lanes.scores, state.level)
        drawn = Sample(
            points=lanes.points,
            weights=weights,
            log_total=jnp.log(total / self.batch) + lanes.log_scale,
            log_target=log_normal(lanes.points, state.spread) + log_values,
            grains=weights,
            held=jnp.arange(self.batch) % 2 == 1,
        )
        log_values = self.integrand.log_value(self.guide.scores, state.level)
        weights = walks.weights * ((log_values > -jnp.inf) & (state.spread == 1))
        share = weights.sum()
        return drawn, replace(
            walks,
            weights=weights / jnp.maximum(share, 1e-30),
            log_total=walks.log_total + jnp.log(share),
            log_target=log_normal(walks.points) + log_values,
            held=walks.held ^ (state.rounds % 2 == 1),
        )

    def _fit(self, key: Array, sample: Sample, spread: Array) -> Mixture:
        return fitting.fit(key, sample, self.guide.mixture, spread, self.integrand.is_event)
