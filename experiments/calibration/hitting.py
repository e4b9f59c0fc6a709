"""Bias, coverage and lane use of hitting_probability, on a biased walk and on the 2-d diffusion."""

import functools
from collections.abc import Iterator
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxrare as rare
from experiments.calibration import chains
from experiments.reporting import Calibration, Percent, print_table, quick_option
from experiments.walter_ties import diffusion

UP = 1 / 3


def _share(top: jax.Array, position: jax.Array) -> jax.Array:
    return position / top


def share_of(top: int) -> Partial:
    """The coordinate of a walk that aims for ``top``."""
    return Partial(_share, np.int32(top))


def rejection_estimate(paths: int) -> float:
    """The share of plain paths of the diffusion that reach the other well."""
    seeds = diffusion.model.sample(jax.random.key(0), paths)
    scores, _ = jax.jit(diffusion.model.evaluate)(seeds, jnp.ones(paths, bool))
    return float(np.mean(np.asarray(scores) >= 1))


def rows(runs: int, tops: tuple[int, ...], plain_paths: int) -> Iterator[dict[str, Any]]:
    """One row for each height of the walk, then one for the diffusion if it has plain paths."""
    cases: dict[str, Any] = {
        f"walk to {top}": (chains.queue(UP), share_of(top), chains.ruin_probability(UP, top))
        for top in tops
    }
    if plain_paths:
        truth = rejection_estimate(plain_paths)
        cases["diffusion"] = (diffusion.chain, diffusion.coordinate, truth)
    for name, (chain, coordinate, truth) in cases.items():
        ask = functools.partial(
            rare.hitting_probability, chain=chain, coordinate=coordinate, learn=False
        )
        study = Calibration.of(ask, truth, runs)
        useful = np.mean([estimate.details["useful_share"] for estimate in study.estimates])
        yield {"problem": name} | study.row() | {"useful lanes": Percent(useful)}


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True)
@quick_option
def main(runs: int, quick: bool) -> None:
    """Print the table."""
    print_table(rows(30, (10,), 0) if quick else rows(runs, (10, 20, 40), 10**7))


if __name__ == "__main__":
    main()
