"""The error and bias of ``jax.grad`` at default settings, against closed forms."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxrare as rare
from experiments.reporting import Percent, print_table, quick_option


@dataclasses.dataclass(frozen=True)
class Case:
    """A model, the number that is asked of it, and that number as a JAX function of the data."""

    model: rare.Model
    ask: Callable[..., Any]
    exact: Callable[[Any], Any]

    def gradient(self, key: Any, **options: Any) -> np.ndarray:
        """One run's gradient at the model's own data."""
        answer = jax.grad(lambda data: self.ask(key, self.model.with_params(data), **options))
        return np.asarray(answer(self.model.params), float)

    @property
    def truth(self) -> np.ndarray:
        """The gradient of the closed form."""
        return np.asarray(jax.grad(self.exact)(self.model.params), float)


def _log_tail(threshold: float) -> Callable[..., Any]:
    return lambda key, model, **more: (
        rare.probability(key, model, above=threshold, **more).log_value
    )


def _curved(data: Any) -> Any:
    across = jnp.linspace(-8, 8, 1601)
    logs = norm.logpdf(across) + norm.logsf(5 - data[0] + data[1] * across**2)
    return jax.nn.logsumexp(logs)


_WEIGHTS = np.linspace(0.5, 1.5, 100) / np.linalg.norm(np.linspace(0.5, 1.5, 100))
_SIGMAS = np.array([0.3, 0.4])
CASES = {
    "plane, 100 parameters": Case(
        rare.Model(lambda u, a: u @ a, 100, params=_WEIGHTS),
        _log_tail(5),
        lambda a: norm.logsf(5 / jnp.linalg.norm(a)),
    ),
    "two modes": Case(
        rare.Model(lambda u, a: jnp.max(u[:2] + a), 10, params=np.array([0.0, 0.1])),
        _log_tail(5),
        lambda a: jax.nn.logsumexp(norm.logsf(5 - a)),
    ),
    "curved boundary": Case(
        rare.Model(lambda u, a: u[0] + a[0] - a[1] * u[1] ** 2, 10, params=np.array([0.0, 0.3])),
        _log_tail(5),
        _curved,
    ),
    "lognormal inputs": Case(
        rare.Model(lambda x, a: jnp.prod(x**a), stats.lognorm(_SIGMAS), params=np.ones(2)),
        _log_tail(12),
        lambda a: norm.logsf(np.log(12) / jnp.linalg.norm(a * _SIGMAS)),
    ),
    "quantile": Case(
        rare.Model(lambda u, a: u @ a, 10, params=np.linspace(0.5, 1.5, 10)),
        lambda key, model, **more: rare.quantile(key, model, tail=1e-8, **more).value,
        lambda a: stats.norm.isf(1e-8) * jnp.linalg.norm(a),
    ),
    "mean": Case(
        rare.Model(
            lambda u, a: jnp.exp(a[0] * u[0]) - a[1] * u[1] ** 2, 2, params=np.array([2.0, 1])
        ),
        lambda key, model, **more: rare.mean(key, model, **more).value,
        lambda a: jnp.exp(a[0] ** 2 / 2) - a[1],
    ),
    "evidence": Case(
        rare.Model(lambda u, a: norm.logpdf(a[0], u, a[1]).sum(), 5, params=np.array([2.0, 0.5])),
        lambda key, model, **more: rare.evidence(key, model, **more).log_value,
        lambda a: 5 * norm.logpdf(a[0], 0, jnp.hypot(1, a[1])),
    ),
}


def rows(names: list[str], runs: int, method: str | None) -> Iterator[dict[str, Any]]:
    """Errors as shares of the true gradient's norm. The bias has its own noise taken out."""
    for name in names:
        case, options = CASES[name], {} if name == "mean" else {"method": method}
        found = np.array([case.gradient(seed, **options) for seed in range(runs)])
        errors = (found - case.truth) / np.linalg.norm(case.truth)
        bias = np.sum(errors.mean(0) ** 2 - errors.var(0, ddof=1) / runs)
        yield {
            "case": name,
            "error": Percent(np.sqrt((errors**2).sum(1).mean())),
            "bias": Percent(max(bias, 0) ** 0.5),
        }


@click.command(help=__doc__)
@click.option("--runs", default=40, show_default=True)
@click.option("--case", "names", multiple=True, type=click.Choice(list(CASES)))
@click.option("--method", type=click.Choice(["splitting", "importance"]))
@quick_option
def main(runs: int, names: tuple[str, ...], method: str | None, quick: bool) -> Any:
    return print_table(
        rows(["mean"], 4, None) if quick else rows(list(names or CASES), runs, method)
    )


if __name__ == "__main__":
    main()
