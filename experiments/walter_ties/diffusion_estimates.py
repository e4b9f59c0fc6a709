"""Walter's Figure 4: the three estimators on the diffusion, and the tie-blind ones (*)."""

from typing import Any

import click
import numpy as np

from experiments.reporting import print_table, quick_option, save_figure
from experiments.walter_ties.diffusion import PROBABILITY
from experiments.walter_ties.walk_studies import DELTAS, RULES, WALKS, diffusion_runs
from jaxrare import plot, theory


@click.command(help=__doc__)
@click.option("--runs", default=10_000, show_default=True)
@quick_option
def main(runs: int, quick: bool) -> Any:
    details = diffusion_runs(200 if quick else runs)
    values, variances = {}, {}
    for rule, name in RULES.items():
        values[name] = np.exp(details["log_estimates"][rule].astype(float))
        variances[name] = PROBABILITY**2 * theory.relative_variance(
            rule, PROBABILITY, DELTAS, WALKS
        )
    for rule in ("strict", "non_strict"):
        values[f"{RULES[rule]}*"] = np.exp(details["log_tie_blind"][rule].astype(float))
    save_figure(plot.estimators(values, PROBABILITY).figure, "diffusion_estimates")
    return print_table(
        {
            "estimator": name,
            "mean": column.mean(),
            "standard error": float(f"{column.std(ddof=1) / len(column) ** 0.5:.2g}"),
            "variance": column.var(ddof=1),
            "theory": variances.get(name, ""),
        }
        for name, column in values.items()
    )


if __name__ == "__main__":
    main()
