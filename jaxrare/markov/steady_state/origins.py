"""Quantile validation: do the highest cycles start where all cycles do?

After Bisewski, Crommelin and Mandjes, "Rare event simulation for steady-state probabilities via
recurrency cycles", (4.5). If they do not, stage probabilities depend on the entrance state.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.primitives.masks import count
from jaxrare.primitives.pytrees import take

TOP_FRACTION = 0.01
_FEWEST_TOP, _MOST_TOP = 32, 256
_MOST_SHOWN = 2048
_STANDARD_ERRORS = 5


def compare_origins(origins: Any, peaks: Float[Array, " capacity"], kept: Array) -> dict[str, Any]:
    """A sample of the origins, those of the highest cycles, and how far apart the two are.

    ``origin_shift`` is the largest change in the mean or in the mean absolute deviation of any
    component, in its standard deviations; 0 if chance explains it. The first ``origin_count``
    and ``top_count`` rows of the two samples are real. A cycle that has not ended has peak -inf.
    """
    complete = peaks > -jnp.inf
    total, top = count(complete), jax.lax.top_k(peaks, min(_MOST_TOP, len(peaks)))[1]
    wanted = jnp.clip((TOP_FRACTION * total).astype(jnp.int32), _FEWEST_TOP, len(top))
    top_count = jnp.minimum(wanted, total)
    columns = [leaf.reshape(len(peaks), -1).astype(float) for leaf in jax.tree.leaves(origins)]
    scores = _standardised(jnp.concatenate(columns, axis=1), complete)
    scores = jnp.concatenate([scores, _standardised(abs(scores), complete)], axis=1)
    shift = abs(scores[top].mean(0, where=(jnp.arange(len(top)) < top_count)[:, None])).max()
    significant = shift * jnp.sqrt(top_count) > _STANDARD_ERRORS
    return {
        "origins": take(origins, slice(_MOST_SHOWN)),
        "origin_count": jnp.minimum(kept, _MOST_SHOWN),
        "top_origins": take(origins, top),
        "top_count": top_count,
        "origin_shift": jnp.where(significant, shift, 0),
    }


def _standardised(columns: Array, rows: Array) -> Array:
    """Each column with mean 0 and variance 1 over the given rows; 0 if it is constant."""
    # Subtracting a member first leaves a constant column exactly zero.
    columns = columns - columns[rows.argmax()]
    spread = columns.std(0, where=rows[:, None])
    return jnp.where(spread > 0, (columns - columns.mean(0, where=rows[:, None])) / spread, 0)
