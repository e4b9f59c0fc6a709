"""The engine of independent draws: a few rounds fit the proposal, and the last one counts.

With ``x`` drawn from a proposal ``q`` that is fixed beforehand, the mean of the weights
``f(x) phi(x) / q(x)`` is unbiased for the integral of ``f`` against the normal law ``phi``.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance import fitting
from jaxrare.importance.draw_state import DrawState, Effort, Guide
from jaxrare.importance.histograms import Histograms
from jaxrare.importance.integrand import Integrand
from jaxrare.importance.mixture import MOST_COMPONENTS, Mixture, log_normal
from jaxrare.importance.reports import Drawn
from jaxrare.importance.rounds import LEAST_WORTH, UNBEATEN_VARIANCE, refit
from jaxrare.importance.sample import Forecast, Sample
from jaxrare.importance.tally import Lanes, LevelSums
from jaxrare.models.model import Model
from jaxrare.models.probe import scores_at
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import as_array, is_traced, pytree, static
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import branch, peek, piece
from jaxrare.walks.record import degrees_of_freedom

MOST_BATCHES = 2**22
# A draw from many modes costs far more than its score, so by default they stop at this error.
_FINE_ERROR = 0.005
# Undefined scores with less than this share of the weight are left out.
_UNDEFINED_SHARE = 1e-3
# A draw whose weight is this many nats under the mean cannot matter.
_NEGLIGIBLE = 6.0
# The walks of a funnel show about a fifth of its neck.
_UNDERSTATED = 5.0


@pytree
class ImportanceSampling:
    """The engine that finishes probabilities, quantiles and evidence."""

    model: Model
    sign: Any
    integrand: Integrand
    guide: Guide
    effort: Effort
    batch: int = static()

    first_cost = 0
    brief = splits = True

    @classmethod
    def of(
        cls, model: Model, sign: Any, integrand: Integrand, guide: Guide, effort: Effort, batch: int
    ) -> "ImportanceSampling":
        """An engine whose numbers are all arguments of the program, in the working precision."""
        real = jnp.result_type(float)
        names = "spread", "level", "log_most", "walks_error"
        numbers = {name: as_array(getattr(guide, name), real) for name in names}
        kinds = (np.int32, np.int32, real, real, np.int32)
        effort = Effort(*map(as_array, vars(effort).values(), kinds))
        return cls(model, as_array(sign, real), integrand, replace(guide, **numbers), effort, batch)

    @property
    def is_long(self) -> bool:
        """An evidence draws for as long as its walks took."""
        return not self.integrand.is_event

    @property
    def empty_lanes(self) -> Lanes:
        """No normal law follows an event's edge, so a control would gain it nothing."""
        return Lanes.empty(self.model.dimension, self.batch, not self.integrand.is_event)

    @piece(light=True)
    def init(self, key: Array) -> DrawState:
        """Before any draw."""
        none, zero, guide = jnp.int32(0), jnp.zeros(()), self.guide
        lanes = self.empty_lanes
        _, levels = jax.eval_shape(self.integrand.aim, lanes.scores, lanes.scores, zero)
        bins = None if self.integrand.is_event else Histograms.unused(self.model.dimension)
        return DrawState(
            key=key,
            mixture=replace(guide.mixture, histograms=bins),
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
        """Draw one batch and, before the last round, fit the proposal to it."""
        learning = ~peek(state.last)
        keys, points, strict, *densities = self._propose(state)
        scores = scores_at(self.model, self.sign, points, strict)
        state, scores, due = self._add(state, keys, points, scores, *densities)
        # In the last round the host need not wait for this batch.
        ends = (is_traced(learning) or learning) and peek(due)
        return branch(ends, partial(refit, self, keys[2], scores, densities[1]), state)

    @piece(hot=True)
    def _propose(self, state: DrawState) -> tuple[Any, ...]:
        keys = list(noise.split(state.key, 3))
        points, wide = state.mixture.draw(keys[1], self.batch)
        if state.lanes.controls is None:
            log_density, controls = state.mixture.log_density(points), None
        else:
            log_density, controls = state.mixture.log_density_and_control(points)
        log_ratios = log_normal(points, state.spread) - log_density
        weighty = (log_ratios > state.tail.log_scale - _NEGLIGIBLE) | (not self.integrand.is_event)
        return keys, points, state.last & weighty & ~wide, log_density, log_ratios, controls

    @piece(hot=True, donates=True)
    def _add(
        self, state: DrawState, keys: Any, points: Array, scores: Array, *densities: Array
    ) -> tuple[DrawState, Array, Array]:
        log_density, log_ratios, controls = densities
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
            lanes=state.lanes.add(points, scores, log_weights, uniforms, controls),
            tail=state.tail.add(scores, log_ratios),
            batches=state.batches + 1,
            evaluations=state.evaluations.add(self.batch),
            undefined=jnp.logaddexp(state.undefined, doubt),
            offender=jnp.where(doubt > state.undefined, points[:, worst], state.offender),
        )
        return state, scores, ~state.last & ~self._failed(state)

    def progress(self, state: DrawState) -> Progress:
        """Where the run stands."""
        effort, spent, failed = self.effort, state.fitting + state.batches, self._failed(state)
        wanted = jnp.minimum(self._wanted(state), effort.allowed)
        return Progress(
            failed | (spent >= wanted), state.evaluations, self.batch, spent / wanted, failed
        )

    def report(self, state: DrawState) -> tuple[Outcome, Drawn]:
        """The mean weight of the last round. Its error is never less than the forecast.

        The error takes no credit for the control, since rounding and faint modes would then count.
        """
        lanes, progress = state.lanes, self.progress(state)
        draws = jnp.maximum(state.batches, 1) * float(self.batch)
        mean, seen, forecast = self._errors(state)
        error = jnp.maximum(seen, forecast)
        sound = (error**2 * LEAST_WORTH < 1) & state.last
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
        return answer, Drawn(
            sound=sound & (answer.status != Status.UNEVEN_WEIGHTS) & ~progress.failed,
            fewest=state.fewest,
            missed=state.missed,
            draws=state.last * state.batches * float(self.batch),
            seen_variance=seen**2 * draws,
            forecast_variance=state.forecast.error(draws) ** 2 * draws,
            states=lanes.points.T,
            scores=lanes.scores,
            weights=lanes.totals / jnp.maximum(lanes.totals.sum(), 1e-30),
            components=state.mixture.components,
            proposal=state.mixture if self.integrand.keeps_proposal else None,
            offender=state.offender,
            **details,
        )

    def _failed(self, state: DrawState) -> Array:
        log_total = jnp.log(_UNDEFINED_SHARE * state.lanes.totals.sum()) + state.lanes.log_scale
        return state.undefined > log_total

    def _errors(self, state: DrawState) -> tuple[Array, Array, Array]:
        """The mean weight, its relative error from the spread of the lanes, and the forecast."""
        totals, batches = state.lanes.totals, jnp.maximum(state.batches, 1)
        mean = totals.mean() * state.last
        seen = jnp.where(mean > 0, jnp.linalg.norm(totals / mean - 1) / self.batch, jnp.inf)
        return (
            state.lanes.controlled_mean * state.last / batches,
            seen,
            self._expected(state, batches),
        )

    def _expected(self, state: DrawState, batches: Any) -> Array:
        """The relative error that is forecast for so many batches."""
        # Where no normal law fits, as in the neck of a funnel, walks mix badly too. They show that
        # there is such a part, but understate it.
        unchecked = state.missed | (self.guide.walks_error == jnp.inf)
        blind = jnp.where(unchecked, 1, _UNDERSTATED * state.forecast.unreached)
        blind = jnp.minimum(blind, self.integrand.blind_share)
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
        usual = effort.usual
        if (modes := state.mixture.modes) is not None:
            draws = self.last_draws(state)
            fine = draws / self.batch * (state.forecast.error(draws) / _FINE_ERROR) ** 2
            fine = state.fitting + 2 + jnp.minimum(fine, MOST_BATCHES).astype(jnp.int32)
            many = (modes.size > MOST_COMPONENTS) & modes.shares.any()
            # With nearly even weights, half of the usual draws are as good as all of a fit's.
            even = state.forecast.error(draws) ** 2 * draws < UNBEATEN_VARIANCE / 2
            usual = jnp.where(even & (self.guide.walks_error < jnp.inf), usual - usual // 2, usual)
            usual = jnp.where(many, jnp.minimum(usual, fine), usual)
        usual = jnp.maximum(usual, state.fitting + 1)
        wanted = jnp.where(jnp.isnan(effort.error), usual, on_request)
        promising = state.missed | (
            state.forecast.error(self.last_draws(state)) < effort.error_to_beat
        )
        promising &= jnp.isfinite(state.forecast.variances[0])
        return jnp.where(
            state.last, jnp.where(promising, wanted, state.fitting), spent + effort.usual + 1
        )

    def last_draws(self, state: DrawState) -> Array:
        """The draws that the usual effort leaves for the last round."""
        return jnp.maximum(self.effort.usual - state.fitting, 1) * float(self.batch)

    def fit(self, key: Array, sample: Sample, spread: Array) -> Mixture:
        """A proposal for the sample, which stands for a law of that ``spread``."""
        return fitting.fit(key, sample, self.guide.mixture, spread, self.integrand.is_event)
