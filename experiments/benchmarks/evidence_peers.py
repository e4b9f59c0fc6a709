"""An evidence by BlackJAX's ``nss``, dynesty and nautilus. Each returns its log, and its calls.

BlackJAX and dynesty stop when the live points hold less than exp(-3) of the evidence.
"""

import functools
import math
from typing import Any

import blackjax
import dynesty
import jax
import jax.numpy as jnp
import nautilus
import numpy as np
from jax.scipy import stats as densities
from scipy import special

from experiments.benchmarks.user_cases import Posterior

REMAINDER, LIVE, MOST_ROUNDS = math.exp(-3), 500, 10_000


@functools.cache
def _nss(problem: Posterior) -> tuple[Any, Any]:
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


def nss(problem: Posterior, seed: int) -> tuple[float, float]:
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
    return log_evidence(deaths, births), math.nan


def log_evidence(deaths: np.ndarray, births: np.ndarray) -> float:
    """From birth and death levels, which unlike a running sum allow for ties."""
    deaths, births = np.sort(deaths), np.sort(np.nan_to_num(births, nan=-np.inf))
    live = np.searchsorted(births, deaths) - np.arange(len(deaths))
    log_volumes = np.append(0, -np.cumsum(1 / live))
    return special.logsumexp(deaths + log_volumes[:-1] + np.log(-np.expm1(-1 / live)))


def nautilus_default(problem: Posterior, seed: int) -> tuple[float, float]:
    """Its defaults, with the likelihood called in batches."""
    sampler = nautilus.Sampler(
        special.ndtri,
        functools.partial(problem.log_likelihood, xp=np),
        n_dim=problem.inputs,
        vectorized=True,
        seed=seed,
    )
    sampler.run()
    return sampler.log_z, sampler.n_like


def dynesty_default(problem: Posterior, seed: int) -> tuple[float, float]:
    """500 live points, with the bounds and sampler that it picks itself."""
    sampler = dynesty.NestedSampler(
        functools.partial(problem.log_likelihood, xp=np),
        special.ndtri,
        problem.inputs,
        LIVE,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(dlogz=-math.log1p(-REMAINDER), print_progress=False)
    return sampler.results.logz[-1], sampler.ncall


METHODS = {"BlackJAX": nss, "dynesty": dynesty_default, "nautilus": nautilus_default}
