"""The heavy-tailed spike at a fixed budget, where the integrand has tail index 1.25.

The likelihood is the spike and plateau with a spike of width 0.001, over ``|U| ** 16``. It depends
on ``U`` through the volume of the ball inside it, so one input and exact draws stand for all 20.
Outside the largest ball that the cube holds, that is an approximation; the region carries less than
1e-30 of the integral.
"""

import math
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

import jaxrare as rare
from experiments.calibration.posteriors import INPUTS, spike_and_plateau
from experiments.reporting import print_table, quick_option

WIDTH = 0.001
LOG_TRUTH = math.log(100 * WIDTH**-16 / (2**8 * math.factorial(9)))


def log_likelihood(u: Array) -> Array:
    """At the radius whose ball has the volume ``P[N(0, 1) > u]``."""
    log_square = (special.log_ndtr(-u[0]) + math.lgamma(11)) / 10 - math.log(math.pi)
    point = jnp.zeros(INPUTS).at[0].set(jnp.exp(log_square / 2))
    return spike_and_plateau(point, WIDTH) - 0.4 * INPUTS * log_square


@click.command(help=__doc__)
@click.option("--runs", default=10, show_default=True)
@click.option("--budget", default=5e5, show_default=True, help="Expected draws for one estimate.")
@quick_option
def main(runs: int, budget: float, quick: bool) -> Any:
    model, exact = rare.Model(log_likelihood, 1), rare.samplers.InverseTail()
    methods: dict[str, dict[str, Any]] = {
        "classical, 100 N removals": {"walks": 300, "batch": 30, "stop": ("count", 950)},
        "default rule": {"walks": 300 if quick else int(budget / 120)},
    }
    if not quick:
        methods["truncated, N = 300"] = {
            "truncation": rare.Truncation.geometric(300),
            "budget": budget,
        }
    rows = []
    for name, options in methods.items():
        estimates = [
            rare.evidence(seed, model, sampler=exact, **options)
            for seed in range(2 if quick else runs)
        ]
        ratios = np.exp([estimate.log_value - LOG_TRUTH for estimate in estimates])
        spread = {"median": np.median(ratios), "least": ratios.min(), "greatest": ratios.max()}
        rows.append({"method": name, "mean / truth": ratios.mean(), **spread})
    return print_table(rows)


if __name__ == "__main__":
    main()
