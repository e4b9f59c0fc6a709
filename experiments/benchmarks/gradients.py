"""The warm time of a smooth score's answer with its gradient, over that of the value alone."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxrare as rare
from experiments.reporting import print_table

INPUTS = 20


def _model(parameters: int) -> rare.Model:
    """A plane whose normal mixes all the parameters."""
    mixing = np.random.default_rng(0).uniform(0, 2 / parameters, (INPUTS, parameters))
    return rare.Model(
        lambda u, a: u @ (mixing @ a) / INPUTS**0.5, INPUTS, params=np.ones(parameters)
    )


def _lognormal(parameters: int) -> rare.Model:
    return rare.Model(lambda u, a: jnp.exp(a.mean() * u.mean()), INPUTS, params=np.ones(parameters))


def _likelihood(parameters: int) -> rare.Model:
    return rare.Model(
        lambda u, a: -8 * jnp.sum((u - a) ** 2), parameters, params=np.ones(parameters)
    )


_PROBABILITY = functools.partial(rare.probability, above=6.0)
CASES = (
    ("probability", _PROBABILITY, _model, 1),
    ("probability", _PROBABILITY, _model, 1000),
    ("the same to 0.05%", functools.partial(_PROBABILITY, relative_error=5e-4), _model, 1),
    ("quantile", functools.partial(rare.quantile, tail=1e-9), _model, 1),
    ("shortfall", functools.partial(rare.mean, tail=1e-6), _model, 1),
    ("mean", rare.mean, _lognormal, 1),
    ("evidence", rare.evidence, _likelihood, 5),
)


def _log_value(ask: Any, model: rare.Model, data: Any, seed: int) -> Any:
    return ask(seed, model.with_params(data)).log_value


def rows(runs: int) -> Iterator[dict[str, Any]]:
    """The two calls take turns, so that both meet the same load."""
    for name, ask, make, parameters in CASES:
        model = make(parameters)
        value = functools.partial(_log_value, ask, model)
        seconds = np.zeros((runs + 1, 2))
        for seed, column in np.ndindex(seconds.shape):
            began = time.perf_counter()
            jax.block_until_ready((value, jax.value_and_grad(value))[column](model.params, seed))
            seconds[seed, column] = time.perf_counter() - began
        alone, both = np.median(seconds[1:], axis=0)
        yield {
            "question": name,
            "parameters": parameters,
            "value, s": alone,
            "with gradient, s": both,
            "ratio": both / alone,
        }


@click.command(help=__doc__)
@click.option("--runs", default=15, show_default=True)
def main(runs: int) -> None:
    print_table(rows(runs))


if __name__ == "__main__":
    main()
