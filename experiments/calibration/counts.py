"""Counts of formulas whose exact counts are known: bias, error and coverage over many seeds.

python -m experiments.calibration.counts FOLDER uf75-01=2258 uuf50-01=0
"""

import time
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxrare as rare
from experiments.calibration import formulas
from experiments.reporting import Calibration, print_table, quick_option


def study(formula: rare.Formula, exact: float, runs: int, walks: int | None) -> dict[str, Any]:
    """One formula's row. A silent miss is a trusted 95% interval without the exact count."""
    seconds = []

    def ask(seed: int) -> rare.Estimate:
        began = time.perf_counter()
        estimate = rare.count(seed, formula, walks=walks)
        seconds.append(time.perf_counter() - began)
        return estimate

    calibration = Calibration.of(ask, exact, runs)
    # An unsatisfiable formula has bounds but no ratios.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        row = calibration.row() | {"relative variance": float(np.var(calibration.ratios, ddof=1))}
    low, high = np.transpose([estimate.interval() for estimate in calibration.estimates])
    trusted = np.array([estimate.ok for estimate in calibration.estimates])
    missed = (exact < low) | (high < exact)
    return row | {
        "silent misses": int((trusted & missed).sum()),
        "highest bound": high.max(),
        "variables left": calibration.estimates[0].details["variables"],
        "median seconds": float(np.median(seconds)),
        "most seconds": max(seconds),
    }


def _parse(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float]:
    try:
        return {name: float(exact) for name, exact in (pair.split("=") for pair in pairs)}
    except ValueError:
        raise click.BadParameter("write each as NAME=COUNT, such as uf75-01=2258") from None


@click.command(help=__doc__)
@click.argument("folder", required=False, type=click.Path(exists=True, path_type=Path))
@click.argument("counts", nargs=-1, callback=_parse)
@click.option("--runs", default=100, show_default=True)
@click.option("--walks", type=int, help="By default, as in count().")
@quick_option
def main(
    folder: Path | None, counts: dict[str, float], runs: int, walks: int | None, quick: bool
) -> Any:
    if quick:
        # Too large to be enumerated by the simplification, which would leave nothing to study.
        small = formulas.random_formula(18, 45)
        cases, walks = {"generated": (small, float(formulas.exact_tail(small)[-1]))}, 256
    elif folder is None or not counts:
        raise click.UsageError("Give a folder and at least one NAME=COUNT, or --quick.")
    else:
        cases = {name: (rare.read_dimacs(folder / f"{name}.cnf"), n) for name, n in counts.items()}
    return print_table(
        {"formula": name} | study(*case, runs, walks) for name, case in cases.items()
    )


if __name__ == "__main__":
    main()
