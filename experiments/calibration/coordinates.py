"""When a long run warns of its coordinate: linear chains in the plane, split on their first part.

Each step shrinks the state and turns it. With no turn the first part is an ideal coordinate. Under
a strong shrinking the steps are coarse, so that paths overshoot the levels.
"""

import functools
import itertools
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.calibration.chains import first
from experiments.reporting import Calibration, Percent, print_table, quick_option

DEVIATIONS = 5.0


def _start(key: jax.Array, matrix: Any) -> jax.Array:
    return jnp.zeros(2)


def _step(key: jax.Array, state: jax.Array, matrix: Any) -> jax.Array:
    return (matrix * state).sum(1) + jax.random.normal(key, (2,))


def row(shrinking: float, turn: float, runs: int) -> dict[str, Any]:
    """The turn is in radians for each relaxation time."""
    angle = -turn * np.log(shrinking)
    matrix = shrinking * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    chain, level = rare.Chain(_start, _step, matrix), DEVIATIONS / np.sqrt(1 - shrinking**2)
    ask = functools.partial(
        rare.steady_state_probability, chain=chain, coordinate=first, at_least=level, learn=False
    )
    study = Calibration.of(ask, truth := stats.norm.sf(DEVIATIONS), runs)
    intervals = [estimate.interval() for estimate in study.estimates if estimate.ok]
    return {
        "shrinking": shrinking,
        "turn": turn,
        "real error": Percent(np.sqrt(np.mean((study.ratios - 1) ** 2))),
        "ok": len(intervals),
        "ok and missed": sum(not low <= truth <= high for low, high in intervals),
    }


@click.command(help=__doc__)
@click.option("--runs", default=20, show_default=True)
@quick_option
def main(runs: int, quick: bool) -> None:
    """Print a row for each shrinking and turn."""
    cases = itertools.product((0.8, 0.9, 0.97), (0.0, 1.0, 3.0))
    print_table([row(0.8, 0.0, 3)] if quick else (row(*case, runs) for case in cases))


if __name__ == "__main__":
    main()
