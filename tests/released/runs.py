"""One small run of every question, with its exact answer. The files in ``data`` come from these.

Only public names may be used here, and no call may change: old checkpoints must fit them.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from tests import beam

FORMULA = rare.Formula.from_clauses([[v, v + 1] for v in range(1, 24, 2)])
# No two neighbours on a path of 20 are both true; 21 is forced, and 22 is free.
PATH = rare.Formula.from_clauses([[-v, -v - 1] for v in range(1, 20)] + [[21]], variables=22)
STEPS = rare.Model(lambda u: jnp.floor(u[0]), inputs=1)
PEAK = rare.Model(lambda u: -2 * (u @ u), inputs=2)


def _queue_step(key, state):
    """A queue that grows with chance 1/3, beside a part that plays no role."""
    up = jax.random.uniform(key) < 1 / 3
    return jnp.stack([jnp.maximum(state[0] + 2 * up - 1, 0), 1 - state[1]])


QUEUE = rare.Chain(lambda key: jnp.array([1, 0]), _queue_step)
WALK = rare.Chain(lambda key: 0.0, lambda key, x: x + jax.random.normal(key))


def _pair_rates(failed):
    """Two parts that each fail at rate 0.001, and one repairer."""
    return jnp.array([1e-3 * (2 - failed), 1.0 * (failed > 0)])


PAIR = rare.JumpProcess(lambda key: 0, _pair_rates, lambda failed, event: failed + 1 - 2 * event)


def _length(state):
    return state[0]


def _eighths(state):
    return state[0] / 8


def _beyond_six(x):
    return x > 6


@dataclasses.dataclass(frozen=True)
class Run:
    """A call that takes controls, and its truth."""

    ask: Callable[..., rare.Estimate]
    truth: float


def _run(question, truth, *arguments, **options):
    return Run(lambda **controls: question(0, *arguments, **options, **controls), truth)


RUNS = {
    "probability": Run(beam.failure, beam.TRUTH),
    "quantile": _run(rare.quantile, beam.MARGIN.isf(1e-6), beam.MODEL, tail=1e-6, walks=1024),
    "count": _run(rare.count, 3.0**12, FORMULA, walks=256),
    "simplified_count": _run(rare.count, 2 * 17711, PATH, walks=256),
    "mean": _run(rare.mean, beam.MARGIN.mean(), beam.MODEL, walks=512),
    "evidence": _run(rare.evidence, 0.2, PEAK, walks=256),
    "increasing_walks": _run(
        rare.increasing_walks,
        stats.norm.sf(3),
        STEPS,
        at_least=3,
        walks=200,
        capacity=16,
        sampler=rare.samplers.InverseTail(),
    ),
    "hitting_probability": _run(
        rare.hitting_probability, 1 / 255, QUEUE, _eighths, paths=512, max_levels=32
    ),
    "path_expectation": _run(
        rare.path_expectation,
        stats.norm.sf(6 / np.sqrt(8)),
        WALK,
        _beyond_six,
        steps=8,
        particles=1024,
        log_potential=rare.potentials.increment(0.8),
    ),
    "steady_state_probability": _run(
        rare.steady_state_probability, 2.0**-10, QUEUE, _length, at_least=10, capacity=1024
    ),
    "mean_hitting_time": _run(rare.mean_hitting_time, 501_500.0, PAIR, jnp.abs, at_least=2),
}


def simulated(log=None, **controls):
    model = rare.Model(rare.external(lambda x: x["strength"] - x["load"], log=log), beam.INPUTS)
    return rare.probability(0, model, below=0.0, **{"max_evaluations": 200} | controls)


def simulated_with_params(log=None, shift=0.0, **controls):
    score = rare.external(lambda x, p: p["area"] * x["strength"] - x["load"] + shift, log=log)
    model = rare.Model(score, beam.INPUTS, params={"area": 1.0})
    return rare.probability(0, model, below=0.0, **controls)


# Other tests go through RUNS too. These forms of a question store something more.
_SHORTFALL = beam.MARGIN.mean() + beam.MARGIN.std() * stats.norm.pdf(stats.norm.isf(1e-4)) / 1e-4
STORED_RUNS = RUNS | {
    "shortfall": _run(rare.mean, _SHORTFALL, beam.MODEL, tail=1e-4, walks=2048),
    "given": Run(
        lambda **controls: beam.failure(given=beam.MODEL, **controls),
        beam.MARGIN.cdf(-beam.MARGIN.var()),
    ),
    "random_start": _run(
        rare.path_expectation,
        stats.norm.sf(2),
        rare.Chain(jax.random.normal, lambda key, x: x + jax.random.normal(key)),
        _beyond_six,
        steps=8,
        particles=1024,
        pilot_particles=256,
    ),
    "surrogate": Run(simulated, beam.TRUTH),
    "outside": Run(lambda **controls: simulated_with_params(walks=512, **controls), beam.TRUTH),
}
