"""Estimates of one question as the rows of a batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrare.results.estimate import Estimate


def stacked(rows: Sequence[Estimate]) -> Estimate:
    """On the host, with no curve, and the samples and details that have one form in all rows."""

    def stack(trees: list[Any]) -> Any:
        forms = {(jax.tree.structure(t), *map(np.shape, jax.tree.leaves(t))) for t in trees}
        return jax.tree.map(lambda *own: np.stack(own), *trees) if len(forms) == 1 else None

    details = {name: stack([row.details.get(name) for row in rows]) for name in rows[0].details}
    return replace(
        rows[0],
        _outcome=stack([row._outcome for row in rows]),
        samples=stack([row.samples for row in rows]),
        weights=stack([row.weights for row in rows]),
        curve=None,
        details={name: own for name, own in details.items() if own is not None},
    )
