"""Fit the proposal to what the walks found, and to a trial batch of its own draws.

A fit decides only how accurate the answer is. Nothing here says whether to trust it.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.models.model import Model
from jaxrare.models.probe import Points, scores_at
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import choose, pytree, static
from jaxrare.proposals import fitting
from jaxrare.proposals.histograms import Histograms
from jaxrare.proposals.mixture import Mixture, log_normal
from jaxrare.proposals.sample import LARGE_RATIO, Sample
from jaxrare.proposals.scatter import Scatter
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import branch, peek, piece

# Another trial follows a fit that has cut the second moment to this share.
_MOST_TRIALS, _WORTHWHILE = 8, 0.8
# A draw whose weight is this many nats under the mean cannot matter.
_NEGLIGIBLE = 6.0
_FEW_PARTS = 16


@pytree
class Batch:
    """Independent draws from a proposal.

    Attributes:
        log_ratios: The log of the inputs' density over the proposal's.
        weighty: Where a fault of the score would matter.
        controls: For a posterior, a variate of mean zero that follows the weights.
    """

    points: Points
    log_ratios: Array
    weighty: Array
    controls: Any


@pytree
class Drawing:
    """Draws in batches of one size. Trials and the draws that count share this program."""

    size: int = static()
    is_posterior: bool = static()

    @property
    def is_long(self) -> bool:
        """An evidence draws a million times."""
        return self.is_posterior

    @piece(hot=True)
    def batch(self, mixture: Mixture, key: Array, log_mean: Array) -> tuple[Batch, Array, Array]:
        """A batch and two new keys. ``log_mean`` is about the log of the weights' mean."""
        keys = noise.split(key, 3)
        points, wide = mixture.draw(keys[0], self.size)
        if self.is_posterior:
            log_density, controls = mixture.log_density_and_control(points)
        else:
            log_density, controls = mixture.log_density(points), None
        log_ratios = log_normal(points) - log_density
        weighty = ~wide & (log_ratios > log_mean - _NEGLIGIBLE)
        return Batch(points, log_ratios, weighty, controls), keys[1], keys[2]


@pytree
class Fitted:
    """A proposal, with what points that it was not fitted to say of it.

    Attributes:
        moment: The mean square of a draw's weight, over the square of its mean.
        log_total: The log of a rough value of the integral.
        far: For a random score, its ``Scatter``, and the scores and log ratios of a trial.
    """

    mixture: Mixture
    moment: Array
    log_total: Array
    far: Any = None


@pytree
class TrialState:
    """The best proposal so far, and the ``scores`` and ``log_ratios`` of the last trial."""

    key: Array
    fitted: Fitted
    scores: Array
    log_ratios: Array
    trials: Array
    settled: Array


@pytree
class Trials:
    """The engine. It tries the ``first`` proposal, and fits another while that pays.

    Attributes:
        walks: The half of each explorer's walks that is not counted.
        allowance: The most evaluations to make.
        scatter: The noise of a random score. The fit then learns from near misses too.
    """

    model: Model
    sign: Any
    integrand: Any
    first: Mixture
    walks: tuple[Sample, ...]
    allowance: Any
    drawing: Drawing
    scatter: Scatter | None = None

    first_cost = 0
    brief = splits = few_steps = True

    @piece(light=True)
    def init(self, key: Array) -> TrialState:
        """Before any trial."""
        mixture, nothing = self.first, jnp.full(self.drawing.size, -jnp.inf, float)
        if self.drawing.is_posterior and not self._is_final:
            mixture = replace(mixture, histograms=Histograms.unused(self.model.dimension))
        log_total = Sample.pooled(self.walks).log_total if self.walks else nothing[0]
        fitted = Fitted(mixture, jnp.asarray(LARGE_RATIO, float), log_total)
        return TrialState(key, fitted, nothing, nothing, jnp.int32(0), jnp.bool_(False))

    def step(self, state: TrialState) -> TrialState:
        """One trial, and a fit unless the weights are nearly even."""
        batch, key, fit_key = self.drawing.batch(state.fitted.mixture, state.key, self._never)
        scores = scores_at(self.model, self.sign, batch.points, batch.weighty)
        sample = self._sample(batch, scores)
        former, poor = self._checked(sample, state.fitted.mixture)

        def fit(_: Fitted) -> Fitted:
            return self._checked(sample, self._fit(fit_key, sample))[0]

        new = former if self._is_final else branch(peek(poor), fit, former)
        return self._ended(state, key, former, new, batch, scores)

    def progress(self, state: TrialState) -> Progress:
        """Where the run stands."""
        spent, size = state.trials * self.drawing.size, self.drawing.size
        done = state.settled | (size > self.allowance - spent)
        return Progress(done, Counter.of().add(spent), size, state.trials / _MOST_TRIALS)

    def report(self, state: TrialState) -> tuple[Outcome, dict[str, Any]]:
        """The proposal, and the last trial."""
        outcome = replace(self.progress(state), done=state.settled).without_answer()
        return outcome, {name: getattr(state, name) for name in ("fitted", "scores", "log_ratios")}

    @property
    def _is_final(self) -> bool:
        """No fit to points alone betters one that has seen their gradients."""
        return self.first.moved_the_walks

    @property
    def _never(self) -> Any:
        """No draw of a trial is weighty."""
        return jnp.result_type(float).type("inf")

    @piece(light=True)
    def _sample(self, batch: Batch, scores: Array) -> Sample:
        def drawn(logs: Array) -> Sample:
            log_weights = logs + batch.log_ratios - jnp.log(float(len(logs)))
            return Sample.of(batch.points, log_weights, logs, jnp.arange(len(logs)) % 2 == 1)

        logs = jnp.where(jnp.isnan(scores), -jnp.inf, self.integrand.log_value(scores))
        sample = Sample.pooled((drawn(logs), *self.walks))
        if self.scatter is None:
            return sample
        soft = drawn(jnp.fmax(logs, self.scatter.softened(self.integrand, scores)))
        # A mode that only the walks have found must not be lost under the near misses.
        gain = jnp.nan_to_num(jnp.maximum(soft.log_total - sample.log_total, 0), posinf=0)
        walks = (replace(one, log_total=one.log_total + gain) for one in self.walks)
        return Sample.pooled((soft, *walks))

    @piece()
    def _checked(self, sample: Sample, mixture: Mixture) -> tuple[Fitted, Array]:
        """The mixture at its best shares, and whether a fit might better it."""
        mixture, log_density = fitting.balance(mixture, sample)
        moment = sample.second_moment(log_density)
        poor = (sample.size > 0) & ((moment > 2) | self.drawing.is_posterior)
        # Normal laws have nothing to add where there are many inputs, and every one is a part.
        edges = self.model.rare_edges
        if edges is not None and len(edges) > _FEW_PARTS:
            poor &= ~edges.all()
        return Fitted(mixture, moment, sample.log_total), poor

    @piece()
    def _fit(self, key: Array, sample: Sample) -> Mixture:
        return fitting.fit(key, sample, self.first, self.drawing.is_posterior)

    @piece(light=True)
    def _ended(
        self,
        state: TrialState,
        key: Array,
        former: Fitted,
        new: Fitted,
        batch: Batch,
        scores: Array,
    ) -> TrialState:
        usable = jnp.isfinite(new.mixture.components.mean).all() & (new.moment <= former.moment)
        pays = usable & (new.moment < _WORTHWHILE * former.moment)
        # Where few draws reach the target, each trial shows the next one the way.
        pays |= (former.moment > LARGE_RATIO**0.5) & (state.trials < 2)
        settled = ~pays | (state.trials + 1 >= _MOST_TRIALS)
        best = choose(usable, new, former)
        return TrialState(key, best, scores, batch.log_ratios, state.trials + 1, settled)
