"""States as rows of float64 on the host, and a key for each."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Packing:
    """How the leaves of a state lie in a row."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, states: Any) -> "Packing":
        """The packing for a batch of states."""
        leaves, structure = jax.tree.flatten(states)
        return cls(structure, tuple(x.shape[1:] for x in leaves), tuple(x.dtype for x in leaves))

    def pack(self, states: Any) -> np.ndarray:
        """Rows, under the leading axes that the leaves share."""
        columns = [
            np.reshape(leaf, (*np.shape(leaf)[: np.ndim(leaf) - len(shape)], math.prod(shape)))
            for leaf, shape in zip(self.structure.flatten_up_to(states), self.shapes, strict=True)
        ]
        return np.concatenate(columns, -1, dtype=float)

    def unpack(self, rows: np.ndarray) -> Any:
        """The states again."""
        parts = np.split(rows, np.cumsum([*map(math.prod, self.shapes)])[:-1], -1)
        with np.errstate(invalid="ignore", over="ignore"):
            leaves = [
                part.reshape(rows.shape[:-1] + shape).astype(dtype)
                for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
            ]
        return self.structure.unflatten(leaves)


def keys_of(rows: np.ndarray) -> np.ndarray:
    """64 bits for each row: a sum of salted words, each through the finaliser of SplitMix64."""
    # Adding zero makes both zeros one state.
    words = (rows + 0.0).view(np.uint64) + _salts(rows.shape[-1])
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return (words ^ (words >> np.uint64(31))) @ np.ones(rows.shape[-1], np.uint64)


@functools.cache
def _salts(size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=size, dtype=np.uint64)
