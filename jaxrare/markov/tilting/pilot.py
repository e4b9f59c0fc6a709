"""Learn the guide for one mean: solve on the likeliest states, and extend that with a network.

If too much of the mean may lie beyond the solved states, rounds of tilted paths follow. Along a
path, the ratios of the two sides of the equation for ``v`` multiply up to an estimate of ``v``,
which the network is regressed on. The solution is then renewed with the network at its edge.

Some paths set out from that edge. Without them, a way to the target that the network underrates
would never be tried, and so never corrected.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrare.markov import chains, pilots
from jaxrare.markov.averages import Paths
from jaxrare.markov.learning import network
from jaxrare.markov.starts.wide import Widened
from jaxrare.markov.tilting.graph import Graph, PartialSolution
from jaxrare.markov.tilting.sampler import Tilted
from jaxrare.markov.tilting.sums import AbsorbedProcess, Rewards
from jaxrare.primitives.pytrees import choose, take
from jaxrare.primitives.streams import Seeds, new_seeds, offset
from jaxrare.results.status import Status

_LANES, _STARTS, _TICKS, _MOST_TICKS = 256, 4096, 16, 2048
_ROUNDS, _PATIENCE, _PUSHES = 16, 3, 12
# The bands, the memory and the weight of the latest trials each save a system of many frail parts
# about a seventh of its jumps.
_EDGE_BATCHES, _BANDS = 3, 8
_MEMORY = 20
# The share of the mean that may lie beyond the solved states if there is to be no network.
_NEGLIGIBLE = 1e-5
# The even share of a choice, and the most even choices that a path may expect. Without the
# second, two queues in tandem have four times the variance.
_EVEN, _EVEN_PER_PATH = 0.01, 0.2
# Relative variances of one path's score: good enough to stop learning, and too poor to use.
_GOOD, _USELESS = 0.5, 8.0


@dataclasses.dataclass(frozen=True)
class Trial:
    """A round of tilted paths.

    Attributes:
        inputs, logs: The features of the states that they visited, and a log value for each.
        log_firsts: That value at the start of each path.
        variance: That of their scores, relative to the mean; infinite if many did not end.
        steps, time: Their mean length.
    """

    inputs: np.ndarray
    logs: np.ndarray
    log_firsts: Any = None
    log_median: float = -math.inf
    variance: float = math.inf
    steps: float = 0.0
    time: float = 0.0


def learn_term(
    run: pilots.ChainRun,
    key: Array,
    absorbed: AbsorbedProcess,
    rewards: Rewards,
    horizon: float = math.inf,
    widened: Widened | None = None,
) -> dict[str, Any] | None:
    """A term for ``Tilted``, with its mean ``steps`` and a bound; ``None`` if no guide serves."""
    graph = Graph(run, absorbed, rewards, new_seeds(key, _STARTS if widened else _LANES), widened)
    visits, discount = None, 1 / horizon
    while True:  # The graph doubles until it is full.
        graph.double(visits)
        solution, discount = _solve_in_time(graph, discount, horizon)
        visits = solution.visits
        is_chance = rewards["at_target"] + rewards["at_return"] > 0
        ceiling = 1.0 if is_chance else 10 * solution.values.max(initial=0) or math.inf
        leak = visits[graph.frontier].sum()
        whole = solution.settled and (leak == 0 or leak * ceiling <= _NEGLIGIBLE * solution.value)
        if whole or graph.full:
            break
    if whole and solution.value == 0 and visits.any():
        raise pilots.PilotStopped(Status.PILOT_DIED)
    learner = _Learner(run, absorbed, rewards, graph, horizon, 0.0 if is_chance else math.inf)
    term: dict[str, Any] | None
    if whole:
        term = learner.term(solution, None, discount)
    elif rewards["at_target"] + rewards["per_time_in_target"] > 0:
        term = learner.fit(key, solution, discount)
    else:
        # Nothing here is rare, and over long cycles a network's errors would give heavy weights:
        # 15 kinds of frail part would end in `uneven_paths`.
        term = learner.term(solution, None, discount, solution.visits.sum())
        term["plain"] = np.asarray(True)
    # The starts were a sample, and a discount changes the mean.
    bounded = horizon == math.inf and graph.has_one_start and solution.value > 0
    least = math.log(solution.value) if bounded else -math.inf
    return term and term | {"log_least": np.asarray(least, jnp.result_type(float))}


def _solve_in_time(graph: Graph, discount: float, horizon: float) -> tuple[PartialSolution, float]:
    """Solve at the discount under which tilted paths last about as long as the horizon."""
    solution = graph.solve(discount)
    for _ in range(16):
        better = _discount(discount, solution.time, horizon)
        if abs(better - discount) <= 0.05 * discount:
            break
        solution, discount = graph.solve(better), better
    return solution, discount


def _discount(discount: float, time: float, horizon: float) -> float:
    """A step towards the discount of Chernoff's bound. Its floor keeps paths from outstaying.

    With the floor alone, a short mission has 16 times the variance.
    """
    return max(discount * min(time / horizon, 8), 1 / horizon) if time > 0 else discount


@dataclasses.dataclass
class _Learner:
    run: pilots.ChainRun
    absorbed: AbsorbedProcess
    rewards: Rewards
    graph: Graph
    horizon: float
    log_ceiling: float

    def term(
        self, solution: PartialSolution, fitted: Any, discount: float, steps: float = 0.0
    ) -> dict[str, Any]:
        steps, real = max(steps, solution.steps, 1), jnp.result_type(float)
        table, ceiling = self.graph.table(solution.values), np.asarray(self.log_ceiling, real)
        return {
            "rewards": self.rewards | {"discount": np.asarray(discount, real)},
            "guide": {"table": table, "network": fitted, "log_ceiling": ceiling},
            "even": np.asarray(min(_EVEN, _EVEN_PER_PATH / steps), real),
            "plain": np.asarray(False),
            "steps": np.asarray(steps, real),
        }

    def fit(self, key: Array, solution: PartialSolution, discount: float) -> dict[str, Any] | None:
        """The best term of several rounds."""
        random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
        fitted, trials, steps = None, [], solution.steps
        if solution.value == 0:
            if (pushed := self._push(random, solution, discount)) is None:
                return None
            term, trial = pushed
            trials, steps = [trial, self._from_edge(random, term, solution, 2)], trial.steps
        best, least, lost = None, _USELESS, 0
        for _ in range(_ROUNDS):
            fitted = self._regress(random, fitted, solution, trials)
            beyond = np.minimum(network.predict(fitted, self.graph.inputs), self.log_ceiling)
            solution = self.graph.solve(discount, np.exp(np.minimum(beyond, 300)))
            term = self.term(solution, fitted, discount, steps)
            trial = self._try(random, term, min(8 * steps + 32, _MOST_TICKS))
            edge = self._from_edge(random, term, solution, _EDGE_BATCHES)
            trials, steps = [*trials[-2:], trial, edge], trial.steps or 2 * steps
            variance = trial.variance + edge.variance
            if variance < least:
                best, least = self.term(solution, fitted, discount, steps), variance
            if variance <= _GOOD:
                break
            discount = _discount(discount, trial.time, self.horizon)
            lost = lost + 1 if math.isinf(trial.variance) else 0
            if lost == _PATIENCE:
                break
        return best

    def _push(
        self, random: np.random.Generator, solution: PartialSolution, discount: float
    ) -> tuple[dict[str, Any], Trial] | None:
        """Where the solved states miss the target, push paths up the user's coordinate.

        The push grows for as long as it raises the typical score.
        """
        size, top = self.graph.inputs.shape[1], float(self.absorbed.target.threshold)
        span, best = abs(top - self.graph.inputs[0, -1]) or 1.0, None
        # A path that reaches the target earns 1, or the time of a few jumps.
        level = math.log(4 / np.median(self.graph.listed.rates.sum(1))) if self.log_ceiling else 0.0
        for index in range(_PUSHES):
            ramp = network.ramp(size, 8 * 1.6**index / span, top, level)
            term = self.term(solution, ramp, discount)
            term["guide"]["log_ceiling"] = ramp["level"]
            trial = self._try(random, term, _MOST_TICKS // 4)
            if best is not None and trial.log_median <= best[1].log_median:
                break
            best = (term, trial) if trial.log_median > -math.inf else None
        return best

    def _regress(
        self,
        random: np.random.Generator,
        fitted: Any,
        solution: PartialSolution,
        trials: list[Trial],
    ) -> network.Network:
        """Fit on the solved states and on the latest paths."""
        known = solution.values > 0
        sources = [(self.graph.inputs[self.graph.expanded[known]], np.log(solution.values[known]))]
        sources += [(trial.inputs, trial.logs) for trial in trials]
        inputs, logs = map(np.concatenate, zip(*sources, strict=True))
        sizes = np.array([len(part) for _, part in sources])
        shares = np.where(np.arange(len(sizes)) < len(sizes) - 2, 1, 4)
        chances = np.repeat(shares / np.maximum(sizes, 1), sizes)
        fitted = fitted or network.untrained(random, inputs, logs)
        for _ in range(2):
            fitted = network.fit(random, fitted, inputs, logs, chances=chances)
        return fitted

    def _from_edge(
        self,
        random: np.random.Generator,
        term: dict[str, Any],
        solution: PartialSolution,
        batches: int,
    ) -> Trial:
        """Short paths from the states just beyond the solved ones.

        Its ``variance`` is what the errors of the guess there would add to that of a whole path.
        A pilot that ignores it stops too soon on five kinds of part, at three times the cost.
        """
        edge = np.flatnonzero(self.graph.frontier & (solution.visits > 0))
        if not len(edge):
            return Trial(self.graph.inputs[:0], np.zeros(0), variance=0.0)
        inputs, log_visits = self.graph.inputs[edge], np.log(solution.visits[edge])
        guesses = network.predict(term["guide"]["network"], inputs)
        guesses = np.minimum(guesses, term["guide"]["log_ceiling"])
        # Starts go where the guess says the mean lies, and evenly over the user's coordinate.
        ranks = np.unique(inputs[:, -1], return_inverse=True)[1]
        bands = ranks * _BANDS // (ranks.max() + 1)
        roots = np.exp((log_visits - log_visits.max()) / 2)
        chances = roots / np.bincount(bands, roots)[bands]
        chances = (special.softmax(log_visits + guesses) + chances / chances.sum()) / 2
        picks = random.choice(len(edge), (batches, _LANES), p=chances)
        trials = [self._try(random, term, _TICKS, self.graph.listed.states(edge[p])) for p in picks]
        picks, found = picks.ravel(), np.concatenate([trial.log_firsts for trial in trials])
        with np.errstate(all="ignore"):
            shares = np.exp(log_visits + guesses)[picks] / chances[picks] / solution.value
            variance = np.mean(shares * np.expm1(found - guesses[picks]) ** 2)
        inputs, logs = (
            np.concatenate([vars(t)[name] for t in trials]) for name in ("inputs", "logs")
        )
        return Trial(inputs, logs, variance=math.inf if np.isnan(variance) else variance)

    def _try(
        self, random: np.random.Generator, term: dict[str, Any], ticks: float, starts: Any = None
    ) -> Trial:
        sampler, records = Tilted(self.absorbed, np.asarray(np.inf, term["even"].dtype)), []
        seed = random.integers(2**32, size=2, dtype=np.uint32)
        legs = pilots.call(_begin, sampler, term, seed)
        if starts is not None:
            fresh = {"ended": np.zeros_like(legs.ended), "logs": np.zeros_like(legs.logs)}
            legs = dataclasses.replace(legs, states=starts, **fresh)
        for _ in range(math.ceil(ticks / _TICKS)):
            self.run.charge(_TICKS * _LANES)
            legs, record = pilots.call(_advance, sampler, term, seed, legs)
            if legs.broken.any():
                chains.raise_failure(sampler.chain, take(legs.states, legs.broken.argmax()))
            records.append(record)
            if legs.ended.mean() >= 0.98:
                break
        inputs, backups, guesses, going = map(np.concatenate, zip(*records, strict=True))
        logs = _log_returns(backups.astype(float), guesses, going)
        if starts is None:
            # A guess that climbs without end confirms itself, but its paths never arrive.
            own = np.vstack([backups[:1], guesses[:-1]])
            logs = np.where(legs.ended, logs, np.minimum(logs, own) - 1)
        kept, scored = going & np.isfinite(logs), legs.ended & (legs.logs > -np.inf)
        trial = Trial(inputs[kept], logs[kept], logs[0])
        if not scored.any():
            return trial
        shares = special.softmax(legs.logs[scored].astype(float))
        return dataclasses.replace(
            trial,
            log_median=np.quantile(np.where(scored, legs.logs, -np.inf), 0.5, method="lower"),
            variance=_LANES * shares @ shares - 1 if legs.ended.mean() >= 0.9 else math.inf,
            steps=float(legs.ages[scored | ~legs.ended].mean()),
            time=float(legs.times[scored].mean()),
        )


def _log_returns(backups: np.ndarray, guesses: np.ndarray, going: np.ndarray) -> np.ndarray:
    """The lambda-return of each state: its backup, times a blend of 1 and the next state's ratio
    of return to guess. Rows are ticks, and all but ``going`` are logs."""
    returns, forgotten = backups.copy(), 1 / _MEMORY
    with np.errstate(invalid="ignore"):
        for tick in reversed(range(len(returns) - 1)):
            ratio = returns[tick + 1] - guesses[tick]
            blend = np.logaddexp(math.log(forgotten), math.log1p(-forgotten) + ratio)
            returns[tick] += np.where(going[tick + 1] & np.isfinite(blend), blend, 0)
    return returns


def _begin(sampler: Tilted, term: dict[str, Any], seed: Seeds) -> Paths:
    return sampler.begin(term, offset(seed, jnp.arange(_LANES)))


def _advance(sampler: Tilted, term: dict[str, Any], seed: Seeds, legs: Paths) -> tuple[Paths, Any]:
    def tick(legs: Paths, _: None) -> tuple[Paths, Any]:
        seeds = offset(seed, jnp.arange(_LANES), legs.ages + 1)
        moved, backups, guesses = sampler.choose(term, seeds, legs)
        inputs = network.features(legs.states, sampler.absorbed.target.heights(legs.states))
        going = ~legs.ended & ~legs.broken
        return choose(going, moved, legs), (inputs, backups, guesses, going)

    return jax.lax.scan(tick, legs, length=_TICKS)
