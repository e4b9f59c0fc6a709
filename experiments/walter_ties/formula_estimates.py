"""Walter's Figure 6: the three estimators on a CNF formula, beside smoothed splitting."""

import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxrare as rare
from experiments.calibration import formulas
from experiments.reporting import print_table, quick_option, save_figure
from experiments.walter_ties.smoothed_splitting import Smoothed, smoothed_splitting
from jaxrare.plot import walks as plots


def repeat(
    formula: rare.Formula, runs: int, walks: int, smoothed_walks: int
) -> dict[str, np.ndarray]:
    """Each method's count and evaluations, in a row for each run. Runs that warn count too."""
    log_all, model = formula.num_variables * np.log(2), Smoothed.of(formula)
    rows: dict[str, list[tuple[float, int]]] = {}
    with warnings.catch_warnings(action="ignore", category=rare.UntrustedWarning):
        for seed in range(runs):
            run = rare.increasing_walks(seed, formula, at_least=formula.num_clauses, walks=walks)
            smoothed = smoothed_splitting(seed, model, smoothed_walks)
            logs = run.details["log_estimates"] | {"smoothed": smoothed.log_value}
            for name in ("strict", "non_strict", "pure_poisson", "smoothed"):
                spent = (smoothed if name == "smoothed" else run).evaluations
                rows.setdefault(name, []).append((np.exp(float(logs[name]) + log_all), spent))
    return {name: np.array(pairs) for name, pairs in rows.items()}


@click.command(help=__doc__)
@formulas.formula_argument
@click.option("--exact", type=float, help="The exact count, if it is known.")
@click.option("--runs", default=100, show_default=True)
@click.option("--walks", default=1000, show_default=True)
@click.option("--smoothed-walks", default=8000, show_default=True)
@quick_option
def main(
    path: Path | None, exact: float | None, runs: int, walks: int, smoothed_walks: int, quick: bool
) -> Any:
    formula = formulas.given_or_small(path, quick)
    if path is None:
        exact = float(formulas.exact_tail(formula)[-1])
    if quick:
        runs, walks, smoothed_walks = 60, 256, 500
    results = repeat(formula, runs, walks, smoothed_walks)
    ax = plots.estimators({name: rows[:, 0] for name, rows in results.items()}, exact)
    ax.set(ylabel="count")
    save_figure(ax.figure, "formula_estimates")
    return print_table(
        {
            "estimator": name,
            "mean": rows[:, 0].mean(),
            "standard error": rows[:, 0].std(ddof=1) / runs**0.5,
            "relative variance": rows[:, 0].var(ddof=1) / (exact or rows[:, 0].mean()) ** 2,
            "sweeps": f"{rows[:, 1].mean():,.0f}",
        }
        for name, rows in results.items()
    )


if __name__ == "__main__":
    main()
