"""Models from five fields, each with a right value that owes nothing to jaxrare."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.benchmarks import solving
from experiments.calibration import systems
from experiments.calibration.chains import first
from experiments.calibration.regressions import Regression

Ask = Callable[..., rare.Estimate]


@dataclasses.dataclass(frozen=True)
class Failure:
    """The chance that the score of a model is above a threshold."""

    build: Callable[[], rare.Model]
    above: float
    truth: float

    def question(self) -> Ask:
        """It takes a seed and options."""
        return functools.partial(rare.probability, model=self.build(), above=self.above)


@dataclasses.dataclass(frozen=True)
class Posterior:
    """A log-likelihood of standard normals on the last axis, in NumPy or in JAX."""

    log_likelihood: Callable[..., Any]
    inputs: int
    log_evidence: float

    def question(self) -> Ask:
        """It takes a seed and options."""
        model = rare.Model(lambda u: self.log_likelihood(u, jnp), self.inputs)
        return functools.partial(rare.evidence, model=model)


@dataclasses.dataclass(frozen=True)
class Reactions:
    """A jump process, whose right value is SciPy's on a box of states that is known to suffice."""

    case: solving.Case

    @functools.cached_property
    def truth(self) -> float:
        """By a sparse solve."""
        return self.case.by_scipy()[0]

    def question(self) -> Ask:
        """It takes a seed."""
        case, process = self.case, self.case.process()
        options = {"at_least": case.at_least} | ({"horizon": case.horizon} if case.horizon else {})
        return lambda seed: case.question(seed, process, first, **options)


def _normal_grid() -> tuple[np.ndarray, np.ndarray]:
    points = np.linspace(-9, 9, 361)
    return points, 0.05 * stats.norm.pdf(points)


def _truss() -> Failure:
    from experiments.calibration.simulators import SMOOTH, TRUSS_INPUTS, sag

    return Failure(lambda: rare.Model(sag, TRUSS_INPUTS), 0.16, SMOOTH["truss"].truth)


def _column() -> Failure:
    """A short column under a bending moment and an axial force."""
    inputs = {"force": stats.norm(500, 100), "moment": stats.norm(2000, 400)}
    inputs["yield"] = stats.lognorm(0.1, scale=5)

    def usage(x: Any) -> Any:
        section = 250 * x["yield"]
        return 4 * x["moment"] / (25 * section) + (x["force"] / section) ** 2

    points, weights = _normal_grid()
    sections, forces = 1250 * np.exp(0.1 * points)[:, None], 500 + 100 * points
    chances = inputs["moment"].sf((1 - (forces / sections) ** 2) * 25 * sections / 4)
    return Failure(lambda: rare.Model(usage, inputs), 1.0, weights @ chances @ weights)


def _portfolio() -> Failure:
    """Given the market, the sectors' numbers of defaults are independent."""
    points, weights = _normal_grid()
    factors = 0.3 * points[:, None] + 0.6 * points
    chances = stats.norm.cdf((factors - stats.norm.isf(0.01)) / 0.55**0.5)
    sectors = stats.binom.pmf(np.arange(21)[:, None, None], 20, chances) @ weights
    tails = [functools.reduce(np.convolve, [law] * 5)[31:].sum() for law in sectors.T]
    return Failure(systems.portfolio, 30.5, weights @ tails)


def _schools() -> Posterior:
    """Rubin's eight schools, with a lognormal prior for their spread."""
    seen, errors = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])

    def log_likelihood(u: Any, xp: Any) -> Any:
        effects = 5 * u[..., :1] + 5 * xp.exp(u[..., 1:2]) * u[..., 2:]
        return -(((seen - effects) / errors) ** 2).sum(-1) / 2

    grid = np.linspace(-8, 6, 1401)
    covariances = (np.diag(errors**2 + 25 * np.exp(2 * u)) + 25 for u in grid)
    given = np.array([stats.multivariate_normal.pdf(seen, cov=one) for one in covariances])
    mass = np.trapezoid(given * stats.norm.pdf(grid), grid) * np.prod(errors * math.tau**0.5)
    return Posterior(log_likelihood, 10, math.log(mass))


def _regression(family: str, columns: int) -> Posterior:
    data = Regression(family, columns, rows=100)
    return Posterior(data.log_likelihood, data.inputs, data.log_evidence)


def _system(name: str, build: Callable[[], rare.Model], above: float) -> Callable[[], Failure]:
    return lambda: Failure(build, above, systems.SYSTEMS[name][1])


CASES: dict[str, Callable[[], Failure | Posterior | Reactions]] = {
    "short column": _column,
    "truss": _truss,
    "oscillator": _system("oscillator", systems.oscillator, 5.6),
    "network": _system("network", systems.network, 0.5),
    "fault tree": _system("fault tree", systems.fault_tree, 0.5),
    "power grid": _system("power grid", systems.grid, 0.0),
    "100 claims": _system("100 claims", systems.claims, 5e6),
    "credit portfolio": _portfolio,
    "Poisson regression": lambda: _regression("Poisson", 3),
    "logistic regression": lambda: _regression("logistic", 5),
    "eight schools": _schools,
    "isomers": lambda: Reactions(solving.CASES["Isomers: by a time"]),
    "Schlögl": lambda: Reactions(solving.CASES["Schlögl: mean time"]),
    "toggle switch": lambda: Reactions(solving.CASES["Small switch: share"]),
}
