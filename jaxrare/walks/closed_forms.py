"""Closed-form laws and variances of the estimators, for exact draws.

``p`` is the probability of the event. ``deltas`` holds ``P[X > d] / P[X >= d]`` for each atom ``d``
on the way to it. ``rule`` is ``"strict"``, ``"non_strict"`` or ``"pure_poisson"``.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

__all__ = [
    "count_law",
    "exponential_mean_variance",
    "pareto_mean_variance",
    "relative_variance",
    "truncated_walks",
    "uniform_mean_variance",
]


def count_law(
    rule: str, p: float, deltas: Sequence[float], most: int, walks: int = 1
) -> np.ndarray:
    """The probabilities that ``walks`` walks have 0, 1, ..., ``most`` events in all.

    A walk has Poisson(``-log p + sum log Delta``) events between atoms. On an atom it adds
    Bernoulli(``1 - Delta``) if strict and Geometric(``Delta``) if not. With record marks the total
    is Poisson(``-log p``) (Walter, Props. 2.6 and 2.7, Thm. 2.13).

    >>> count_law("strict", p=0.25, deltas=[0.25], most=2).round(2).tolist()
    [0.25, 0.75, 0.0]
    """
    depth, atoms = _split(rule, p, deltas)
    counts = np.arange(most + 1)
    law = stats.poisson.pmf(counts, walks * depth)
    for delta in atoms:
        extra = stats.binom(walks, 1 - delta) if rule == "strict" else stats.nbinom(walks, delta)
        law = np.convolve(law, extra.pmf(counts))[: most + 1]
    return law.clip(min=0)


def relative_variance(rule: str, p: float, deltas: Sequence[float], walks: int) -> float:
    """The variance of the estimator over ``p ** 2``.

    Between atoms the second moment is ``p ** (-1 / N)`` times the squared mean. An atom multiplies
    that by ``1 + (1 - Delta) / (N Delta)`` if strict (Prop. 2.12). If not, it multiplies it by
    ``Delta ** (N - 2) 2F1(N - 1, N - 1; N; 1 - Delta)``, which the paper only bounds.

    >>> round(relative_variance("pure_poisson", p=1e-9, deltas=[], walks=1000), 4)
    0.0209
    """
    depth, atoms = _split(rule, p, deltas)
    if rule == "strict":
        factors = 1 + (1 - atoms) / (walks * atoms)
    else:
        factors = np.array([_non_strict_factor(delta, walks) for delta in atoms])
    return float(np.expm1(depth / walks + np.log(factors).sum()))


def truncated_walks(walks: Any, rate: Any) -> Any:
    """The number of walks whose ideal mean has the variance of a geometrically truncated one.

    It is ``N / (1 + (exp(rate) - 1) (N - 1) ** 2)`` (Walter, "Point process-based Monte Carlo
    estimation"). Pass it as ``walks`` to the variances below.
    """
    expm1 = jnp.expm1 if isinstance(rate, jax.Array) else np.expm1
    return walks / (1 + expm1(rate) * (walks - 1) ** 2)


def exponential_mean_variance(walks: Any) -> Any:
    """The variance of the ideal estimator of the mean of Exp(1)."""
    return 1 / (2 * walks - 1)


def uniform_mean_variance(walks: Any) -> Any:
    """The variance of the ideal estimator of the mean of U(0, 1)."""
    return 1 / (4 * (4 * walks - 1))


def pareto_mean_variance(walks: Any, shape: float) -> Any:
    """The same for ``P[X > x] = x ** -shape``; infinite unless ``2 walks`` exceeds the mean."""
    mean = shape / (shape - 1) if shape > 1 else np.inf
    return mean * (mean - 1) ** 2 / (2 * walks - mean) if 2 * walks > mean else np.inf


def _non_strict_factor(delta: float, walks: int) -> float:
    # Euler's integral for the hypergeometric function, which stays stable for many walks.
    def integrand(t: float) -> float:
        return 1 / (delta + (1 - delta) * t ** (1 / (walks - 1)))

    return integrate.quad(integrand, 0, 1, epsabs=0, epsrel=1e-10, limit=200)[0]


def _split(rule: str, p: float, deltas: Sequence[float]) -> tuple[float, np.ndarray]:
    """The depth that the Poisson part covers, and the atoms that the rule treats apart."""
    if rule not in ("strict", "non_strict", "pure_poisson"):
        raise ValueError(f"rule must be 'strict', 'non_strict' or 'pure_poisson'; got {rule!r}.")
    atoms = np.asarray(deltas, float)
    if not (0 < p <= 1 and ((atoms > 0) & (atoms <= 1)).all()):
        raise ValueError(f"p and every delta must lie in (0, 1]; got p={p!r}, deltas={deltas!r}.")
    if np.log(p) > np.log(atoms).sum() + 1e-4:
        raise ValueError(f"p={p!r} cannot exceed the product of the deltas, {atoms.prod():.4g}.")
    atoms = atoms[:0] if rule == "pure_poisson" else atoms
    return max(np.log(atoms).sum() - np.log(p), 0.0), atoms
