"""From the inputs of earlier runs back to standard normals."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models.log_columns import columns_of
from jaxrare.models.model import Model, is_random
from jaxrare.models.probe import variables_of

_NEWTON_STEPS, _DIFFERENCE = 80, 1e-4


def normals_of(model: Model, inputs: np.ndarray) -> np.ndarray:
    """The normals behind rows of inputs, by Gauss and Newton's method; NaN where there are none."""
    size = model.dimension
    normals, moves = np.zeros((len(inputs), size)), _DIFFERENCE * np.eye(size + 1, size)
    laws = ~_seeds(model) if is_random(model) else slice(None)
    inputs = inputs[:, laws]
    for _ in range(_NEWTON_STEPS):
        around = (normals[:, None] + moves).reshape(-1, size).astype(jnp.result_type(float))
        values = columns_of(variables_of(model, around), None)[1][:, laws]
        values = values.reshape(len(inputs), size + 1, -1)
        slopes = np.nan_to_num(values[:, :-1] - values[:, -1:]).mT / _DIFFERENCE
        units = np.linalg.norm(slopes, axis=2) + 1e-9 * np.nan_to_num(abs(inputs)) + 1e-300
        gaps = np.nan_to_num((inputs - values[:, -1]) / units, nan=1e3).clip(-1e3, 1e3)
        # A row's last digits must not depend on the others, or a longer log would not replay.
        if not (is_open := abs(gaps).max(1, keepdims=True) >= 1e-9).any():
            break
        steps = (np.linalg.pinv(slopes / units[..., None]) @ gaps.clip(-0.5, 0.5)[..., None])[
            ..., 0
        ]
        normals = (normals + steps * is_open).clip(-30, 30)
    return np.where(abs(gaps).max(1, keepdims=True) < 0.01, normals, np.nan)


def _seeds(model: Model) -> np.ndarray:
    """The columns that hold a seed. Any seed is as good as another."""
    sample = variables_of(model, np.zeros((1, model.dimension), jnp.result_type(float)))
    return np.hstack([np.full(x.size, x.dtype == np.uint32) for x in jax.tree.leaves(sample)])
