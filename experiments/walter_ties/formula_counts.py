"""Walter's Figure 5: the events of strict, non-strict and pure Poisson walks on a CNF formula.

As in the paper, the laws use the chance of leaving each score as estimated by a larger run.
"""

from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib import pyplot

import jaxrare as rare
from experiments.calibration import formulas
from experiments.reporting import print_table, quick_option, save_figure
from jaxrare.plot import walks as plots


def escape_chances(formula: rare.Formula, walks: int) -> np.ndarray:
    """``P[X > d] / P[X >= d]`` for each score ``d`` short of all clauses."""
    estimate = rare.count(1, formula, walks=walks, ties="non_strict")
    if estimate.curve is None or estimate.log_value == -np.inf:
        raise click.ClickException("No solution was found, so the walks would not end.")
    curve = estimate.curve
    on_atom = (curve.levels == np.round(curve.levels)) & (curve.levels < formula.num_clauses)
    chances = np.exp(curve.log_beyond - curve.log_at_or_beyond)[on_atom]
    log_p = estimate.log_value - formula.num_variables * np.log(2)
    if abs(np.log(chances).sum() - log_p) > 0.01:
        raise click.ClickException("The formula has more scores than a tail curve keeps.")
    return chances


@click.command(help=__doc__)
@formulas.formula_argument
@click.option("--walks", default=10_000, show_default=True)
@click.option("--reference-walks", default=50_000, show_default=True)
@quick_option
def main(path: Path | None, walks: int, reference_walks: int, quick: bool) -> Any:
    formula = formulas.given_or_small(path, quick)
    if quick:
        walks = reference_walks = 256
    chances = escape_chances(formula, reference_walks)
    run = rare.increasing_walks(0, formula, at_least=formula.num_clauses, walks=walks)
    figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    rows = []
    for rule, ax in zip(("strict", "non_strict", "pure_poisson"), axes, strict=True):
        counts = np.asarray(run.details["counts"][rule])
        law = rare.theory.count_law(rule, chances.prod(), chances.tolist(), 4 * int(counts.max()))
        plots.counts(counts, law, ax=ax).set_title(rule.replace("_", " "))
        events = np.arange(len(law))
        seen = np.bincount(counts, minlength=len(law)) / len(counts)
        rows.append(
            {
                "walk": rule,
                "mean": counts.mean(),
                "law's mean": law @ events,
                "variance": counts.var(ddof=1),
                "law's variance": law @ (events - law @ events) ** 2,
                "largest gap between the cdfs": np.abs(np.cumsum(seen - law)).max(),
            }
        )
    save_figure(figure, "formula_counts")
    return print_table(rows)


if __name__ == "__main__":
    main()
