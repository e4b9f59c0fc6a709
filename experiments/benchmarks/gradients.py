"""The warm time of a log probability with its gradient, over that of the value alone."""

import time
from collections.abc import Iterator
from typing import Any

import click
import jax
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


def rows(runs: int) -> Iterator[dict[str, Any]]:
    """The two calls take turns, so that both meet the same load."""
    for parameters in (1, 1000):
        model = _model(parameters)

        def value(data: Any, seed: int, model: rare.Model = model) -> Any:
            return rare.probability(seed, model.with_params(data), above=6.0).log_value

        seconds = np.zeros((runs + 1, 2))
        for seed, column in np.ndindex(seconds.shape):
            began = time.perf_counter()
            jax.block_until_ready((value, jax.value_and_grad(value))[column](model.params, seed))
            seconds[seed, column] = time.perf_counter() - began
        alone, both = np.median(seconds[1:], axis=0)
        yield {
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
