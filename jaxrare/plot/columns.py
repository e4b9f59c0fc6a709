"""Names for the scalar parts of a pytree of samples."""

from typing import Any

import jax
import numpy as np


def named_columns(tree: Any, batch_axes: int = 1, unnamed: str = "x") -> dict[str, np.ndarray]:
    """Each scalar component, under a name such as ``"load[2]"``, with its batch axes flattened."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or unnamed
        for index in np.ndindex(leaf.shape[batch_axes:]):
            columns[f"{name}{list(index) or ''}"] = np.asarray(leaf[..., *index], float).ravel()
    return columns
