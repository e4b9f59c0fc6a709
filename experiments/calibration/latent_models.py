"""Models with many latent variables, on simulated data. Each gives a ``Model`` and its log Z."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxrare as rare
from experiments.calibration.one_way import grid, group_data, group_masses

Known = tuple[rare.Model, float]


def groups(rows: np.ndarray) -> None:
    """A one-way layout with random effects, and both of its variances unknown."""
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    between = numpyro.sample("between", dist.HalfNormal(2))
    within = numpyro.sample("within", dist.HalfNormal(2))
    with numpyro.plate("group", rows.shape[1]):
        effect = numpyro.sample("effect", dist.Normal(mean, between))
        with numpyro.plate("row", len(rows)):
            numpyro.sample("y", dist.Normal(effect, within), obs=rows)


def hierarchy(number: int = 200) -> Known:
    """``groups``, with five rows in each."""
    rows = group_data(number)
    return rare.from_numpyro(groups, rows), special.logsumexp(group_masses(rows)[2])


def level_data(steps: int = 100) -> np.ndarray:
    """A random walk seen through noise."""
    random = np.random.default_rng(2)
    return 0.5 * (np.cumsum(random.normal(size=steps)) + random.normal(size=steps))


def local_level(steps: int = 100) -> Known:
    """Harvey's model of ``level_data``, with both of its spreads unknown."""
    seen = level_data(steps)

    def model() -> None:
        drift = numpyro.sample("drift", dist.HalfNormal(1))
        noise = numpyro.sample("noise", dist.HalfNormal(1))

        def step(last: Any, value: Any) -> Any:
            level = numpyro.sample("level", dist.Normal(last, drift))
            return level, numpyro.sample("y", dist.Normal(level, noise), obs=value)

        scan(step, 0.0, seen)

    times = np.arange(1, steps + 1)
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    (drift, noise), cell = grid((0, 1.5), (0, 1.5), size=300)
    logs = stats.halfnorm.logpdf(drift) + stats.halfnorm.logpdf(noise)
    for value, part in zip(values, seen @ vectors, strict=True):
        logs = logs + stats.norm.logpdf(part, 0, np.sqrt(drift**2 * value + noise**2))
    return rare.from_numpyro(model), special.logsumexp(logs) + cell


def mixture(rows: int = 60) -> Known:
    """Three unknown centres, and a label for each row. The posterior has six equal modes."""
    seen = 4.0 * (np.arange(rows) % 3 - 1) + np.random.default_rng(3).normal(size=rows)

    def model() -> None:
        with numpyro.plate("cluster", 3):
            centre = numpyro.sample("centre", dist.Normal(0, 10))
        with numpyro.plate("row", rows):
            label = numpyro.sample("label", dist.Categorical(logits=jnp.zeros(3)))
            numpyro.sample("y", dist.Normal(centre[label]), obs=seen)

    centres, cell = grid((-6, -2), (-2, 2), (2, 6), size=48)
    logs = sum(np.log(sum(stats.norm.pdf(y, one) for one in centres) / 3) for y in seen)
    logs += sum(stats.norm.logpdf(one, 0, 10) for one in centres)
    return rare.from_numpyro(model), special.logsumexp(logs) + cell + math.log(6)


def clinics(number: int = 12) -> Known:
    """Beta rates of a latent concentration, and binomial counts."""
    random = np.random.default_rng(4)
    treated = random.integers(20, 80, number)
    died = random.binomial(treated, random.beta(2, 18, number))

    def model() -> None:
        size = numpyro.sample("size", dist.Gamma(2.0, 0.1))
        with numpyro.plate("clinic", number):
            rate = numpyro.sample("rate", dist.Beta(0.1 * size, 0.9 * size))
            numpyro.sample("died", dist.Binomial(treated, rate), obs=died)

    (size,), cell = grid((0, 400), size=4000)
    logs = stats.betabinom.logpmf(died[:, None], treated[:, None], 0.1 * size, 0.9 * size).sum(0)
    logs += stats.gamma.logpdf(size, 2, scale=10)
    return rare.from_numpyro(model), special.logsumexp(logs) + cell


def pumps(number: int = 150) -> Known:
    """Gamma rates of a latent shape, as in George, Makov and Smith, "Conjugate likelihood
    distributions"."""
    random = np.random.default_rng(5)
    hours = random.uniform(1, 30, number)
    failures = random.poisson(hours * random.gamma(0.7, 1 / 0.9, number))

    def model() -> None:
        shape = numpyro.sample("shape", dist.Exponential(1.0))
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        with numpyro.plate("pump", number):
            own = numpyro.sample("own", dist.Gamma(shape, rate))
            numpyro.sample("failures", dist.Poisson(own * hours), obs=failures)

    (shape, rate), cell = grid((0, 8), (0, 12), size=500)
    pairs = zip(failures, hours, strict=True)
    logs = sum(stats.nbinom.logpmf(count, shape, rate / (rate + time)) for count, time in pairs)
    return rare.from_numpyro(model), special.logsumexp(logs - shape - rate) + cell


def regimes(steps: int = 200) -> Known:
    """A hidden Markov chain of two states, as in Hamilton's model of business cycles."""
    random = np.random.default_rng(6)
    seen = 2.0 * (np.cumsum(random.random(steps) < 0.1) % 2) + random.normal(size=steps)

    def model() -> None:
        switch = numpyro.sample("switch", dist.Uniform(0, 1))
        high = numpyro.sample("high", dist.HalfNormal(3))

        def step(last: Any, value: Any) -> Any:
            state = numpyro.sample("state", dist.Bernoulli(jnp.where(last, 1 - switch, switch)))
            return state, numpyro.sample("y", dist.Normal(high * state, 1), obs=value)

        scan(step, jnp.zeros((), int), seen)

    (switch, high), cell = grid((0, 1), (0, 6), size=300)
    up, logs = 0 * switch * high, stats.halfnorm.logpdf(high, scale=3)
    for value in seen:
        up = up + switch * (1 - 2 * up)
        raised = up * stats.norm.pdf(value, high)
        total = raised + (1 - up) * stats.norm.pdf(value)
        up, logs = raised / total, logs + np.log(total)
    return rare.from_numpyro(model), special.logsumexp(logs) + cell


def sparse_means(seen: np.ndarray) -> None:
    """Carvalho, Polson and Scott, "The horseshoe estimator for sparse signals"."""
    overall = numpyro.sample("overall", dist.HalfCauchy(1))
    with numpyro.plate("mean", len(seen)):
        own = numpyro.sample("own", dist.HalfCauchy(1))
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("x", dist.Normal(0, overall * own))), obs=seen
        )


def horseshoe(number: int = 60) -> Known:
    """A tenth of the means are 5. Each of those is a narrow, curved ridge."""
    seen = 5.0 * (np.arange(number) % 10 == 0) + np.random.default_rng(7).normal(size=number)
    (own, overall), _ = grid((-14, 14), (-12, 6), size=500)
    spread = np.sqrt(1 + np.exp(2 * (own + overall)))
    masses = np.diff(own.ravel())[0] / np.cosh(own) / math.pi
    logs = sum(np.log(np.sum(masses * stats.norm.pdf(y, 0, spread), axis=1)) for y in seen)
    logs += np.log(np.diff(overall.ravel())[0] / np.cosh(overall.ravel()) / math.pi)
    return rare.from_numpyro(sparse_means, seen), special.logsumexp(logs)


def regression(columns: int = 100, rows: int = 400) -> Known:
    """Correlated columns, and a wide prior."""
    random = np.random.default_rng(8)
    design = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1))
    seen = design @ random.normal(size=columns) + random.normal(size=rows)
    model = rare.Model(lambda u: norm.logpdf(seen, jnp.dot(design, 3 * u)).sum(), columns)
    return model, stats.multivariate_normal.logpdf(seen, cov=9 * design @ design.T + np.eye(rows))


def two_peaks(inputs: int, width: float, apart: float) -> Known:
    """A broad peak and one of this width, with three times its mass. Both have uneven axes."""
    widths = np.outer([0.2, width], np.geomspace(0.5, 2, inputs))
    means = np.outer([0, apart], np.ones(inputs))
    logs = np.log([0.25, 0.75]) - stats.norm.logpdf(means, 0, np.hypot(widths, 1)).sum(1)

    def score(u: Any) -> Any:
        return jnp.logaddexp(*(logs + norm.logpdf(u, means, widths).sum(1)))

    return rare.Model(score, inputs), 0.0


KNOWN: dict[str, Callable[[], Known]] = {
    "hierarchy": hierarchy,
    "local level": local_level,
    "mixture": mixture,
    "clinics": clinics,
    "pumps": pumps,
    "regimes": regimes,
    "horseshoe": horseshoe,
    "regression": regression,
    "spike": partial(two_peaks, 200, 0.02, 0.0),
    "two peaks": partial(two_peaks, 100, 0.2, 0.5),
    "hidden peak": partial(two_peaks, 100, 0.1, 0.5),
    "hierarchy of 1000": partial(hierarchy, 1000),
}


def volatility(steps: int = 300) -> Callable[[], None]:
    """Kim, Shephard and Chib, "Stochastic volatility: likelihood inference and comparison"."""
    random, logs = np.random.default_rng(9), [0.0]
    for shock in random.normal(0, 0.3, steps - 1):
        logs.append(0.95 * logs[-1] + shock)
    returns = np.exp(np.array(logs) / 2) * random.normal(size=steps)

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        memory = 2 * numpyro.sample("memory", dist.Beta(20, 1.5)) - 1
        spread = numpyro.sample("spread", dist.HalfNormal(0.5))

        def step(last: Any, value: Any) -> Any:
            own = memory * last + spread * numpyro.sample("shock", dist.Normal())
            return own, numpyro.sample("y", dist.Normal(0, jnp.exp((mean + own) / 2)), obs=value)

        scan(step, 0.0, returns)

    return model


def items(people: int = 100, questions: int = 15) -> Callable[[], None]:
    """Birnbaum's logistic model of test items, with two parameters for each."""
    random = np.random.default_rng(10)
    logits = random.normal(size=(people, 1)) - random.normal(size=questions)
    right = random.random(logits.shape) < special.expit(
        random.lognormal(0, 0.3, questions) * logits
    )

    def model() -> None:
        spread = numpyro.sample("spread", dist.HalfNormal(2))
        ability = numpyro.sample("ability", dist.Normal().expand([people]).to_event(1))[:, None]
        with numpyro.plate("question", questions):
            hardness = numpyro.sample("hardness", dist.Normal(0, spread))
            slope = numpyro.sample("slope", dist.LogNormal(0, 0.5))
            with numpyro.plate("person", people):
                numpyro.sample(
                    "right", dist.Bernoulli(logits=slope * (ability - hardness)), obs=right
                )

    return model


def cox(side: int = 12) -> Callable[[], None]:
    """Møller, Syversveen and Waagepetersen, "Log Gaussian Cox processes", on a grid."""
    random, places = np.random.default_rng(11), np.indices((side, side)).reshape(2, -1).T
    factor = np.linalg.cholesky(np.exp(-np.linalg.norm(places - places[:, None], axis=2) / 3))
    counts = random.poisson(np.exp(1 + factor @ random.normal(size=side**2)))

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        with numpyro.plate("cell", side**2):
            field = jnp.dot(factor, numpyro.sample("normal", dist.Normal()))
            numpyro.sample("count", dist.Poisson(jnp.exp(mean + spread * field)), obs=counts)

    return model


UNKNOWN = {"stochastic volatility": volatility, "test items": items, "Cox process": cox}
