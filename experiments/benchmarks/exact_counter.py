"""Default counts beside Ganak's exact ones, on DIMACS files or else on loose generated formulas.

It needs the ``bench`` extra.
"""

import itertools
import time
import warnings
from pathlib import Path
from typing import Any

import click

import jaxrare as rare
from experiments.benchmarks.counting import peer
from experiments.calibration import formulas
from experiments.reporting import Percent, print_table, quick_option


def kings(side: int) -> rare.Formula:
    """No two kings on a square board are neighbours."""
    squares = enumerate(itertools.product(range(side), repeat=2), 1)
    return rare.Formula.from_clauses(
        [-i, -j]
        for (i, a), (j, b) in itertools.combinations(squares, 2)
        if max(abs(a[0] - b[0]), abs(a[1] - b[1])) == 1
    )


def compare(name: str, formula: rare.Formula, limit: float) -> dict[str, Any]:
    """One formula's row. Our first call compiles, and the second does not."""
    exact, peer_seconds = peer("Ganak", formula, limit)
    seconds = []
    for seed in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=rare.UntrustedWarning):
            estimate = rare.count(seed, formula)
        seconds.append(time.perf_counter() - began)
    return {
        "formula": name,
        "Ganak": "none" if exact is None else float(exact),
        "its seconds": peer_seconds,
        "jaxrare": estimate.value,
        "error": Percent(estimate.relative_error),
        "status": str(estimate.status),
        "first call, s": seconds[0],
        "second call, s": seconds[1],
    }


@click.command(help=__doc__)
@click.argument("paths", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--limit", default=20.0, show_default=True, help="Seconds for Ganak.")
@quick_option
def main(paths: tuple[Path, ...], limit: float, quick: bool) -> Any:
    cases = {path.stem: rare.read_dimacs(path) for path in paths}
    if quick:
        cases = {"kings, 4 by 4": kings(4)}
    elif not paths:
        for variables, clauses in ((150, 375), (300, 600)):
            name = f"3-SAT, {variables} variables, {clauses} clauses"
            cases[name] = formulas.random_formula(variables, clauses)
        cases["kings, 20 by 20"] = kings(20)
    return print_table(compare(name, formula, limit) for name, formula in cases.items())


if __name__ == "__main__":
    main()
