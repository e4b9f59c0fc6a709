"""One problem with a known answer for each kind of question, at default sizes."""

import dataclasses
import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrare as rare
from experiments.calibration import chains, committors, one_way, processes

_STRENGTH, _LOAD, _AREA = stats.lognorm(0.1, scale=300), stats.gumbel_r(500, 80), 8.0
# A derivative has no error of its own. This is about its spread on a CPU.
_GRADIENT_ERROR = 0.02
# What an exact solution is held to.
_SOLVED_ERROR = 1e-5


@dataclasses.dataclass(frozen=True)
class Reading:
    """One answer. ``distance`` is from the truth, in errors, and ``error`` is relative."""

    status: str
    distance: float
    error: float
    calls: int

    @classmethod
    def of(cls, estimate: rare.Estimate, truth: float, doubt: float = 0.0) -> "Reading":
        """``doubt`` is the truth's own relative error."""
        error = float(estimate.relative_error)
        distance = (estimate.value / truth - 1) / np.hypot(error, doubt)
        return cls(estimate.status.name.lower(), float(distance), error, int(estimate.evaluations))


# It takes a seed, and any controls.
Case = Callable[..., Reading]


def _known(ask: Callable[..., rare.Estimate], truth: float, doubt: float = 0.0) -> Case:
    return lambda seed, **controls: Reading.of(ask(seed, **controls), truth, doubt)


def _margin(x: Any, area: Any) -> Any:
    return area * x["strength"] - x["load"]


def _rod(score: Any = _margin) -> rare.Model:
    return rare.Model(score, {"strength": _STRENGTH, "load": _LOAD}, params=_AREA)


def _rod_fails(area: float = _AREA) -> float:
    normals, weights = np.polynomial.hermite_e.hermegauss(200)
    return weights @ _LOAD.sf(area * 300 * np.exp(0.1 * normals)) / weights.sum()


def _plane() -> rare.Model:
    return rare.Model(lambda u: u.sum() / 20**0.5, inputs=20)


def rod() -> Case:
    """The README's example."""
    return _known(partial(rare.probability, model=_rod(), below=0.0), _rod_fails())


def plane() -> Case:
    """A half-space in 20 inputs."""
    return _known(partial(rare.probability, model=_plane(), above=6.0), stats.norm.sf(6))


def splitting() -> Case:
    """The same by walks alone."""
    return partial(plane(), method="splitting")


def quantile() -> Case:
    """The level of that half-space."""
    return _known(partial(rare.quantile, model=_plane(), tail=1e-9), stats.norm.isf(1e-9))


def ties() -> Case:
    """A score of whole numbers."""
    model = rare.Model(lambda u: jnp.floor(u.sum() / 20**0.5), inputs=20)
    return _known(partial(rare.probability, model=model, at_least=5.0), stats.norm.sf(5))


def products() -> Case:
    """Three layers, whose sum is a normal. At a card's default precision its tail would move."""
    random = np.random.default_rng(0)
    layers = [random.normal(size=(rows, 128)) / rows**0.5 for rows in (20, 128, 128)]
    layers = [layer.astype(np.float32) for layer in layers]
    spread = np.linalg.norm(np.linalg.multi_dot([w.astype(float) for w in layers]).sum(1))
    model = rare.Model(lambda u, w: (u @ w[0] @ w[1] @ w[2]).sum() / spread, 20, params=layers)
    return _known(partial(rare.probability, model=model, above=6.0), stats.norm.sf(6))


def diffusion() -> Case:
    """That of Walter, "Rare event simulation and splitting for discontinuous random variables"."""
    from experiments.walter_ties.diffusion import PROBABILITY, model

    ask = partial(rare.probability, model=model, at_least=1.0)
    return _known(ask, PROBABILITY, 0.00005 / PROBABILITY)


def count() -> Case:
    """No two neighbours on a path are both true, which gives a Fibonacci number."""
    path = rare.Formula.from_clauses([[-k, -(k + 1)] for k in range(1, 100)])
    return _known(partial(rare.count, formula=path), ((1 + 5**0.5) / 2) ** 102 / 5**0.5)


def mean() -> Case:
    """A Pareto law with no variance."""
    return _known(partial(rare.mean, model=rare.Model(lambda x: x, stats.pareto(1.5))), 3.0)


def evidence() -> Case:
    """A narrow normal likelihood in 10 inputs."""
    peak = rare.Model(lambda u: jax.scipy.stats.norm.logpdf(u, 0, 0.1).sum(), inputs=10)
    return _known(partial(rare.evidence, model=peak), (2 * math.pi * 1.01) ** -5)


def hierarchy() -> Case:
    """The evidence of 200 groups with random effects, whose two spreads are unknown."""
    rows, spread = one_way.group_data(200), stats.halfnorm(scale=2)
    offsets = stats.norm(np.zeros(200))
    inputs = {"mean": stats.norm(0, 5), "between": spread, "within": spread, "offsets": offsets}

    def log_likelihood(x: Any) -> Any:
        effects = x["mean"] + x["between"] * x["offsets"]
        return jax.scipy.stats.norm.logpdf(rows, effects, x["within"]).sum() - truth

    truth = float(special.logsumexp(one_way.group_masses(rows)[2]))
    return _known(partial(rare.evidence, model=rare.Model(log_likelihood, inputs)), 1.0)


def particles() -> Case:
    """A Gaussian walk that ends far out, under a potential that a pilot learns."""
    walk = rare.Chain(lambda key: 0.0, lambda key, x: x + jax.random.normal(key))
    ask = partial(rare.path_expectation, chain=walk, observable=lambda x: x > 15, steps=10)
    return _known(ask, stats.norm.sf(15 / 10**0.5))


def queues() -> Case:
    """Two queues in tandem as a ``Chain``, whose committor a pilot learns."""
    return _known(*committors.CASES["queues-chain"]())


def steady_state() -> Case:
    """The tail of an autoregression, whose stationary law is the standard normal."""
    chain = rare.Chain(lambda key: 0.0, lambda key, x: 0.96 * x + 0.28 * jax.random.normal(key))
    ask = partial(rare.steady_state_probability, chain=chain, coordinate=jnp.asarray, at_least=5.0)
    return _known(ask, stats.norm.sf(5))


def reactions() -> Case:
    """Molecules that are made and decay, sampled jump by jump."""
    asked = {"chain": processes.MOLECULES.process, "coordinate": chains.first, "at_least": 35}
    ask = partial(rare.steady_state_probability, learn=False, **asked)
    return _known(ask, stats.poisson.sf(34, 10))


def solved() -> Case:
    """The same, solved on the host."""
    return _known(*committors.CASES["molecules"](), _SOLVED_ERROR)


def tilted() -> Case:
    """The lifetime of a repairable system that is too large to solve."""
    return _known(*committors.CASES["fifteen-kinds"]())


def gradient() -> Case:
    """The slope of the rod's log probability in its area."""
    model, truth = _rod(), math.log(_rod_fails(_AREA + 1e-4) / _rod_fails(_AREA - 1e-4)) / 2e-4

    def ask(seed: int, **controls: Any) -> Reading:
        def log_risk(area: Any) -> tuple[Any, Any]:
            estimate = rare.probability(seed, model.with_params(area), below=0.0, **controls)
            return estimate.log_value, (estimate.status, estimate.evaluations)

        slope, (status, calls) = jax.grad(log_risk, has_aux=True)(_AREA)
        distance = float(slope / truth - 1) / _GRADIENT_ERROR
        return Reading(rare.Status(int(status)).name.lower(), distance, _GRADIENT_ERROR, int(calls))

    return ask


def tune() -> Case:
    """A truncation tuned on a pilot, and the randomised mean under it."""
    model = rare.Model(lambda x: x, stats.pareto(3.0))

    def ask(seed: int, **controls: Any) -> rare.Estimate:
        pilot_key, key = jax.random.split(jax.random.key(seed))
        return rare.mean(key, model, truncation=rare.tune(pilot_key, model), **controls)

    return _known(ask, 1.5)


def outside() -> Case:
    """The rod in NumPy."""
    model = _rod(rare.external(_margin, batched=True))
    return _known(partial(rare.probability, model=model, below=0.0), _rod_fails())


def resumed() -> Case:
    """The half-space, stopped after its first chunk and taken up from the checkpoint."""
    whole = plane()

    def ask(seed: int, **controls: Any) -> Reading:
        with tempfile.TemporaryDirectory() as folder:
            controls["checkpoint"] = Path(folder, "run.npz")
            if (status := whole(seed, max_seconds=1e-6, **controls).status) != "time_limit":
                raise RuntimeError(f"The first start was not stopped, but ended as {status}.")
            return whole(seed, **controls)

    return ask


# Those that compile for longest stand together, since a wave of cases waits for its slowest.
CASES: dict[str, Callable[[], Case]] = {
    make.__name__: make
    for make in (
        *(rod, plane, quantile, ties, products, mean, evidence, hierarchy, gradient, tune),
        *(outside, resumed, splitting, diffusion, count, particles, queues, steady_state),
        *(reactions, tilted, solved),
    )
}
