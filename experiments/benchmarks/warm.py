"""The warm seconds of every question, in turn with another checkout of the package."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare


def _questions() -> dict[str, Callable[[int], rare.Estimate]]:
    inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(500, 80)}
    rod = rare.Model(lambda x: 8 * x["strength"] - x["load"], inputs)
    outside = rare.Model(rare.external(lambda x: 8 * x["strength"] - x["load"]), inputs)
    plane = rare.Model(lambda u: u.sum() / 20**0.5, 20)
    pareto = rare.Model(lambda x: x, stats.pareto(1.5))
    bell = rare.Model(lambda u: -(u @ u) / 0.1, 5)
    draw = np.random.default_rng(0)
    clauses = [(1 + draw.choice(40, 3, False)) * draw.choice([-1, 1], 3) for _ in range(120)]
    formula = rare.Formula.from_clauses([clause.tolist() for clause in clauses])
    queue = rare.Chain(
        lambda key: 1,
        lambda key, n: jnp.maximum(n + jnp.where(jax.random.bernoulli(key, 1 / 3), 1, -1), 0),
    )
    ou = rare.SDE(lambda key: 0.0, drift=jnp.negative, diffusion=2**0.5).chain(0.01, substeps=10)

    def height(n: Any) -> Any:
        return n / 30

    def far(x: Any) -> Any:
        return x >= 4

    return {
        "probability, 2 inputs": lambda seed: rare.probability(seed, rod, below=0.0),
        "probability, 20 inputs": lambda seed: rare.probability(seed, plane, above=6.0),
        "outside score": lambda seed: rare.probability(seed, outside, below=0.0),
        "quantile": lambda seed: rare.quantile(seed, plane, tail=1e-9),
        "mean": lambda seed: rare.mean(seed, pareto),
        "evidence": lambda seed: rare.evidence(seed, bell),
        "count": lambda seed: rare.count(seed, formula),
        "hitting_probability": lambda seed: rare.hitting_probability(seed, queue, height),
        "mean_hitting_time": lambda seed: rare.mean_hitting_time(seed, queue, height, at_least=0.7),
        "steady_state_probability": lambda seed: rare.steady_state_probability(
            seed, queue, height, at_least=1
        ),
        "path_expectation": lambda seed: rare.path_expectation(seed, ou, far, steps=10),
    }


def _serve() -> None:
    """Answer each line ``seed name`` with the seconds that it took."""
    questions = _questions()
    for line in sys.stdin:
        seed, name = line.strip().split(" ", 1)
        began = time.perf_counter()
        questions[name](int(seed))
        click.echo(time.perf_counter() - began)


def _server(checkout: Path) -> Any:
    command = [sys.executable, "-P", "-W", "ignore", __file__, "--child"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment, **pipes)


def _seconds(server: Any, seed: int, name: str) -> float:
    print(seed, name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


@click.command(help=__doc__)
@click.option("--beside", type=click.Path(exists=True, path_type=Path), help="Another checkout.")
@click.option("--runs", default=9, show_default=True)
@click.option("--question", "names", multiple=True)
@click.option("--child", is_flag=True, hidden=True)
def main(beside: Path | None, runs: int, names: tuple[str, ...], child: bool) -> None:
    if child:
        return _serve()
    from experiments.reporting import print_table

    here = Path(__file__).parents[2]

    def row(name: str) -> dict[str, Any]:
        times = [[_seconds(s, seed, name) for s in (ours, theirs)] for seed in range(runs + 1)]
        warm, other = np.median(times[1:], axis=0)
        first = {"first call": times[0][0], "its ratio": times[0][0] / times[0][1]}
        return {"question": name, "seconds": warm, "ratio": warm / other, **first}

    with _server(here) as ours, _server(beside or here) as theirs:
        print_table(map(row, names or _questions()))


if __name__ == "__main__":
    main()
