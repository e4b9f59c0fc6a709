"""Calibration and cost of ``probability`` on atoms, several modes, depth, and misleading scores."""

from collections.abc import Iterator
from typing import Any

import click

from experiments.calibration.events import EVENTS, SUITE, outside
from experiments.calibration.misleading import MISLEADING
from experiments.reporting import Calibration, print_table, quick_option

ALL = EVENTS | MISLEADING


def rows(names: list[str], runs: int, hidden: bool = False, **options: Any) -> Iterator[Any]:
    """A row of the table for each event."""
    for name in names:
        event = outside(ALL[name]) if hidden else ALL[name]
        study = Calibration.of(lambda seed, e=event: e.estimate(seed, **options), event.truth, runs)
        yield {"event": name, **study.row(), **study.cost()}


@click.command(help=__doc__)
@click.option("--runs", default=100, show_default=True)
@click.option("--event", "names", multiple=True, type=click.Choice(list(ALL)))
@click.option("--misleading", is_flag=True, help="The events built to mislead.")
@click.option("--outside", "hidden", is_flag=True, help="Hide the score behind external().")
@click.option("--method", type=click.Choice(["splitting", "importance"]))
@click.option("--max-evaluations", type=int)
@click.option("--relative-error", type=float)
@quick_option
def main(runs: int, names: tuple[str, ...], misleading: bool, quick: bool, **options: Any) -> Any:
    if quick:
        return print_table(rows(["four-branch"], 30, max_evaluations=5000))
    return print_table(rows(list(names or (MISLEADING if misleading else SUITE)), runs, **options))


if __name__ == "__main__":
    main()
