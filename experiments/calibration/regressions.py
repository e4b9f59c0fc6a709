"""Regressions on simulated data, with evidences that are exact or known far better than 0.01."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxrare as rare
from experiments.reporting import Calibration, print_table


@dataclasses.dataclass(frozen=True)
class Regression:
    """Coefficients with the prior ``N(0, 2^2)`` and, if linear, a lognormal noise.

    Its log-likelihood takes standard normals on the last axis, in NumPy or in JAX.
    """

    family: str
    columns: int
    rows: int = 300

    @property
    def inputs(self) -> int:
        """The number of parameters."""
        return self.columns + (self.family == "linear")

    @functools.cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(self.columns)
        x = random.normal(size=(self.rows, self.columns)) + random.normal(size=(self.rows, 1))
        line = x @ random.normal(size=self.columns) / (2 * self.columns) ** 0.5
        draw = {
            "linear": random.normal,
            "logistic": lambda line: random.binomial(1, special.expit(2 * line)),
            "Poisson": lambda line: random.poisson(np.exp(line)),
        }
        return x, draw[self.family](line).astype(float)

    def log_likelihood(self, u: Any, xp: Any = jnp) -> Any:
        """Up to a constant."""
        x, y = self._data
        line = xp.matmul(2 * u[..., : self.columns], x.T)
        if self.family == "linear":
            return -((y - line) ** 2).sum(-1) * xp.exp(-2 * u[..., -1]) / 2 - self.rows * u[..., -1]
        if self.family == "logistic":
            return (y * line - xp.logaddexp(0, line)).sum(-1)
        return (y * (line - np.log(y + 1)) - xp.exp(line) + y).sum(-1)

    @functools.cached_property
    def log_evidence(self) -> float:
        """By quadrature over the noise; or from a million draws of a Student law on the peak."""
        x, y = self._data
        if self.family == "linear":
            (values, vectors), logs = np.linalg.eigh(4 * x @ x.T), np.linspace(-1, 1, 2001)
            spreads = np.sqrt(values.clip(0) + np.exp(2 * logs)[:, None])
            given = stats.norm.logpdf(y @ vectors, 0, spreads).sum(1) + stats.norm.logpdf(logs)
            return special.logsumexp(given, b=1e-3) + self.rows * math.log(math.tau) / 2

        def log_posterior(u: np.ndarray) -> np.ndarray:
            return self.log_likelihood(u, np) + stats.norm.logpdf(u).sum(-1)

        peak = optimize.minimize(lambda u: -log_posterior(u), np.zeros(self.inputs)).x
        line = 2 * x @ peak
        bends = np.exp(line) if self.family == "Poisson" else stats.logistic.pdf(line)
        shape = np.linalg.inv(4 * x.T * bends @ x + np.eye(self.inputs))
        law = stats.multivariate_t(peak, 1.1 * shape, df=30, seed=0)
        batches = (law.rvs(20_000) for _ in range(50))
        return special.logsumexp([log_posterior(u) - law.logpdf(u) for u in batches], b=1e-6)

    @functools.cached_property
    def model(self) -> rare.Model:
        """Its evidence is one."""
        log_evidence = float(self.log_evidence)
        return rare.Model(lambda u: self.log_likelihood(u) - log_evidence, self.inputs)


REGRESSIONS = {
    f"{family}, {columns}": Regression(family, columns)
    for family, columns in (("linear", 30), ("linear", 60), ("logistic", 25))
}


def rows(names: list[str], runs: int) -> Iterator[dict[str, Any]]:
    """A row of the table for each regression."""
    for name in names:
        model = REGRESSIONS[name].model
        study = Calibration.of(lambda seed, m=model: rare.evidence(seed, m), 1.0, runs)
        yield {"regression": name, **study.row()}


@click.command(help=__doc__)
@click.option("--runs", default=20, show_default=True)
@click.option("--regression", "names", multiple=True, type=click.Choice(list(REGRESSIONS)))
def main(runs: int, names: tuple[str, ...]) -> Any:
    return print_table(rows(list(names or REGRESSIONS), runs))


if __name__ == "__main__":
    main()
