"""The kinds of model in NumPyro's examples, on simulated data, beside NUTS.

The independent evidence is by importance sampling from a Student law fitted to NUTS's draws, with
NumPyro's own density in its own unconstrained space.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import infer
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxrare as rare
from experiments.reporting import print_table

_random = np.random.default_rng(0)
_X = _random.normal(size=(60, 3))
_GROUPS = np.arange(60) % 5
_LINE = _X @ [1.0, -0.5, 0.0] + _random.standard_t(4, 60) / 2
_COUNTS = _random.poisson(np.exp(0.5 * _X[:, 0] + 0.3 * _GROUPS)) * (_random.random(60) < 0.7)
_GRADES = np.digitize(_X[:, 0] + _random.logistic(size=60), [-0.8, 0.7])
_HITS = _random.binomial(45, _random.beta(20, 55, 8))
_SERIES = np.convolve(_random.normal(size=50), 0.6 ** np.arange(11), "valid")
_PAIRS = _random.multivariate_normal([0, 0], [[1, 1.2], [1.2, 4]], 30)
_HEIGHTS = _random.normal(_random.choice([-1.5, 2.0], 60, p=[0.4, 0.6]), 0.7)


def robust_regression() -> None:
    """Student errors whose degrees of freedom are unknown."""
    slopes = numpyro.sample("slopes", dist.Normal(0, 2).expand([3]))
    noise = numpyro.sample("noise", dist.Exponential(1))
    degrees = numpyro.sample("degrees", dist.Gamma(2, 0.1))
    numpyro.sample("line", dist.StudentT(degrees, jnp.dot(_X, slopes), noise), obs=_LINE)


def batting() -> None:
    """Eight players' chances, partly pooled."""
    usual = numpyro.sample("usual", dist.Normal(-1, 1))
    spread = numpyro.sample("spread", dist.LogNormal(-1, 0.5))
    with numpyro.plate("players", len(_HITS)):
        odds = numpyro.sample("odds", dist.Normal(usual, spread))
        numpyro.sample("hits", dist.Binomial(45, logits=odds), obs=_HITS)


def zero_inflated() -> None:
    """Counts with extra zeros, and an intercept for each group."""
    gate, slope = numpyro.sample("gate", dist.Beta(1, 1)), numpyro.sample("slope", dist.Normal())
    with numpyro.plate("groups", 5):
        levels = numpyro.sample("levels", dist.Normal(0, 2))
    rates = jnp.exp(levels[_GROUPS] + slope * _X[:, 0])
    numpyro.sample("counts", dist.ZeroInflatedPoisson(gate, rates), obs=_COUNTS)


def ordinal() -> None:
    """Grades between ordered cut points."""
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    ordered = dist.transforms.OrderedTransform()
    cuts = numpyro.sample("cuts", dist.TransformedDistribution(dist.Normal().expand([2]), ordered))
    numpyro.sample("grades", dist.OrderedLogistic(slope * _X[:, 0], cuts), obs=_GRADES)


def gaussian_process() -> None:
    """A kernel's size, length and noise."""
    size, length, noise = (numpyro.sample(n, dist.LogNormal()) for n in ("size", "length", "noise"))
    gaps = _X[:12, :1] - _X[:12, 0]
    covariance = size * jnp.exp(-((gaps / length) ** 2) / 2) + (noise + 1e-3) * jnp.eye(12)
    numpyro.sample("line", dist.MultivariateNormal(0, covariance), obs=_LINE[:12])


def autoregression() -> None:
    """Of the second order, written with ``scan``."""
    weights = numpyro.sample("weights", dist.Normal().expand([2]))
    noise = numpyro.sample("noise", dist.HalfNormal(1))

    def step(last: Any, seen: Any) -> Any:
        seen = numpyro.sample("seen", dist.Normal(weights @ last, noise), obs=seen)
        return jnp.stack([seen, last[0]]), None

    scan(step, jnp.asarray(_SERIES[1::-1], float), jnp.asarray(_SERIES[2:], float))


def covariance() -> None:
    """Two scales and an LKJ correlation."""
    scales = numpyro.sample("scales", dist.HalfCauchy(jnp.ones(2)))
    factor = numpyro.sample("factor", dist.LKJCholesky(2, 1.0))
    law = dist.MultivariateNormal(jnp.zeros(2), scale_tril=scales[:, None] * factor)
    numpyro.sample("pairs", law, obs=_PAIRS)


def mixture() -> None:
    """Two normal laws, which their priors tell apart."""
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(2)))
    centres = numpyro.sample("centres", dist.Normal(jnp.array([-2.0, 2.0]), 0.7))
    width = numpyro.sample("width", dist.InverseGamma(3, 2))
    law = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(centres, width))
    numpyro.sample("heights", law, obs=_HEIGHTS)


EXAMPLES: dict[str, Callable[[], None]] = {
    function.__name__.replace("_", " "): function
    for function in (
        robust_regression,
        batting,
        zero_inflated,
        ordinal,
        gaussian_process,
        autoregression,
        covariance,
        mixture,
    )
}


def by_nuts(function: Callable[[], None]) -> tuple[dict[str, Any], float, float]:
    """Its draws, and the log evidence with its error."""
    chain = infer.MCMC(infer.NUTS(function), num_warmup=500, num_samples=6000, progress_bar=False)
    chain.run(jax.random.key(0))
    sites = chain.get_samples()
    free = jax.vmap(lambda one: infer.util.unconstrain_fn(function, (), {}, one))(sites)
    unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], free))[1]
    rows = np.asarray(jax.vmap(lambda one: ravel_pytree(one)[0])(free), float)
    law = stats.multivariate_t(rows.mean(0), np.cov(rows.T), df=5)
    points = law.rvs(200_000, random_state=0)

    def energy(point: Any) -> Any:
        return infer.util.potential_energy(function, (), {}, unravel(point))

    with numpyro.validation_enabled(False):
        energies = np.asarray(jax.lax.map(energy, jnp.asarray(points), batch_size=2000), float)
    logs = np.nan_to_num(-energies - law.logpdf(points), nan=-np.inf)
    log_evidence = special.logsumexp(logs, b=1 / len(logs))
    return sites, log_evidence, np.exp(logs - log_evidence).std() / len(logs) ** 0.5


def rows(names: list[str]) -> Iterator[dict[str, Any]]:
    """The widest gap between posterior means, in deviations, and the gap in log Z."""
    for name in names:
        began = time.process_time()
        fit = rare.evidence(0, rare.from_numpyro(EXAMPLES[name]))
        seconds = time.process_time() - began
        sites, log_evidence, error = by_nuts(EXAMPLES[name])
        gaps = [
            abs(np.tensordot(fit.weights, fit.samples[site], 1) - draws.mean(0))
            / (draws.std(0) + 1e-3)
            for site, draws in sites.items()
        ]
        yield {
            "model": name,
            "status": fit.status,
            "gap in means": float(max(gap.max() for gap in gaps)),
            "gap in log Z": fit.log_value - log_evidence,
            "its error": np.hypot(error, fit.relative_error),
            "evaluations": int(fit.evaluations),
            "first CPU seconds": seconds,
        }


@click.command(help=__doc__)
@click.option("--model", "names", multiple=True, type=click.Choice(list(EXAMPLES)))
def main(names: tuple[str, ...]) -> Any:
    return print_table(rows(list(names or EXAMPLES)))


if __name__ == "__main__":
    main()
