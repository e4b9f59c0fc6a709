"""Means over independent paths, and a formula of a few such means."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrare.markov import curves
from jaxrare.markov.chain import Dynamics
from jaxrare.markov.hitting.replay import evenly_spaced
from jaxrare.markov.starts.strata import Strata
from jaxrare.markov.starts.wide import Rarity, Widened
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree, static, take
from jaxrare.primitives.queue import Queue
from jaxrare.primitives.resampling import systematic
from jaxrare.primitives.streams import Seeds, as_keys, new_seeds, offset
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress

_TICKS = 64
# With fewer effective terms in the sum of squared scores, the variance itself is unknown.
_FEWEST_SQUARES = 5
_STANDARD_ERRORS = 5


@pytree
class Paths:
    """Independent paths.

    Attributes:
        logs: Once a path has ended, the log of its score.
        broken: The path met a NaN, or a state that it cannot leave.
    """

    states: Any
    ages: Int[Array, " lanes"]
    times: Float[Array, " lanes"]
    logs: Float[Array, " lanes"]
    ended: Bool[Array, " lanes"]
    broken: Bool[Array, " lanes"]


class PathSampler(Protocol):
    """Draws paths for one of several means. ``term`` is a pytree of the numbers that differ."""

    @property
    def chain(self) -> Dynamics:
        """The chain whose states the paths hold."""

    def begin(self, term: Any, seeds: Seeds) -> Paths:
        """One new path for each seed."""

    def advance(self, term: Any, seeds: Seeds, legs: Paths) -> Paths:
        """Each path, one step later."""


@pytree
class Scores:
    """The log score and the length of every path that has ended, and a ``Status`` or 0."""

    logs: Float[Array, "terms capacity"]
    ages: Int[Array, "terms capacity"]
    fault: Int[Array, ""]
    times: Float[Array, "terms capacity"] | None = None


@pytree
class AveragesState:
    """A run, which takes the means in turn. Under a wide start it holds the first states."""

    seeds: Seeds
    term: Int[Array, ""]
    queue: Queue
    evaluations: Counter
    useful: Counter
    firsts: tuple[Any, Rarity] | None = None


@pytree
class Averages:
    """Estimates one mean ``a``; of two, ``a / b``; or of four, ``d + c * b / a``.

    Attributes:
        terms: The numbers of each mean, stacked on the first axis.
        paths: How many paths to draw for each, up to the capacity.
        log_least: For each, the log of a number that it is known to exceed.
        samples: How many paths of the first mean to report, each at ``points`` times at most.
        deadlines: For a chance, the times of its curve.
        widened: For a single mean, a wide start. The sampler must then have ``begin_at``.
    """

    sampler: PathSampler
    terms: Any
    paths: Any
    log_least: Any
    max_steps: Any
    capacity: int = static()
    lanes: int = static()
    samples: int = static(default=0)
    points: int = static(default=2)
    deadlines: Any = None
    widened: Widened | None = None
    first_cost = 0

    @property
    def chain(self) -> Dynamics:
        """The chain whose states the paths hold."""
        return self.sampler.chain

    def init(self, key: Array) -> AveragesState:
        """Idle lanes."""
        shape = len(self.paths), self.capacity
        seeds, zero = new_seeds(key, shape[0]), jnp.int32(0)
        times = None if self.deadlines is None else jnp.zeros(shape)
        scores = Scores(jnp.full(shape, -jnp.inf, float), jnp.zeros(shape, jnp.int32), zero, times)
        firsts: Any = self.widened and self.widened.first(
            offset(seeds[0], jnp.arange(self.capacity))
        )
        queue = Queue.idle(self._work(seeds, zero, firsts), self.lanes, scores)
        return AveragesState(seeds, zero, queue, Counter.of(), Counter.of(), firsts)

    def step(self, state: AveragesState) -> AveragesState:
        """Move the lanes for a while, and go on to the next mean if it is due."""
        work = self._work(state.seeds, state.term, state.firsts)
        queue, made, useful = state.queue.run(work, _TICKS)
        due = queue.drained(work) & (queue.results.fault == 0)
        return AveragesState(
            seeds=state.seeds,
            term=state.term + due,
            queue=dataclasses.replace(queue, started=jnp.where(due, 0, queue.started)),
            evaluations=state.evaluations.add(made),
            useful=state.useful.add(useful),
            firsts=state.firsts,
        )

    def progress(self, state: AveragesState) -> Progress:
        """Where the run stands. The next cost leaves room to replay the samples."""
        scores, terms = state.queue.results, len(self.paths)
        oldest = jnp.maximum(state.queue.paths.ages.max(), scores.ages.max())
        replay = self.samples * jnp.minimum(oldest + _TICKS, 2**30 // max(self.samples, 1))
        return Progress(
            done=(state.term == terms) | (scores.fault != 0),
            evaluations=state.evaluations,
            next_cost=_TICKS * self.lanes + replay,
            fraction=(state.term + state.queue.started / self.paths[state.term]) / terms,
            failed=scores.fault == Status.NAN_SCORE,
        )

    def report(self, state: AveragesState) -> tuple[Outcome, dict[str, Any]]:
        """The formula of the means, with its error by the delta method."""
        scores, paths = state.queue.results, self.paths[:, None]
        finished = (state.term == len(paths)) & (scores.fault == 0)
        log_means = jax.nn.logsumexp(scores.logs, 1) - jnp.log(self.paths)
        log_value, powers = _formula(log_means)
        known = finished & jnp.isfinite(log_value)
        ratios = jnp.nan_to_num(jnp.exp(scores.logs - log_means[:, None]), nan=1.0)
        real = jnp.arange(self.capacity) < paths
        deviations = jnp.where(real, ratios - 1, 0) / paths
        squares = (powers[:, None] * deviations) ** 2
        # Paths that nearly agree may hide a rare one that scores nothing, so count one such.
        error = jnp.sqrt(squares.sum() + ((powers / self.paths) ** 2).sum())
        shortfalls = jnp.nan_to_num(jnp.expm1(self.log_least - log_means)) * abs(powers)
        raw = jnp.where(real, powers[:, None] * ratios / paths, 0) ** 2
        uneven = (shortfalls.max() > _STANDARD_ERRORS * error) | (_terms(raw) < _FEWEST_SQUARES)
        status = jnp.select(
            [scores.fault != 0, ~finished, ~known, uneven],
            [scores.fault, Status.EVALUATION_LIMIT, Status.EXTINCT, Status.UNEVEN_PATHS],
        )
        legs = state.queue.paths
        details = {
            "log_means": log_means,
            "useful_share": state.useful.as_float() / jnp.maximum(state.evaluations.as_float(), 1),
            "offender": take(legs.states, legs.broken.argmax()),
        }
        evaluations, jobs = state.evaluations, jnp.arange(self.capacity)
        if strata := Strata.of(state.firsts and state.firsts[1]):
            doubt, of_starts = strata.judged(ratios[0] * real[0], log_value)
            status, details = jnp.maximum(status, doubt), details | of_starts
        if scores.times is not None:
            in_time = scores.times[0, :, None] <= self.deadlines
            hits = curves.log_table(ratios[0] * real[0], jobs, in_time) + log_means[0]
            # Beside a small chance, each path counts as one failure.
            misses = curves.log_table(
                -jnp.expm1(log_means[0].clip(max=0)) * real[0], jobs, in_time & False
            )
            details["by_time"] = jnp.logaddexp(hits, misses)
        if self.samples:
            kept, made = self._replay(state, jnp.where(known & real[0], ratios[0], 0))
            details |= {"samples": kept.states, "times": kept.times}
            details["weights"] = (known & (kept.logs[:, -1] > -jnp.inf)).astype(float)
            evaluations = evaluations.add(made)
        outcome = Outcome(
            mantissa=known.astype(float),
            error=jnp.where(known, error, 0),
            log_scale=jnp.where(known, log_value, 0),
            status=status.astype(jnp.int32),
            evaluations=evaluations,
            degrees=jnp.maximum(2 * _terms(squares), 2),
            log_bound=jnp.where(known, jnp.nan, jnp.inf),
        )
        return outcome, details

    def _work(self, seeds: Seeds, index: Any, firsts: Any) -> "_Term":
        return _Term(self, index, take(self.terms, index), seeds[index], firsts)

    def _replay(self, state: AveragesState, weights: Array) -> tuple[Paths, Array]:
        """Paths drawn by their scores, simulated again from their seeds."""
        work = self._work(state.seeds, 0, state.firsts)
        jobs = systematic(as_keys(offset(work.seed, -1)), weights, self.samples)
        jobs = jnp.minimum(jobs, self.capacity - 1)
        lengths = jnp.where(weights[jobs] > 0, state.queue.results.ages[0, jobs], 0)
        kept = evenly_spaced(
            work.launch(jobs), lambda _, legs: work.advance(jobs, legs), lengths, self.points
        )
        return kept, self.samples * lengths.max()


@dataclasses.dataclass(frozen=True)
class _Term:
    """The queue's work: the paths of one mean."""

    engine: Averages
    index: Array
    term: Any
    seed: Seeds
    firsts: tuple[Any, Rarity] | None

    def available(self, scores: Scores) -> Array:
        return jnp.where(scores.fault == 0, self.engine.paths[self.index], 0)

    def launch(self, jobs: Array) -> Paths:
        sampler: Any = self.engine.sampler
        if self.firsts is None:
            return sampler.begin(self.term, offset(self.seed, jobs))
        states, rarity = take(self.firsts, jobs)
        paths = sampler.begin_at(self.term, states)
        return dataclasses.replace(paths, logs=paths.logs + rarity.log_weights)

    def advance(self, jobs: Array, legs: Paths) -> Paths:
        return self.engine.sampler.advance(self.term, offset(self.seed, jobs, legs.ages + 1), legs)

    def ended(self, jobs: Array, legs: Paths) -> Array:
        return legs.ended | legs.broken | (legs.ages >= self.engine.max_steps)

    def collect(self, scores: Scores, jobs: Array, legs: Paths, ended: Array) -> Scores:
        faults = jnp.select(
            [~ended, legs.broken, ~legs.ended], [Status.OK, Status.NAN_SCORE, Status.PATH_CUT_OFF]
        )
        slots = self.index, jnp.where(ended, jobs, self.engine.capacity)
        return Scores(
            scores.logs.at[slots].set(legs.logs, mode="drop"),
            scores.ages.at[slots].set(legs.ages, mode="drop"),
            jnp.maximum(scores.fault, faults.max().astype(jnp.int32)),
            jax.tree.map(lambda times: times.at[slots].set(legs.times, mode="drop"), scores.times),
        )


def _formula(logs: Float[Array, " terms"]) -> tuple[Array, Float[Array, " terms"]]:
    """The log of the formula, and its derivative in the log of each mean."""
    if len(logs) <= 2:
        powers = jnp.array([1.0, -1.0][: len(logs)])
        return (powers * logs).sum(), powers
    cycles = logs[2] + logs[1] - logs[0]
    share = jax.nn.sigmoid(cycles - logs[3])
    return jnp.logaddexp(cycles, logs[3]), jnp.stack([-share, share, share, 1 - share])


def _terms(values: Array) -> Array:
    """Kish's effective number of values, of any scale; infinite if all are zero."""
    shares = values / values.max()
    return jnp.where(values.max() > 0, shares.sum() ** 2 / (shares**2).sum(), jnp.inf)
