"""The engine of independent draws, which sums their capped weights and adds the walks' part."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.integrals.integrands import Answer, Integrand
from jaxrare.integrals.rest import HEAVIEST, Rest
from jaxrare.integrals.sums import Sums
from jaxrare.integrals.walked import GROUPS
from jaxrare.models.model import Model
from jaxrare.models.outline import failed
from jaxrare.models.probe import Points, scores_at
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.proposals.mixture import Mixture
from jaxrare.proposals.trials import Batch, Drawing
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import piece

# Undefined scores with less than this share of the weight are left out.
_UNDEFINED_SHARE = 1e-3
# Samples come from the first so many lanes, since the host reads them all.
_SAMPLED_LANES = 2**16


@pytree
class Tally:
    """What the draws have gathered, in memory that does not follow their number.

    Attributes:
        totals: The sums of the capped weights, and of those times each column, in groups of lanes.
        excess: The same sums of what the cap took off, and ``controls`` of the control variate.
        weights: Each sampled lane's sum. With one of its ``points``, picked by weight, that is
            again a weighted draw of the target.
        latest: The last batch's scores and log ratios of densities, and its failed parts if any.
        undefined: The log of the weight of the NaN scores, one of which is at ``offender``.
    """

    totals: Float[Array, "integrals groups"]
    excess: Float[Array, " integrals"]
    controls: Float[Array, " groups"]
    weights: Array
    points: Points
    scores: Array
    latest: tuple[Array, Array, Any]
    batches: Array
    evaluations: Counter
    undefined: Array
    offender: Array


@pytree
class Draws:
    """The engine. The proposal and the cap are fixed beforehand, so the first term is unbiased.

    Attributes:
        usual: The batches to draw on each device, and ``allowed`` the most that are paid for.
        wanted: A relative error. If it is not ``None``, the draws end once it is reached, or
            after the usual batches if no number of them would reach it.
        sampled: The lanes that keep a sample.
    """

    model: Model
    sign: Any
    integrand: Integrand
    mixture: Mixture
    rest: Rest
    usual: Any
    allowed: Any
    wanted: Any
    drawing: Drawing
    devices: int = static()
    sampled: int = static(default=_SAMPLED_LANES)

    first_cost = 0
    brief = splits = True

    @property
    def is_long(self) -> bool:
        """As its batches are."""
        return self.drawing.is_long

    @piece(light=True)
    def init(self, key: Array) -> tuple[Array, Array, Tally]:
        """A key, the log of the rough value, and an empty tally."""
        size, integrals = self.drawing.size, len(self.rest.sums.values)
        zeros = jnp.zeros(min(size, self.sampled))
        points = jnp.zeros((self.model.dimension, len(zeros)))
        totals = jnp.zeros((integrals, math.gcd(size, GROUPS)))
        latest, none = (zeros, zeros - jnp.inf, self._failed_parts(points)), zeros[0] - jnp.inf
        lanes = zeros, points, zeros
        tally = Tally(
            totals,
            totals[:, 0],
            totals[0],
            *lanes,
            latest,
            jnp.int32(0),
            Counter.of().add(0),
            none,
            points[:, 0],
        )
        return key, self.rest.sums.log_unit if self.integrand.is_indicator else none, tally

    def step(self, state: tuple[Array, Array, Tally]) -> tuple[Array, Array, Tally]:
        """One batch."""
        batch, key, pick_key = self.drawing.batch(self.mixture, *state[:2])
        scores = scores_at(self.model, self.sign, batch.points, batch.weighty)
        return key, state[1], self._add(state[2], pick_key, batch, scores)

    def progress(self, state: tuple[Array, Array, Tally]) -> Progress:
        """Where the run stands."""
        tally, size = state[2], self.drawing.size
        done, fraction = tally.batches >= self.usual, tally.batches / self.usual
        if self.wanted is not None:
            one = jax.tree.map(lambda leaf: leaf[None], tally)
            now, endless = (self._shortfall(one, factor) for factor in (self.devices, jnp.inf))
            done, fraction = (tally.batches > 1) & ((now <= 1) | (done & ~(endless < 0.9))), now**-2
        broken = tally.undefined > jnp.log(_UNDEFINED_SHARE * tally.totals[0].sum())
        done |= broken | (tally.batches >= self.allowed)
        return Progress(done, tally.evaluations, size, fraction, broken)

    def report(self, state: tuple[Array, Array, Tally]) -> tuple[Outcome, dict[str, Any]]:
        """The tally, which ``answer`` reads."""
        progress = self.progress(state)
        outcome = progress.without_answer()
        outcome = replace(
            outcome, status=jnp.where(progress.failed, Status.NAN_SCORE, outcome.status)
        )
        return outcome, {"tally": state[2], "offender": state[2].offender}

    def answer(self, tallies: Tally, factor: Any = 1) -> tuple[Answer, Sums, Array]:
        """From the devices' tallies: the answer, its sums, and the first term of the integral.

        Args:
            factor: Give the error that so many times the draws would have.
        """
        rest, totals = self.rest, jnp.hstack([*tallies.totals])
        draws = jnp.maximum(tallies.batches.sum(), 1) * float(self.drawing.size)
        values = totals.sum(1) / draws
        shares = jnp.repeat(tallies.batches, tallies.totals.shape[-1]).astype(float)
        influences = totals / draws - values[:, None] * shares / jnp.maximum(shares.sum(), 1)
        if self.drawing.is_posterior:
            # See Owen and Zhou, "Safe and effective importance sampling". The error takes no
            # credit for the control, since rounding and faint modes would then count.
            controls = tallies.controls.ravel() / draws
            offsets = controls - controls.mean()
            values -= jnp.nan_to_num(influences @ offsets / (offsets @ offsets)) * controls.sum()
        # The draws may have met more beyond the cap than the walks, and half of that is an error.
        excess = tallies.excess.sum(0) / draws - rest.sums.values
        excess = jnp.where(excess[0] > 0, excess / 2, 0)[:, None]
        whole = values + rest.sums.values
        sums = replace(
            rest.sums,
            values=whole,
            influences=jnp.hstack([influences / factor**0.5, rest.sums.influences]),
            doubts=jnp.hstack([excess, rest.sums.doubts]),
            unseen=jnp.hypot(rest.sums.unseen, rest.heavy / (draws * factor * whole[0])),
        )
        scores, log_ratios, _ = tallies.latest
        return self.integrand.answer(sums, scores.ravel(), log_ratios.ravel()), sums, values[0]

    def _shortfall(self, tallies: Tally, factor: Any) -> Array:
        """The relative error over the one that is wanted."""
        answer = self.answer(tallies, factor)[0]
        return jnp.where(answer.error == 0, 0, answer.error / abs(answer.mantissa) / self.wanted)

    def _failed_parts(self, points: Points) -> Any:
        edges = self.model.rare_edges
        return None if edges is None else failed(points, edges)

    @piece(hot=True, donates=True)
    def _add(self, tally: Tally, key: Array, batch: Batch, scores: Array) -> Tally:
        undefined, rest = jnp.isnan(scores), self.rest
        log_values = jnp.where(undefined, -jnp.inf, self.integrand.log_value(scores))
        log_ratios = batch.log_ratios - rest.sums.log_unit
        whole = jnp.minimum(jnp.exp(batch.log_ratios + (log_values - rest.sums.log_unit)), HEAVIEST)
        weights = jnp.minimum(whole, rest.cap)
        columns = jnp.vstack(
            [jnp.ones_like(scores), jnp.nan_to_num(self.integrand.columns(scores))]
        )
        grouped = len(columns), -1, tally.totals.shape[1]
        own, points, heights, ratios = (
            rows[..., : self.sampled] for rows in (weights, batch.points, scores, batch.log_ratios)
        )
        totals = tally.weights + own
        new = (own > 0) & (noise.uniform(key, own.shape) * totals <= own)
        # An undefined score counts as the best that was seen.
        doubts = jnp.where(undefined & batch.weighty, log_ratios, -jnp.inf)
        doubt = jax.nn.logsumexp(doubts) + jnp.nan_to_num(log_values.max(), neginf=0)
        controls = 0 if batch.controls is None else batch.controls.reshape(grouped[1:]).sum(0)
        return Tally(
            totals=tally.totals + sums((columns * weights).reshape(grouped), axis=1)[0],
            excess=tally.excess + sums(columns * (whole - weights))[0],
            controls=tally.controls + controls,
            weights=totals,
            points=jnp.where(new, points, tally.points),
            scores=jnp.where(new, heights, tally.scores),
            latest=(heights, ratios, self._failed_parts(points)),
            batches=tally.batches + 1,
            evaluations=tally.evaluations.add(len(scores)),
            undefined=jnp.logaddexp(tally.undefined, doubt),
            offender=jnp.where(
                doubt > tally.undefined, batch.points[:, jnp.argmax(doubts)], tally.offender
            ),
        )
