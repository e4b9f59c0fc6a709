"""Likelihoods with known evidence, and scores with known means."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jax.scipy import stats as densities
from jaxtyping import Array
from scipy import integrate, stats
from scipy.special import i0e

import jaxrare as rare

SPIKE, PLATEAU, INPUTS = 0.01, 0.1, 20


def _cube(inputs: int, half_width: float) -> Any:
    return stats.uniform(np.full(inputs, -half_width), 2 * half_width)


def gaussian(u: Array) -> Array:
    """Independent normal errors of 0.1."""
    return densities.norm.logpdf(u, 0, 0.1).sum()


_COVARIANCE = 0.01 * (0.99 + 0.01 * np.eye(10))
_WHITENER = np.linalg.inv(np.linalg.cholesky(_COVARIANCE))


def _correlated(u: Array) -> Array:
    return densities.norm.logpdf(jnp.matmul(_WHITENER, u)).sum() + np.linalg.slogdet(_WHITENER)[1]


def _shells(x: Array) -> Array:
    centres = np.outer([-3.5, 3.5], np.eye(len(x))[0])
    return special.logsumexp(densities.norm.logpdf(jnp.linalg.norm(x - centres, axis=1), 2, 0.1))


def _shells_evidence(inputs: int) -> float:
    sphere = 2 * math.pi ** (inputs / 2) / math.gamma(inputs / 2)
    radial = integrate.quad(lambda r: r ** (inputs - 1) * stats.norm.pdf(r, 2, 0.1), 1, 3)[0]
    return 2 * sphere * radial / 12**inputs


def _wedding_cake(x: Array) -> Array:
    """Nested cubes, each with 0.7 of the volume of the last, and a constant on each."""
    step = jnp.floor(len(x) * jnp.log(2 * jnp.abs(x).max()) / math.log(0.7))
    return -((0.7 ** (step / len(x)) / 2) ** 2) / (2 * 0.05**2)


def _cake_evidence(inputs: int) -> float:
    volumes = 0.7 ** np.arange(400)
    return np.sum(0.3 * volumes * np.exp(-((volumes ** (1 / inputs) / 2) ** 2) / (2 * 0.05**2)))


def spike_and_plateau(x: Array, spike: float = SPIKE) -> Array:
    """Skilling's likelihood, in logs: a spike that holds 100 times the mass of the broad peak."""
    peaks = [densities.norm.logpdf(x, 0, width).sum() for width in (spike, PLATEAU)]
    return jnp.logaddexp(peaks[0] + math.log(100), peaks[1])


def _two_modes(inputs: int) -> tuple[rare.Model, float]:
    """Two equal masses in a wide box. The narrow one has 0.3 of the other's width."""

    def score(x: Array) -> Array:
        wide, narrow = (densities.norm.logpdf(x, *law).sum() for law in ((-4, 1), (4, 0.3)))
        return jnp.logaddexp(wide, narrow)

    return rare.Model(score, _cube(inputs, 10)), 2 / 20.0**inputs


def _egg_box() -> tuple[rare.Model, float]:
    """Eighteen sharp peaks (Feroz, Hobson and Bridges, "MultiNest")."""
    waves = np.cos((np.arange(4000) + 0.5) / 4000 * 5 * math.pi)
    truth = np.exp((2 + np.outer(waves, waves)) ** 5).mean()
    return rare.Model(
        lambda x: (2 + jnp.cos(x / 2).prod()) ** 5, stats.uniform([0, 0], 10 * math.pi)
    ), truth


def _ridge(x: Array) -> Array:
    """Three bananas side by side. Straightening them keeps volumes, so the mass is one."""
    along, across = x[::2], x[1::2] - x[::2] ** 2 / 2
    return densities.norm.logpdf(along).sum() + densities.norm.logpdf(across, 0, 0.2).sum()


def _sinusoid() -> tuple[rare.Model, float]:
    """A wave of unknown size, frequency and phase, seen at 60 random times through noise."""
    times = np.sort(np.random.default_rng(1).uniform(0, 200, 60))
    seen = 0.9 * np.sin(math.tau * 1.3 * times + 1) + np.random.default_rng(0).normal(0, 0.5, 60)

    def score(x: Array) -> Array:
        return densities.norm.logpdf(
            seen, x[0] * jnp.sin(math.tau * x[1] * times + x[2]), 0.5
        ).sum()

    # Other frequencies hold under 1e-6 of the evidence, so a grid around the peak is enough.
    # It crosses the phase of zero, where the prior cuts the peak in two.
    axes = np.linspace(0.2, 1.6, 41), np.linspace(1.298, 1.302, 81), np.linspace(-1, 2.2, 81)
    size, frequency, phase = (part[..., None] for part in np.meshgrid(*axes, sparse=True))
    misfit = np.square(seen - size * np.sin(math.tau * frequency * times + phase)).sum(-1)
    cell = math.prod(axis[1] - axis[0] for axis in axes) / (3 * 10 * math.tau)
    truth = np.exp(-2 * misfit).sum() * cell / (0.5 * math.sqrt(math.tau)) ** 60
    return rare.Model(score, stats.uniform(0, [3, 10, math.tau])), truth


def _log_gamma(x: Array) -> Array:
    """Four equal modes, with long tails (Beaujean and Caldwell, "Initializing adaptive importance
    sampling with Markov chains")."""
    skewed, plain = (30 * (x[i] - np.array([1 / 3, 2 / 3])) for i in (0, 1))
    rest = 30 * (x[2:] - 2 / 3)
    pairs = special.logsumexp(
        jnp.stack([skewed - jnp.exp(skewed), densities.norm.logpdf(plain)]), 1
    )
    others = jnp.where(np.arange(len(rest)) % 2, densities.norm.logpdf(rest), rest - jnp.exp(rest))
    return pairs.sum() + others.sum() + len(x) * math.log(30) - math.log(4)


def _phases(x: Array) -> Array:
    """Each angle's peak lies on the seam of its prior."""
    return jnp.sum(30 * (jnp.cos(x) - 1))


def _ordered(x: Array) -> Array:
    """A floor keeps the inputs in order."""
    return jnp.where((x[1:] > x[:-1]).all(), densities.norm.logpdf(x, 0.5, 0.05).sum(), -1e30)


# name: model, evidence
POSTERIORS = {
    "Gaussian, 10 inputs": (rare.Model(gaussian, 10), stats.norm.pdf(0, 0, 1.01**0.5) ** 10),
    "correlation 0.99": (
        rare.Model(_correlated, 10),
        stats.multivariate_normal(cov=_COVARIANCE + np.eye(10)).pdf(np.zeros(10)),
    ),
    "shells, 5 inputs": (rare.Model(_shells, _cube(5, 6)), _shells_evidence(5)),
    "wedding cake, 4 inputs": (rare.Model(_wedding_cake, _cube(4, 0.5)), _cake_evidence(4)),
    "zero on two thirds": (
        rare.Model(
            lambda x: jnp.where(x[0] < 1 / 3, gaussian(x - 0.25), -jnp.inf),
            stats.uniform([0, 0], 1),
        ),
        np.prod([np.diff(stats.norm.cdf([0, top], 0.25, 0.1))[0] for top in (1 / 3, 1)]),
    ),
    "spike and plateau": (rare.Model(spike_and_plateau, _cube(INPUTS, 0.5)), 100.9999885),
    "narrow second mode, 5 inputs": _two_modes(5),
    "narrow second mode, 10 inputs": _two_modes(10),
    "sinusoid": _sinusoid(),
    "egg box": _egg_box(),
    "curved ridge, 6 inputs": (rare.Model(_ridge, _cube(6, 16)), 32.0**-6),
    "LogGamma, 6 inputs": (rare.Model(_log_gamma, stats.uniform(np.zeros(6))), 1 - 2.3e-5),
    "5 phases": (rare.Model(_phases, stats.uniform(np.zeros(5), math.tau)), i0e(30) ** 5),
    "6 in order": (rare.Model(_ordered, stats.uniform(np.zeros(6))), 1 / 720),
}

# name: model, mean
MEANS = {
    "lognormal, sigma 3": (rare.Model(lambda u: jnp.exp(3 * u[0]), 1), math.exp(4.5)),
    "Pareto, a = 1.5": (rare.Model(lambda x: x, stats.pareto(1.5)), 3.0),
}
