"""Default ``evidence`` beside BlackJAX's ``nss``, dynesty and nautilus on the 10-d Gaussian.

BlackJAX and dynesty stop when the live points hold less than exp(-3) of the evidence.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import blackjax
import click
import dynesty
import jax
import nautilus
import numpy as np
from jax.scipy import stats as densities
from scipy import special

import jaxrare as rare
from experiments.benchmarks.timing import Timing
from experiments.calibration.posteriors import POSTERIORS, gaussian
from experiments.reporting import print_table

MODEL, TRUTH = POSTERIORS["Gaussian, 10 inputs"]
REMAINDER, LIVE, MOST_ROUNDS = math.exp(-3), 500, 10_000


def jaxrare(seed: int) -> tuple[float, float]:
    """Default settings."""
    estimate = rare.evidence(seed, MODEL)
    return estimate.log_value - math.log(TRUTH), estimate.evaluations


@functools.cache
def _nss() -> tuple[Any, Any]:
    sampler = blackjax.nss(
        lambda u: densities.norm.logpdf(u).sum(), gaussian, num_inner_steps=20, num_delete=50
    )

    def step(key: jax.Array, state: Any) -> Any:
        key, step_key = jax.random.split(key)
        state, dead = sampler.step(step_key, state)
        live, total = state.integrator.logZ_live, state.integrator.logZ
        done = live - jax.numpy.logaddexp(live, total) < math.log(REMAINDER)
        return key, state, (dead.particles.loglikelihood, dead.particles.loglikelihood_birth), done

    return jax.jit(sampler.init), jax.jit(step)


def nss(seed: int) -> tuple[float, float]:
    """500 live points, 50 removed a round and 20 slices. Its evaluations are not counted."""
    init, step = _nss()
    key, start_key = jax.random.split(jax.random.key(seed))
    state, points = init(jax.random.normal(start_key, (LIVE, 10))), []
    for _ in range(MOST_ROUNDS):
        key, state, dead, done = step(key, state)
        points.append(dead)
        if done:
            break
    points.append((state.particles.loglikelihood, state.particles.loglikelihood_birth))
    deaths, births = np.concatenate(jax.device_get(points), axis=1, dtype=float)
    return log_evidence(deaths, births) - math.log(TRUTH), math.nan


def log_evidence(deaths: np.ndarray, births: np.ndarray) -> float:
    """From birth and death levels, which unlike a running sum allow for ties."""
    deaths, births = np.sort(deaths), np.sort(np.nan_to_num(births, nan=-np.inf))
    live = np.searchsorted(births, deaths) - np.arange(len(deaths))
    log_volumes = np.append(0, -np.cumsum(1 / live))
    return special.logsumexp(deaths + log_volumes[:-1] + np.log(-np.expm1(-1 / live)))


def _numpy_gaussian(u: np.ndarray) -> np.ndarray:
    return -10 * math.log(0.1 * math.sqrt(math.tau)) - 50 * np.square(u).sum(-1)


def nautilus_default(seed: int) -> tuple[float, float]:
    """Its defaults, with the likelihood called in batches."""
    sampler = nautilus.Sampler(special.ndtri, _numpy_gaussian, n_dim=10, vectorized=True, seed=seed)
    sampler.run()
    return sampler.log_z - math.log(TRUTH), sampler.n_like


def dynesty_default(seed: int) -> tuple[float, float]:
    """500 live points, with the bounds and sampler that it picks itself."""
    sampler = dynesty.NestedSampler(
        _numpy_gaussian,
        special.ndtri,
        10,
        LIVE,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(dlogz=-math.log1p(-REMAINDER), print_progress=False)
    return sampler.results.logz[-1] - math.log(TRUTH), sampler.ncall


TOOLS = {
    "jaxrare": jaxrare,
    "BlackJAX": nss,
    "dynesty": dynesty_default,
    "nautilus": nautilus_default,
}


def rows(runs: dict[str, int]) -> Iterator[dict[str, Any]]:
    """A row for each tool. Only those that compile need a run to warm up."""
    timings: dict[str, Timing] = {}
    for name, run in TOOLS.items():
        if not runs[name]:
            continue
        timing = timings[name] = Timing.of(run, runs[name], warm=run in (jaxrare, nss))
        yield {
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
def main(runs: int, dynesty_runs: int, nautilus_runs: int) -> None:
    print_table(rows(dict(zip(TOOLS, (runs, runs, dynesty_runs, nautilus_runs), strict=True))))


if __name__ == "__main__":
    main()
