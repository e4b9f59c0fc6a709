"""Means and deviations of SBML models beside those of the Discrete Stochastic Model Test Suite.

The suite is by Evans, Gillespie and Wilkinson. FOLDER holds its N-sbml-*.xml and N-results.csv.
Scores are errors in standard errors, over the species and the times 1 to 50.
"""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxrare as rare
from experiments.reporting import print_table, quick_option
from jaxrare.primitives.streams import new_seeds


def row(file: Path, paths: int) -> dict[str, Any]:
    """The largest scores of one model."""
    number = file.name.split("-")[0]
    try:
        chain = rare.read_sbml(file).chain(1.0)
    except ValueError as error:
        return {"model": number, "mean": np.nan, "variance": np.nan, "refused": str(error)[-75:]}
    seeds = new_seeds(jax.random.key(int(number)), 51, paths)

    def step(states: Any, seeds: Any) -> Any:
        return (chain.advance(seeds, states),) * 2

    history = jax.jit(lambda: jax.lax.scan(step, chain.begin(seeds[0]), seeds[1:])[1])()
    lines = file.with_name(f"{number}-results.csv").read_text().split()
    table = dict(zip(lines[0].split(","), np.loadtxt(lines[2:], delimiter=",").T, strict=True))
    worst = np.zeros(2)
    for name in (name for name in history if f"{name}-mean" in table):
        errors = np.asarray(history[name], float) - table[f"{name}-mean"][:, None]
        for index, terms in enumerate([errors, errors**2 - table[f"{name}-sd"][:, None] ** 2]):
            scores = terms.mean(1) / np.maximum(terms.std(1) / np.sqrt(paths), 1e-4)
            worst[index] = max(worst[index], abs(scores).max())
    return {"model": number, "mean": worst[0], "variance": worst[1], "refused": ""}


@click.command(help=__doc__)
@click.argument("folder", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--paths", default=1000, show_default=True)
@quick_option
def main(folder: Path | None, paths: int, quick: bool) -> None:
    """Print a row for each model."""
    files = sorted(folder.glob("*-sbml-*.xml")) if folder else []
    if not files:
        click.echo("Give a folder with the suite's files.")
        return
    print_table(row(file, paths) for file in files[: 1 if quick else None])


if __name__ == "__main__":
    main()
