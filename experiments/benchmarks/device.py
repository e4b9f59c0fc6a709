"""Time the main questions on whatever device JAX finds. It needs no peer and no file."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.calibration import committors
from experiments.reporting import Percent, cell, print_table, quick_option

# A name, the question as a function of the seed, and the exact answer.
Case = tuple[str, Callable[..., rare.Estimate], float]


def cases() -> Iterator[Case]:
    """Problems with exact answers, at the default sizes, which grow on an accelerator."""
    line = rare.Model(lambda u: u.sum() / 20**0.5, inputs=20)
    tail = partial(rare.probability, model=line, above=6.0)
    yield "probability by splitting", partial(tail, method="splitting"), stats.norm.sf(6)
    yield "probability, 20 inputs", tail, stats.norm.sf(6)
    level = partial(rare.quantile, model=line, tail=1e-9)
    yield "quantile, 20 inputs", level, stats.norm.isf(1e-9)
    pareto = rare.Model(lambda x: x, stats.pareto(1.5))
    yield "mean, Pareto(1.5)", partial(rare.mean, model=pareto), 3.0
    peak = rare.Model(lambda u: jax.scipy.stats.norm.logpdf(u, 0, 0.1).sum(), inputs=10)
    evidence = partial(rare.evidence, model=peak)
    yield "evidence, 10 inputs", evidence, (2 * math.pi * 1.01) ** -5
    # No two neighbours on a path are both true, which gives a Fibonacci number.
    path = rare.Formula.from_clauses([[-k, -(k + 1)] for k in range(1, 100)])
    fibonacci = ((1 + 5**0.5) / 2) ** 102 / 5**0.5
    yield "count, 100 variables", partial(rare.count, formula=path), fibonacci
    walk = partial(
        rare.path_expectation,
        chain=rare.Chain(lambda key: 0.0, lambda key, x: x + jax.random.normal(key)),
        observable=lambda x: x > 15,
        steps=10,
        log_potential=lambda k, previous, current: 1.4 * (current - previous),
    )
    yield "path expectation, 10 steps", walk, stats.norm.sf(15 / 10**0.5)
    for name in ("queues-chain", "queues-process", "repair-time", "molecules"):
        yield name.replace("-", ", "), *committors.CASES[name]()


def measure(case: Case, runs: int, devices: int | None) -> dict[str, Any]:
    """The first call, which compiles, and then ``runs`` more."""
    name, ask, truth = case
    estimates, seconds = [], []
    for seed in range(runs + 1):
        began = time.perf_counter()
        estimates.append(ask(seed, devices=devices))
        seconds.append(time.perf_counter() - began)
    warm = np.median(seconds[1:])
    figures = {
        "first call, s": seconds[0],
        "warm, s": warm,
        "million evaluations / s": np.mean([e.evaluations for e in estimates]) / warm / 1e6,
        "reported error": Percent(np.mean([e.relative_error for e in estimates])),
        "mean / truth": np.mean([e.value for e in estimates]) / truth,
    }
    return {"question": name} | {label: float(f"{x:.3g}") for label, x in figures.items()}


@click.command()
@click.option("--devices", type=int, help="Share the work between this many devices.")
@click.option("--runs", default=5, type=click.IntRange(1), help="Warm runs of each question.")
@quick_option
def main(devices: int | None, runs: int, quick: bool) -> Any:
    """Print the table, and write it to results/device.md."""
    heading = f"jax {jax.__version__}, {devices or 1} x {jax.devices()[0].device_kind}"
    click.echo(heading, err=True)
    chosen = list(cases())[: 1 if quick else None]
    rows = print_table(measure(case, runs, devices) for case in chosen)
    lines = [rows[0], ["---"] * len(rows[0]), *(map(cell, row.values(), row) for row in rows)]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    Path("results").mkdir(exist_ok=True)
    Path("results/device.md").write_text(f"{heading}\n\n{table}")
    return rows


if __name__ == "__main__":
    main()
