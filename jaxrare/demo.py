"""A known rare probability whose score takes whole values only, so that nearly all draws tie."""

import math
import warnings
from typing import Any

import jax.numpy as jnp
from scipy import stats

import jaxrare as rare

DESCRIPTION = (
    "P[floor(s) > 4.5], where s is the sum of 20 standard normals over sqrt(20).\n"
    "The tie-blind answer takes strict walks and the formula for continuous scores."
)


def run(seed: int, **options: Any) -> tuple[rare.Estimate, dict[str, float]]:
    """The default estimate, the truth, and what ignoring the ties gives."""
    model = rare.Model(lambda u: jnp.floor(u.sum() / 20**0.5), inputs=20)
    estimate = rare.probability(seed, model, above=4.5, **options)
    with warnings.catch_warnings():
        # Only the walks' counts are used, not their error bar.
        warnings.simplefilter("ignore", rare.UntrustedWarning)
        walks = rare.increasing_walks(seed, model, above=4.5, walks=256)
    tie_blind = math.exp(walks.details["log_tie_blind"]["strict"])
    return estimate, {"truth": float(stats.norm.sf(5)), "tie_blind": tie_blind}
