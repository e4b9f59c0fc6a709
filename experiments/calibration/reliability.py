"""Calibration at default settings on public structural-reliability problems.

The problems are those of the TNO black-box reliability challenge, as collected in OpenTURNS'
otbenchmark. Failure is a negative score.
"""

import math
from collections.abc import Iterator
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

import jaxrare as rare
from experiments.calibration.events import four_branch
from experiments.reporting import Calibration, print_table, quick_option

ROOT2 = math.sqrt(2)


def lognormal(mean: Any, deviation: Any) -> Any:
    """The lognormal law whose variable has this mean and standard deviation."""
    spread = 1 + (np.asarray(deviation) / mean) ** 2
    return stats.lognorm(np.sqrt(np.log(spread)), scale=mean / np.sqrt(spread))


def _rp38(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    top = x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)
    return 155900 - x1 * x2**3 / (2 * x3**3) * top / (x4 * x5 * (x4 + x6 + 2 * x6 * x7))


def _rp55(x: Array) -> Array:
    gap = abs(x[0] - x[1])
    return jnp.minimum(0.2 + 0.6 * gap**4 - gap / ROOT2, 5 / ROOT2 - 2.2 - gap)


def _rp57(x: Array) -> Array:
    both = jnp.maximum(3 - x[0] ** 2 + x[1] ** 3, 2 - x[0] - 8 * x[1])
    return jnp.minimum(both, jnp.sum((x + 3) ** 2) - 4)


def _rp60(x: Array) -> Array:
    parallel = jnp.array([x[1:4].min() - x[4] / 2, x[3] - x[4], x[1:3].min() - x[4]])
    return jnp.minimum(x[0] - x[4], parallel.max())


def _rp110(x: Array) -> Array:
    first = jnp.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0])
    return jnp.minimum(first, jnp.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]))


_RP38_MEANS = np.array([350, 50.8, 3.81, 173, 9.38, 33.1, 0.036])

# name: score, inputs, probability
PROBLEMS: dict[str, tuple[Any, Any, float]] = {
    "RP8": (
        lambda x: jnp.sum(x * np.array([1, 2, 2, 1, -5, -5])),
        lognormal([120, 120, 120, 120, 50, 40], [12, 12, 12, 12, 10, 8]),
        7.89794e-04,
    ),
    "RP22": (lambda x: 2.5 - x.sum() / ROOT2 + 0.1 * (x[0] - x[1]) ** 2, 2, 4.20731e-03),
    "RP24": (
        lambda x: 2.5 - 0.2357 * (x[0] - x[1]) + 0.00463 * (x.sum() - 20) ** 4,
        stats.norm([10, 10], 3),
        2.85995e-03,
    ),
    "RP25": (
        lambda x: jnp.maximum(x[0] ** 2 - 8 * x[1] + 16, 32 - 16 * x[0] + x[1]),
        2,
        4.14857e-05,
    ),
    "RP31": (lambda x: 2 - x[1] + 256 * x[0] ** 4, 2, 3.22668e-03),
    "RP33": (lambda x: jnp.minimum(3 * math.sqrt(3) - x.sum(), 3 - x[2]), 3, 2.57560e-03),
    "RP35": (
        lambda x: jnp.minimum(
            2 - x[1] + jnp.exp(-0.1 * x[0] ** 2) + (0.2 * x[0]) ** 4, 4.5 - x.prod()
        ),
        2,
        3.47895e-03,
    ),
    "RP38": (_rp38, stats.norm(_RP38_MEANS, 0.1 * _RP38_MEANS), 8.05051e-03),
    "RP53": (
        lambda x: jnp.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
        stats.norm([1.5, 2.5], 1),
        3.13205e-02,
    ),
    "RP55": (_rp55, stats.uniform([-1, -1], 2), 5.60014e-01),
    "RP57": (_rp57, 2, 2.82375e-02),
    "RP60": (
        _rp60,
        lognormal([2200, 2100, 2300, 2000, 1200], [220, 210, 230, 200, 480]),
        4.48397e-02,
    ),
    "RP75": (lambda x: 3 - x.prod(), 2, 9.81930e-03),
    "RP89": (lambda x: jnp.minimum(8 - x[0] ** 2 - x[1], 6 - x[0] / 5 - x[1]), 2, 5.47128e-03),
    "RP107": (lambda x: 5 * math.sqrt(10) - x.sum(), 10, 2.86652e-07),
    "RP110": (_rp110, 2, 3.19579e-05),
    "Four-branch": (four_branch, 2, 2.22280e-03),
    "R-S": (lambda x: x["r"] - x["s"], {"r": stats.norm(4, 1), "s": stats.norm(2, 1)}, 7.86496e-02),
    "Axial beam": (
        lambda x: x["strength"] - x["load"] / (100 * math.pi),
        {"strength": lognormal(300, 30), "load": stats.norm(75000, 5000)},
        2.91982e-02,
    ),
}


def rows(names: list[str], runs: int) -> Iterator[dict[str, Any]]:
    """A row of the table for each problem."""
    for name in names:
        score, inputs, truth = PROBLEMS[name]
        model = rare.Model(score, inputs)
        study = Calibration.of(
            lambda seed, m=model: rare.probability(seed, m, below=0), truth, runs
        )
        yield {"problem": name, **study.row(), "ok and missed": study.cost()["ok and missed"]}


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True)
@click.option("--problem", "names", multiple=True, type=click.Choice(list(PROBLEMS)))
@quick_option
def main(runs: int, names: tuple[str, ...], quick: bool) -> Any:
    return print_table(rows(["RP25"], 20) if quick else rows(list(names or PROBLEMS), runs))


if __name__ == "__main__":
    main()
