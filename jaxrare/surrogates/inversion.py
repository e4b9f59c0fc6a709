"""From the inputs of earlier runs back to standard normals."""

import jax.numpy as jnp
import numpy as np

from jaxrare.models.log_columns import columns_of
from jaxrare.models.model import Model
from jaxrare.models.probe import variables_of

_NEWTON_STEPS, _DIFFERENCE = 80, 1e-4


def normals_of(model: Model, inputs: np.ndarray) -> np.ndarray:
    """The normals behind rows of inputs, by Gauss and Newton's method; NaN where there are none."""
    size = model.dimension
    normals, moves = np.zeros((len(inputs), size)), _DIFFERENCE * np.eye(size + 1, size)
    for _ in range(_NEWTON_STEPS):
        around = (normals[:, None] + moves).reshape(-1, size).astype(jnp.result_type(float))
        values = columns_of(variables_of(model, around), None)[1].reshape(len(inputs), size + 1, -1)
        slopes = np.nan_to_num(values[:, :-1] - values[:, -1:]).mT / _DIFFERENCE
        units = np.linalg.norm(slopes, axis=2) + 1e-9 * np.nan_to_num(abs(inputs)) + 1e-300
        gaps = np.nan_to_num((inputs - values[:, -1]) / units, nan=1e3).clip(-1e3, 1e3)
        if abs(gaps).max() < 1e-9:
            break
        steps = (np.linalg.pinv(slopes / units[..., None]) @ gaps.clip(-0.5, 0.5)[..., None])[
            ..., 0
        ]
        normals = (normals + steps).clip(-30, 30)
    return np.where(abs(gaps).max(1, keepdims=True) < 0.01, normals, np.nan)
