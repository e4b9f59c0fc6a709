"""Calibration of default ``probability`` on atoms, several modes, depth and many inputs."""

from collections.abc import Iterator
from typing import Any

import click

from experiments.calibration.events import EVENTS
from experiments.reporting import Calibration, print_table, quick_option


def rows(names: list[str], runs: int) -> Iterator[dict[str, Any]]:
    """A row of the table for each event."""
    for name in names:
        event = EVENTS[name]
        yield {"event": name, **Calibration.of(event.estimate, event.truth, runs).row()}


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True)
@click.option("--event", "names", multiple=True, type=click.Choice(list(EVENTS)))
@quick_option
def main(runs: int, names: tuple[str, ...], quick: bool) -> Any:
    return print_table(rows(["four-branch"], 30) if quick else rows(list(names or EVENTS), runs))


if __name__ == "__main__":
    main()
