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


def repeat(formula: rare.Formula, runs: int, walks: int, smoothed_walks: int) -> dict[str, Any]:
    """Each method's count, draws and sweeps, in a row for each run. Runs that warn count too.

    The draws are those that the walks use, as the paper counts them. The sweeps also include the
    rest of each level's last batch, which is thrown away.
    """
    log_all, model = formula.num_variables * np.log(2), Smoothed.of(formula)
    rows: dict[str, list[tuple[float, int, int]]] = {}
    with warnings.catch_warnings(action="ignore", category=rare.UntrustedWarning):
        for seed in range(runs):
            run = rare.increasing_walks(seed, formula, at_least=formula.num_clauses, walks=walks)
            draws = walks + int(run.details["counts"]["non_strict"].sum())
            for name in ("strict", "non_strict", "pure_poisson"):
                value = np.exp(float(run.details["log_estimates"][name]) + log_all)
                rows.setdefault(name, []).append((value, draws, run.evaluations))
            if smoothed_walks:
                run = smoothed_splitting(seed, model, smoothed_walks)
                value = np.exp(run.log_value + log_all)
                rows.setdefault("smoothed", []).append((value, run.evaluations, run.evaluations))
    return {name: np.array(triples) for name, triples in rows.items()}


def summary(name: str, rows: np.ndarray, exact: float | None) -> dict[str, Any]:
    """One estimator's row. The last column is how well 100 runs, as in the paper, can know it."""
    values, draws, sweeps = rows.T
    squares = ((values - values.mean()) / (exact or values.mean())) ** 2
    return {
        "estimator": name,
        "mean": values.mean(),
        "standard error": values.std(ddof=1) / len(values) ** 0.5,
        "draws": draws.mean(),
        "sweeps": sweeps.mean(),
        "relative variance": squares.sum() / (len(values) - 1),
        "its standard error": squares.std() / len(values) ** 0.5,
        "that of 100 runs": squares.std() / 10,
    }


@click.command(help=__doc__)
@formulas.formula_argument
@click.option("--exact", type=float, help="The exact count, if it is known.")
@click.option("--runs", default=100, show_default=True)
@click.option("--walks", default=1000, show_default=True)
@click.option("--smoothed-walks", default=8000, show_default=True, help="0 leaves it out.")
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
    return print_table(summary(name, rows, exact) for name, rows in results.items())


if __name__ == "__main__":
    main()
