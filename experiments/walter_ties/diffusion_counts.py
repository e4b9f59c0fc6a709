"""Walter's Figure 3: the numbers of events of 300 walks on the diffusion, against their laws."""

from typing import Any

import click
import numpy as np
from matplotlib import pyplot

from experiments.reporting import print_table, quick_option, save_figure
from experiments.walter_ties.diffusion import PROBABILITY
from experiments.walter_ties.walk_studies import DELTAS, RULES, WALKS, diffusion_runs
from jaxrare import plot, theory


@click.command(help=__doc__)
@click.option("--runs", default=10_000, show_default=True)
@quick_option
def main(runs: int, quick: bool) -> Any:
    counts = diffusion_runs(200 if quick else runs)["counts"]
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    rows, events = [], np.arange(2000)
    for ax, (rule, name) in zip(axes, RULES.items(), strict=True):
        law = theory.count_law(rule, PROBABILITY, DELTAS, events[-1], WALKS)
        plot.counts(counts[rule], law, ax=ax).set_title(name)
        observed = {"mean": counts[rule].mean(), "variance": counts[rule].var(ddof=1)}
        expected = {
            "law's mean": law @ events,
            "law's variance": law @ (events - law @ events) ** 2,
        }
        rows.append({"walk": name, **observed, **expected})
    save_figure(figure, "diffusion_counts")
    return print_table(rows)


if __name__ == "__main__":
    main()
