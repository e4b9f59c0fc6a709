"""What trials say of a random score, whose noise unsettles a search and thins out the walks."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.proposals.mixture import Found
from jaxrare.proposals.sample import Sample
from jaxrare.proposals.scatter import Scatter
from jaxrare.proposals.trials import Fitted
from jaxrare.runtime.pieces import piece

# Near misses show that the proposal fits, so the draws are trusted up to this relative error.
_ROUGHEST = 0.25


@piece(light=True)
def of_hits(
    scatter: Scatter, integrand: Any, tried: Any, walks: tuple[Sample, ...]
) -> dict[str, Any]:
    """Their details for the true integrand, and their effective number of ``"near"`` misses."""
    scores, fitted, size = tried["scores"], tried["fitted"], float(len(tried["scores"]))
    values = jnp.where(jnp.isnan(scores), -jnp.inf, integrand.log_value(scores))
    logs = values + tried["log_ratios"] - jnp.log(size)
    hits = Sample.of(jnp.zeros((len(walks[0].points), len(scores))), logs, values, logs > 0)
    log_total = Sample.pooled((hits, *walks)).log_total
    log_total = jnp.where(log_total > -jnp.inf, log_total, fitted.log_total)
    far = scatter, scores, tried["log_ratios"]
    true = Fitted(fitted.mixture, size / hits.size.clip(1), log_total, far)
    return tried | {"fitted": true, "near": size / fitted.moment}


@piece(light=True)
def vouched(_: None, found: Found, near: Array) -> Found:
    """So many effective near misses stand in for a search. They tell a share to about its error."""
    ones = jnp.ones(jnp.shape(found.hits))
    hits, lonely = (near * ones).astype(jnp.int32), jnp.minimum(ones / near**0.5 / 2, 1)
    return replace(found, saw_enough=ones > 0, hits=hits, lonely=lonely, roughest=_ROUGHEST * ones)
