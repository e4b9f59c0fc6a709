"""The spike and plateau in 20 dimensions, where log Z = log 101, under each stopping rule.

The adaptive rules of nested sampling stop once the broad peak is used up, long before the spike
shows.
"""

import math
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

import jaxrare as rare
from experiments.calibration.posteriors import POSTERIORS
from experiments.reporting import Calibration, print_table, quick_option

STOPS: dict[str, Any] = {
    "default": None,
    "increment 0.01": ("increment", 0.01),
    "information x 2": ("information", 2),
    "count, to depth 100": ("count", 72),
}


def rows(stops: list[str], runs: int, **options: Any) -> Iterator[dict[str, Any]]:
    """A row for each rule."""
    model, truth = POSTERIORS["spike and plateau"]
    for name in stops:
        study = Calibration.of(
            lambda seed, n=name: rare.evidence(
                seed, model, method="splitting", stop=STOPS[n], **options
            ),
            truth,
            runs,
        )
        errors = np.array([run.log_value - math.log(truth) for run in study.estimates])
        reported = np.array([run.relative_error for run in study.estimates])
        yield {
            "rule": name,
            "runs": runs,
            "mean error of log Z": round(errors.mean(), 3),
            "reported error": round(reported.mean(), 3),
            "within 3 errors": int(np.sum(abs(errors) <= 3 * reported)),
            "evaluations": study.row()["evaluations"],
        }


@click.command(help=__doc__)
@click.option("--runs", default=20, show_default=True)
@click.option("--rule", "stops", multiple=True, type=click.Choice(list(STOPS)))
@quick_option
def main(runs: int, stops: tuple[str, ...], quick: bool) -> Any:
    if quick:
        return print_table(rows(["default", "increment 0.01"], 2, walks=2048))
    return print_table(rows(list(stops or STOPS), runs))


if __name__ == "__main__":
    main()
