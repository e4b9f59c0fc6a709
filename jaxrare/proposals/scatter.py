"""The noise of a random score: its law, and the calls that show it.

No proposal can aim a seed. If a sample ``u`` fails with the chance ``p(u)``, the best one follows
``sqrt(p)`` and not ``p`` (Choe, Byon and Chen, "Importance sampling for reliability evaluation with
stochastic simulation models"), and few of its draws fail. So it is fitted to near misses, each with
a power of the chance that noise would have made up for the miss.

A few points between ordinary inputs and the event are called with many seeds each. On either side
of a point's median, the scores are taken to follow Student's law, with a scale for each point and
one tail for all. No value rests on that law: it shapes the proposal, and can only add to the error.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special, stats

from jaxrare.models.model import Model
from jaxrare.models.probe import Points, scores_at
from jaxrare.primitives import noise
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.proposals.sample import Sample
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import piece

_POINTS, _UPDATES = 8, 12
# Normals that are this far apart are the same inputs with other seeds.
_JITTER = 1e-4
_DEGREES = 1 / np.linspace(0.03, 1, 32) ** 2
_LOG_HEIGHTS = -special.betaln(_DEGREES / 2, 1 / 2) - np.log(_DEGREES) / 2
# A tail counts as normal unless another is this many nats likelier.
_EVIDENCE = 2.0
# A side is mostly tied, as on the kink of a max, if its farthest score is so many medians out.
_TIED = 300
# The noise on one side, in cells and in units of its scale.
_EDGES = 4 * np.sinh(np.linspace(0, 6, 49))
_SHIFTS = (_EDGES[1:] + _EDGES[:-1]) / 2
_TAILS = stats.t.sf(np.append(_EDGES[:-1], np.inf), _DEGREES[:, None])
# A near miss holds noise already, so this power gives a little less than the root of its chance.
_SOFTER = 0.7
# A tail counts as heavy from so many scales on.
_FAR = 4.0


@pytree
class Scatter:
    """For a rise and for a fall: the ``scales`` at scores of ``centres``, and the tail's number."""

    centres: Float[Array, " points"]
    scales: Float[Array, "2 points"]
    tails: Array

    @classmethod
    def of(cls, scores: Float[Array, "points seeds"]) -> "Scatter":
        """By maximum likelihood. A side of a point has no scale if it is mostly tied."""
        centres = jnp.nan_to_num(jnp.nanmedian(jnp.where(jnp.isinf(scores), jnp.nan, scores), 1))
        offsets = jnp.sort(jnp.nan_to_num(scores - centres[:, None], posinf=0, neginf=0), axis=1)
        half, degrees = scores.shape[1] // 2, jnp.asarray(_DEGREES, float)[:, None, None, None]
        sides = jnp.stack([offsets[:, -half:], -offsets[:, :half]])
        units = jnp.median(sides, axis=2, keepdims=True)
        units *= _TIED * units > sides.max(2, keepdims=True)
        squares = jnp.where(units > 0, sides / units, 1) ** 2

        def update(_: Array, variances: Array) -> Array:
            return jnp.mean(
                (degrees + 1) * squares / (degrees + squares / variances), 3, keepdims=True
            )

        variances = jax.lax.fori_loop(0, _UPDATES, update, jnp.ones_like(degrees * units))
        logs = jnp.asarray(_LOG_HEIGHTS, float)[:, None, None, None] - jnp.log(variances) / 2
        logs -= (degrees + 1) / 2 * jnp.log1p(squares / variances / degrees)
        # The shape of slight noise says little about that of the noise which matters.
        votes = jnp.minimum(1.5 * units / units.max(1, keepdims=True), 1) ** 2
        tails = jnp.argmax(
            jnp.where(units > 0, votes * logs, 0).sum((2, 3)).at[0].add(_EVIDENCE), axis=0
        )
        scales = (units * variances[tails, jnp.arange(2)] ** 0.5)[..., 0]
        order = jnp.argsort(centres)
        # Neighbours may lie towards different modes, of which only one is noisy.
        padded = jnp.pad(scales[:, order], [(0, 0), (1, 1)], mode="edge")
        return cls(
            centres[order],
            jnp.maximum(scales[:, order], jnp.minimum(padded[:, :-2], padded[:, 2:])),
            tails,
        )

    def softened(self, integrand: Any, scores: Array) -> Array:
        """The log of the integrand's mean under noise with a somewhat longer tail."""
        return jax.nn.logsumexp(
            jnp.add(*self._cells(integrand, scores, -np.diff(_TAILS**_SOFTER))), 0
        )

    def far_mass(self, integrand: Any, scores: Array, log_ratios: Array, log_cap: Array) -> Array:
        """From one batch, the log of the integral beyond a cap that a heavy tail would add."""
        chances = (np.diff(_TAILS[0]) - np.diff(_TAILS)).clip(0) * (_SHIFTS > _FAR)
        log_values, log_chances = self._cells(integrand, scores, chances)
        logs = log_values + log_ratios
        beyond = jnp.log(-jnp.expm1(jnp.fmin(log_cap - logs, 0)))
        return jax.nn.logsumexp(logs + beyond + log_chances) - jnp.log(float(len(scores)))

    def _cells(self, integrand: Any, scores: Array, chances: np.ndarray) -> tuple[Array, Array]:
        """For each cell of the noise, the log of the integrand at each score, and of its chance."""
        scales = jnp.stack([jnp.interp(scores, self.centres, own) for own in self.scales])
        shifts = jnp.asarray(np.outer([1, -1], _SHIFTS), float)
        moved = (scores + shifts[..., None] * scales[:, None]).reshape(-1, len(scores))
        logs = jnp.where(jnp.isnan(moved), -jnp.inf, integrand.log_value(moved))
        return logs, jnp.log(jnp.asarray(chances, float)[self.tails]).reshape(-1, 1)


@pytree
class Replicates:
    """The engine, whose one step calls each point with many seeds.

    Attributes:
        walks: Samples of the target.
        allowance: The most evaluations to make.
        size: About the calls that it makes.
    """

    model: Model
    sign: Any
    walks: tuple[Sample, ...]
    allowance: Any
    size: int = static()

    first_cost = 0
    brief = splits = few_steps = True

    @piece(light=True)
    def init(self, key: Array) -> tuple[Array, Points, Array]:
        """Whether the calls were made, their points, and their scores."""
        sample, shape = Sample.pooled(self.walks), (self.model.dimension, _POINTS)
        marks = (jnp.arange(_POINTS) * 0.618 + 0.3) % 1
        failures = sample.points[:, jnp.searchsorted(jnp.cumsum(sample.weights), marks)]
        way = jnp.arange(_POINTS) / _POINTS * sample.weights.any()
        points = way * failures + jnp.sqrt(1 - way**2) * noise.normal(key, shape)
        jitter = _JITTER * noise.normal(key, (*shape, self._cost // _POINTS), stream=1)
        return (
            jnp.bool_(False),
            (points[..., None] + jitter).reshape(shape[0], -1),
            jnp.zeros(self._cost),
        )

    def step(self, state: tuple[Array, Points, Array]) -> tuple[Array, Points, Array]:
        """All the calls."""
        return np.True_, state[1], scores_at(self.model, self.sign, state[1])  # type: ignore[return-value]

    def progress(self, state: tuple[Array, Points, Array]) -> Progress:
        """Where the run stands."""
        done = state[0] | (self._cost > self.allowance)
        return Progress(done, Counter.of().add(state[0] * self._cost), self._cost, 0.5)

    def report(self, state: tuple[Array, Points, Array]) -> tuple[Outcome, Scatter]:
        """The law of the noise."""
        outcome = replace(self.progress(state), done=state[0]).without_answer()
        return outcome, Scatter.of(state[2].reshape(_POINTS, -1))

    @property
    def _cost(self) -> int:
        return max(self.size // _POINTS, 2) * _POINTS
