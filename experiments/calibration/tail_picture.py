"""The picture in the README: the tail curve of a score with ties, beside the truth."""

import click
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.calibration.events import linear
from experiments.reporting import save_figure
from jaxrare import plot


@click.command(help=__doc__)
def main() -> None:
    model = rare.Model(lambda u: jnp.maximum(linear(u), 2.0), inputs=20)
    ax = plot.tail_curve(rare.probability(0, model, above=6.0))
    levels = np.linspace(2, 6, 9)
    ax.plot(levels, stats.norm.sf(levels), "k+", label="truth")
    ax.legend()
    ax.figure.set_size_inches(5.6, 3.0)
    save_figure(ax.figure, "tail_picture")


if __name__ == "__main__":
    main()
