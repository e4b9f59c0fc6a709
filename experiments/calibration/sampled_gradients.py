"""The error of ``jax.grad`` for sampled processes at default settings, against exact answers."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.reporting import Percent, print_table


@dataclasses.dataclass(frozen=True)
class Case:
    """A process, the question about it, and the log of the answer as a function of its params."""

    process: Any
    ask: Callable[[int, Any], rare.Estimate]
    exact: Callable[..., float]

    def ratios(self, seed: int) -> np.ndarray:
        """One run's gradient over the truth."""
        at = self.process.params
        moves = np.diag(1e-5 * at)
        truth = [(self.exact(*at + h) - self.exact(*at - h)) / (2 * h.sum()) for h in moves]

        def log_answer(params: Any) -> Any:
            return self.ask(seed, dataclasses.replace(self.process, params=params)).log_value

        return np.asarray(jax.grad(log_answer)(at)) / truth


def _log_tail(pull: float, scale: float, steps: int, level: float) -> float:
    """Of the Euler scheme with a step of 0.02, from zero."""
    variance = 0.02 * scale**2 * np.sum((1 - 0.02 * pull) ** (2 * np.arange(steps)))
    return stats.norm.logsf(level / np.sqrt(variance))


def _log_wait(arrivals: float, services: float, full: int = 15) -> float:
    """The climb from ``n`` to ``n + 1`` takes the sum of a geometric series."""
    terms = (services / arrivals) ** np.arange(full)
    return np.log(np.cumsum(terms).sum() / arrivals)


_DIFFUSION = rare.SDE(0.0, lambda x, p: -p[0] * x, lambda x, p: p[1], np.array([1.0, 2**0.5]))
_QUEUE = rare.JumpProcess(
    1,
    lambda n, p: jnp.array([p[0], p[1] * (n > 0)]),
    lambda n, event, p: n + 1 - 2 * event,
    np.array([0.5, 1.0]),
)
CASES = {
    "the tail of a diffusion": Case(
        _DIFFUSION,
        lambda key, sde: rare.path_expectation(key, sde.chain(0.02, 5), lambda x: x > 5, steps=20),
        lambda pull, scale: _log_tail(pull, scale, 100, 5),
    ),
    "its share of time": Case(
        _DIFFUSION,
        lambda key, sde: rare.steady_state_probability(key, sde.chain(0.02, 5), _same, at_least=4),
        lambda pull, scale: _log_tail(pull, scale, 5000, 4),
    ),
    "a queue's overflow": Case(
        _QUEUE,
        lambda key, queue: rare.hitting_probability(
            key, queue, _same, at_least=25, before=0, learn=False
        ),
        lambda up, down: np.log((down / up - 1) / ((down / up) ** 25 - 1)),
    ),
    "its mean time to fill": Case(
        dataclasses.replace(_QUEUE, start=0),
        lambda key, queue: rare.mean_hitting_time(key, queue, _same, at_least=15, learn=False),
        _log_wait,
    ),
}


def _same(state: Any) -> Any:
    return state


def rows(names: list[str], runs: int) -> Iterator[dict[str, Any]]:
    """The error is the root mean square over the runs and the two params."""
    for name in names:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ratios = np.array([CASES[name].ratios(seed) for seed in range(runs)])
        yield {
            "case": name,
            "mean / truth": ratios.mean(),
            "error": Percent(np.sqrt(np.mean((ratios - 1) ** 2))),
            "warnings": len(caught),
        }


@click.command(help=__doc__)
@click.option("--runs", default=10, show_default=True)
@click.option("--case", "names", multiple=True, type=click.Choice(list(CASES)))
def main(runs: int, names: tuple[str, ...]) -> Any:
    return print_table(rows(list(names or CASES), runs))


if __name__ == "__main__":
    main()
