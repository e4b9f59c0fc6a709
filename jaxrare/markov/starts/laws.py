"""A start that is a pytree of laws and constants."""

import dataclasses
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special, stats

from jaxrare.models.inputs import InputMap
from jaxrare.models.marginals import Marginal, Steps
from jaxrare.models.model import on_device
from jaxrare.models.numpyro_laws import is_numpyro
from jaxrare.primitives.pytrees import is_traced


@dataclasses.dataclass(frozen=True)
class Laws:
    """Such a start, as a function of a key. Equal laws share their compiled programs."""

    inputs: InputMap = dataclasses.field(compare=False)
    digest: tuple[Any, bytes]

    @classmethod
    def of(cls, start: Any) -> Any:
        """The same; but a function is left as it is."""
        if callable(start) and not (is_numpyro(start) or isinstance(start, stats.gaussian_kde)):
            return start
        inputs = InputMap.of_tree(start, "start")
        if is_traced(inputs) and inputs.dimension:
            raise TypeError("A start with laws cannot hold a traced value. Pass it in params.")
        if is_traced(inputs):
            return lambda key, *params: start
        leaves, structure = jax.tree.flatten(inputs)
        arrays = [*map(np.asarray, leaves)]
        kinds = structure, *((array.shape, array.dtype) for array in arrays)
        return cls(inputs, (kinds, hashlib.sha256(b"".join(a.tobytes() for a in arrays)).digest()))

    def __call__(self, key: Array, *params: Any) -> Any:
        return self.at(jax.random.normal(key, (self.inputs.dimension,)))

    def __repr__(self) -> str:
        return f"Laws({self.inputs.dimension} random numbers)"

    def at(self, normals: Array) -> Any:
        """The state behind some standard normals."""
        return on_device(self.inputs)(normals)

    @property
    def entries(self) -> list[tuple[Any, slice]]:
        """Each law, with the place of its normals."""
        pairs = zip(self.inputs.entries or (), self.inputs.starts, strict=True)
        laws = [pair for pair in pairs if isinstance(pair[0], Marginal)]
        return [(law, slice(first, first + math.prod(law.shape))) for law, first in laws]

    def atoms(self, most: int) -> tuple[np.ndarray, np.ndarray, float] | None:
        """Normals behind the likeliest states, their chances, and the chance of all others.

        There are none if some law is continuous.
        """
        if not all(isinstance(law, Steps) for law, _ in self.entries):
            return None
        normals, chances, rest = np.zeros((1, self.inputs.dimension)), np.ones(1), 0.0
        for law, place in self.entries:
            for column, row in enumerate(np.ravel(law.rows), place.start):
                middles, masses = _bins(law.edges[row])
                order = np.argsort(-masses)
                rest += masses[order[most:]].sum() * chances.sum()
                products = np.outer(chances, masses[order[:most]]).ravel()
                ranks = np.argsort(-products)[: np.count_nonzero(products)]
                rest += products[ranks[most:]].sum()
                parents, values = np.divmod(ranks[:most], len(order[:most]))
                normals, chances = normals[parents], products[ranks[:most]]
                normals[:, column] = middles[order[values]]
        return normals.astype(jnp.result_type(float)), chances, rest


def uses_key(start: Any, *params: Any) -> bool:
    """Whether the state depends on the key. JAX's batching follows that through any program."""
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0, impl="threefry2x32")))
    try:
        jax.eval_shape(jax.vmap(lambda key: start(key, *params), out_axes=None), keys)
    except ValueError:
        return True
    return False


def _bins(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A normal between each two edges, and its chance of lying there, from the nearer tail."""
    low, high = np.append(-np.inf, edges[:-1]), edges
    side = np.where(low > 0, -1, 1)
    masses = abs(special.ndtr(side * high) - special.ndtr(side * low))
    return (low.clip(-50, 50) + high.clip(-50, 50)) / 2, masses
