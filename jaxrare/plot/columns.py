"""Names for the scalar parts of a pytree of samples."""

from typing import Any

import jax
import numpy as np


def named_columns(tree: Any, batch_axes: int = 1, unnamed: str = "x") -> dict[str, np.ndarray]:
    """Each scalar component, under a name such as ``"load[2]"``, with its batch axes flattened."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or unnamed
        for index in np.ndindex(np.shape(leaf)[batch_axes:]):
            columns[f"{name}{list(index) or ''}"] = np.asarray(leaf, float)[..., *index].ravel()
    return columns


def column_name(columns: dict[str, np.ndarray], choice: Any) -> str:
    """The name of a column, given that name or its position."""
    names = list(columns)
    if choice in columns:
        return choice
    if isinstance(choice, int) and -len(names) <= choice < len(names):
        return names[choice]
    raise ValueError(f"There is no input {choice!r}. The first are: {', '.join(names[:12])}.")
