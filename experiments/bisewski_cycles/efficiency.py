"""Tables 1 to 3 of Bisewski, Crommelin and Mandjes, "Rare event simulation for steady-state
probabilities via recurrency cycles", and the coverage of steady_state_probability.

Efficiency is that of plain Monte Carlo over that of splitting, in chain steps times squared
relative error. Idle lanes count, and pilots do not.
"""

import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import click
import jax.numpy as jnp
import numpy as np

import jaxrare as rare
from experiments.calibration import chains
from experiments.reporting import Calibration, Percent, print_table, quick_option

PROBABILITIES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
THETAS = (0.5, 1.0, 1.5, 2.0, 3.0)
UP, QUEUE_LENGTH = 1 / 3, 30


def random_rates(size: int = 10, seed: int = 0) -> np.ndarray:
    """A matrix with real eigenvalues from 1 to 3 and skewed eigenvectors.

    The paper's own matrix is not published.
    """
    generator = np.random.default_rng(seed)
    basis = np.eye(size) + generator.normal(size=(size, size)) / (2 * np.sqrt(size))
    return basis @ np.diag(generator.uniform(1, 3, size)) @ np.linalg.inv(basis)


def _steps(estimate: rare.Estimate) -> int:
    return estimate.evaluations - int(estimate.details["pilot_evaluations"])


def table_row(rates: Any, probability: float, replicas: int, seed: int = 0) -> dict[str, Any]:
    """One design with the paper's recurrency level, averaged over its replicas."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rare.UntrustedWarning)
        estimate = rare.steady_state_probability(
            seed,
            chains.ornstein_uhlenbeck(rates),
            chains.first,
            at_least=chains.threshold(rates, probability),
            learn=False,
            recurrency_level=0.0,
            replicas=replicas,
        )
    cost = _steps(estimate) * estimate.relative_error**2
    return {
        "truth": probability,
        "estimate / truth": estimate.value / probability,
        "error": Percent(estimate.relative_error),
        "error of one replica": Percent(estimate.relative_error * replicas**0.5),
        "error of its time in the set": Percent(estimate.details["time_error"]),
        "efficiency": chains.monte_carlo_cost(rates, probability) / cost,
        "origin shift": estimate.details["origin_shift"],
        "status": estimate.status,
    }


def table(number: int, replicas: int, rows: Sequence[int]) -> Iterator[dict[str, Any]]:
    """Rows of Table 1 (one dimension), 2 (ten) or 3 (two, rotating), each with its own seed."""
    for row in rows:
        seed = 10 * number + row
        if number == 3:
            theta = THETAS[row - 1]
            yield {"theta": theta} | table_row(chains.rotation(theta), 1e-6, replicas, seed)
        else:
            rates = np.eye(1) if number == 1 else random_rates()
            yield table_row(rates, PROBABILITIES[row - 1], replicas, seed)


def coverage_row(case: str, runs: int) -> dict[str, Any]:
    """Independent calls at default settings, pilots and all: on the queue, or on 1-d OU."""
    if case == "queue":
        chain, coordinate, truth = (
            chains.queue(UP),
            jnp.asarray,
            chains.queue_tail(UP, QUEUE_LENGTH),
        )
        level, plain_cost = float(QUEUE_LENGTH), np.nan
    else:
        rates, truth = np.eye(1), float(case)
        chain, coordinate = chains.ornstein_uhlenbeck(rates), chains.first
        level, plain_cost = chains.threshold(rates, truth), chains.monte_carlo_cost(rates, truth)
    ask = functools.partial(
        rare.steady_state_probability, chain=chain, coordinate=coordinate, at_least=level
    )
    study = Calibration.of(ask, truth, runs)
    steps = np.mean([_steps(estimate) for estimate in study.estimates])
    return study.row() | {
        "efficiency": plain_cost / (steps * np.mean((study.ratios - 1) ** 2)),
        "useful lanes": Percent(np.mean([e.details["useful_share"] for e in study.estimates])),
    }


@click.command(help=__doc__)
@click.option("--table", "tables", multiple=True, type=click.IntRange(1, 3))
@click.option("--row", "rows", multiple=True, type=click.IntRange(1, 5), default=range(1, 6))
@click.option("--coverage", multiple=True, type=click.Choice(["1e-3", "1e-5", "1e-7", "queue"]))
@click.option("--runs", default=100, show_default=True, help="Replicas or calls for each row.")
@quick_option
def main(
    tables: Sequence[int], rows: Sequence[int], coverage: Sequence[str], runs: int, quick: bool
) -> None:
    """Print the chosen tables, or Tables 1 to 3."""
    if quick:
        print_table([table_row(np.eye(1), 1e-7, replicas=1)])
        return
    for number in tables or (() if coverage else (1, 2, 3)):
        print_table(table(number, runs, rows))
        click.echo()
    print_table(coverage_row(case, runs) for case in coverage)


if __name__ == "__main__":
    main()
