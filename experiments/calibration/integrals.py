"""Calibration of default ``evidence`` and ``mean``."""

from collections.abc import Iterator
from typing import Any

import click

import jaxrare as rare
from experiments.calibration.posteriors import MEANS, POSTERIORS
from experiments.reporting import Calibration, print_table, quick_option

NAMES = list(POSTERIORS | MEANS)


def rows(names: list[str], runs: int, **options: Any) -> Iterator[dict[str, Any]]:
    """A row of the table for each problem."""
    for name in names:
        question = rare.mean if name in MEANS else rare.evidence
        model, truth = (POSTERIORS | MEANS)[name]
        study = Calibration.of(lambda seed, q=question, m=model: q(seed, m, **options), truth, runs)
        yield {"problem": name, **study.row(), "ok and missed": study.cost()["ok and missed"]}


@click.command(help=__doc__)
@click.option("--runs", default=100, show_default=True)
@click.option("--problem", "names", multiple=True, type=click.Choice(NAMES))
@click.option("--max-evaluations", type=int)
@quick_option
def main(runs: int, names: tuple[str, ...], quick: bool, **options: Any) -> Any:
    if quick:
        return print_table(rows(["zero on two thirds"], 8, walks=1024))
    return print_table(rows(list(names or NAMES), runs, **options))


if __name__ == "__main__":
    main()
