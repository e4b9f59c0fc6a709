"""Default ``evidence`` beside BlackJAX's ``nss``, dynesty and nautilus on known evidences.

BlackJAX and dynesty stop when the live points hold less than exp(-3) of the evidence.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import blackjax
import click
import dynesty
import jax
import jax.numpy as jnp
import nautilus
import numpy as np
from jax.scipy import stats as densities
from scipy import special, stats

import jaxrare as rare
from experiments.benchmarks.timing import Timing
from experiments.calibration.regressions import Regression
from experiments.reporting import print_table

REMAINDER, LIVE, MOST_ROUNDS = math.exp(-3), 500, 10_000
_EFFECTS, _ERRORS = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])


@dataclasses.dataclass(frozen=True)
class Problem:
    """A log-likelihood of standard normals on the last axis, in NumPy or in JAX."""

    log_likelihood: Callable[[Any, Any], Any]
    inputs: int
    log_evidence: float

    @functools.cached_property
    def model(self) -> rare.Model:
        """For jaxrare."""
        return rare.Model(lambda u: self.log_likelihood(u, jnp), self.inputs)

    def in_numpy(self, u: np.ndarray) -> np.ndarray:
        """For dynesty and nautilus."""
        return self.log_likelihood(u, np)


def _schools() -> Problem:
    """Rubin's eight schools, with a lognormal prior for their spread."""

    def log_likelihood(u: Any, xp: Any) -> Any:
        effects = 5 * u[..., :1] + 5 * xp.exp(u[..., 1:2]) * u[..., 2:]
        return -(((_EFFECTS - effects) / _ERRORS) ** 2).sum(-1) / 2

    grid = np.linspace(-8, 6, 1401)
    covariances = (np.diag(_ERRORS**2 + 25 * np.exp(2 * u)) + 25 for u in grid)
    given = np.array([stats.multivariate_normal.pdf(_EFFECTS, cov=one) for one in covariances])
    mass = np.trapezoid(given * stats.norm.pdf(grid), grid) * np.prod(_ERRORS * math.tau**0.5)
    return Problem(log_likelihood, 10, math.log(mass))


def _regression(family: str, columns: int) -> Problem:
    data = Regression(family, columns, rows=100)
    return Problem(data.log_likelihood, data.inputs, data.log_evidence)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "eight schools": _schools,
    "logistic regression": lambda: _regression("logistic", 5),
    "Poisson regression": lambda: _regression("Poisson", 3),
    "Gaussian": lambda: Problem(lambda u, _: -50 * (u**2).sum(-1), 10, -5 * math.log(101)),
}


def jaxrare(problem: Problem, seed: int) -> tuple[float, float]:
    """Default settings."""
    estimate = rare.evidence(seed, problem.model)
    return estimate.log_value - problem.log_evidence, estimate.evaluations


@functools.cache
def _nss(problem: Problem) -> tuple[Any, Any]:
    sampler = blackjax.nss(
        lambda u: densities.norm.logpdf(u).sum(),
        lambda u: problem.log_likelihood(u, jnp),
        num_inner_steps=2 * problem.inputs,
        num_delete=50,
    )

    def step(key: jax.Array, state: Any) -> Any:
        key, step_key = jax.random.split(key)
        state, dead = sampler.step(step_key, state)
        live, total = state.integrator.logZ_live, state.integrator.logZ
        done = live - jax.numpy.logaddexp(live, total) < math.log(REMAINDER)
        return key, state, (dead.particles.loglikelihood, dead.particles.loglikelihood_birth), done

    return jax.jit(sampler.init), jax.jit(step)


def nss(problem: Problem, seed: int) -> tuple[float, float]:
    """500 live points, 50 removed a round and two slices an input. Calls are not counted."""
    init, step = _nss(problem)
    key, start_key = jax.random.split(jax.random.key(seed))
    state, points = init(jax.random.normal(start_key, (LIVE, problem.inputs))), []
    for _ in range(MOST_ROUNDS):
        key, state, dead, done = step(key, state)
        points.append(dead)
        if done:
            break
    points.append((state.particles.loglikelihood, state.particles.loglikelihood_birth))
    deaths, births = np.concatenate(jax.device_get(points), axis=1, dtype=float)
    return log_evidence(deaths, births) - problem.log_evidence, math.nan


def log_evidence(deaths: np.ndarray, births: np.ndarray) -> float:
    """From birth and death levels, which unlike a running sum allow for ties."""
    deaths, births = np.sort(deaths), np.sort(np.nan_to_num(births, nan=-np.inf))
    live = np.searchsorted(births, deaths) - np.arange(len(deaths))
    log_volumes = np.append(0, -np.cumsum(1 / live))
    return special.logsumexp(deaths + log_volumes[:-1] + np.log(-np.expm1(-1 / live)))


def nautilus_default(problem: Problem, seed: int) -> tuple[float, float]:
    """Its defaults, with the likelihood called in batches."""
    sampler = nautilus.Sampler(
        special.ndtri, problem.in_numpy, n_dim=problem.inputs, vectorized=True, seed=seed
    )
    sampler.run()
    return sampler.log_z - problem.log_evidence, sampler.n_like


def dynesty_default(problem: Problem, seed: int) -> tuple[float, float]:
    """500 live points, with the bounds and sampler that it picks itself."""
    sampler = dynesty.NestedSampler(
        problem.in_numpy,
        special.ndtri,
        problem.inputs,
        LIVE,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(dlogz=-math.log1p(-REMAINDER), print_progress=False)
    return sampler.results.logz[-1] - problem.log_evidence, sampler.ncall


TOOLS = {
    "jaxrare": jaxrare,
    "BlackJAX": nss,
    "dynesty": dynesty_default,
    "nautilus": nautilus_default,
}


def rows(title: str, runs: dict[str, int]) -> Iterator[dict[str, Any]]:
    """A row for each tool. Only those that compile need a run to warm up."""
    timings: dict[str, Timing] = {}
    problem = PROBLEMS[title]()
    for name, run in TOOLS.items():
        if not runs[name]:
            continue
        timing = timings[name] = Timing.of(
            functools.partial(run, problem), runs[name], warm=run in (jaxrare, nss)
        )
        yield {
            "posterior": title,
            "tool": name,
            "runs": runs[name],
            "evaluations": timing.evaluations.mean(),
            **timing.row(),
            "ratio": 1 if name == "jaxrare" else timing.times_ours(timings["jaxrare"]),
        }


@click.command(help=__doc__)
@click.option("--runs", default=40, show_default=True)
@click.option("--dynesty-runs", default=10, show_default=True)
@click.option("--nautilus-runs", default=3, show_default=True)
@click.option("--problem", "names", multiple=True, type=click.Choice(list(PROBLEMS)))
def main(runs: int, dynesty_runs: int, nautilus_runs: int, names: tuple[str, ...]) -> None:
    each = dict(zip(TOOLS, (runs, runs, dynesty_runs, nautilus_runs), strict=True))
    print_table(row for name in names or PROBLEMS for row in rows(name, each))


if __name__ == "__main__":
    main()
