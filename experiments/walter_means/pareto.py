"""Cost times variance for the mean of a Pareto law, by five methods.

After Walter, "Point process-based Monte Carlo estimation". The last two columns check the formula
for the best geometric law against simulated replicas, and the law that a pilot alone finds.
"""

import math
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.reporting import print_table, quick_option
from jaxrare import theory, tuning


def row(shape: float, budget: float) -> dict[str, Any]:
    """The methods at one tail index. Monte Carlo and the ideal estimator are per draw and walk."""
    mean, profile = shape / (shape - 1), tuning.pareto(shape)
    model = rare.Model(_identity, stats.pareto(shape))
    best = {family: tuning.minimise(profile, family=family) for family in ("geometric", "sequence")}
    piloted = [rare.tune(0, model, family=family) for family in best]
    true = [
        math.exp(tuning.log_cost_variance(profile, t.walks, t.rate, t.log_survival))
        for t in piloted
    ]
    exact = rare.samplers.InverseTail(lambda level: -shape * jnp.log(jnp.maximum(level, 1)))
    run = rare.mean(1, model, truncation=best["geometric"], budget=budget, sampler=exact)
    # Importance sampling from a Pareto law with half the index that would be perfect.
    proposal = (shape - 1) / 2
    return {
        "index": shape,
        "Monte Carlo": mean * (mean - 1) ** 2 / (2 - mean) if shape > 2 else np.inf,
        "importance": shape**2 / (proposal * (2 * shape - 2 - proposal)) - mean**2,
        "ideal, N = 100": 100 * theory.pareto_mean_variance(100, shape),
        **{family: f"{law.cost_variance:.6g} (N = {law.walks})" for family, law in best.items()},
        "geometric, simulated": (run.value * run.relative_error) ** 2 * budget,
        "from a pilot": f"{true[0]:.6g}, {true[1]:.6g}",
    }


def _identity(x: Any) -> Any:
    return x


@click.command(help=__doc__)
@quick_option
def main(quick: bool) -> Any:
    return print_table([row(3.0, 1e5)] if quick else (row(shape, 1e7) for shape in (1.5, 2.0, 3.0)))


if __name__ == "__main__":
    main()
