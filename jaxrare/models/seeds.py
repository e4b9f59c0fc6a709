"""A score's own randomness. Each sample gets a seed, which is a hash of its standard normals.

So a random score is a fixed function of the normals, as every other is, and whatever holds for
those holds for it: the same key gives the same answer, and a stored call can be made again.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare.models.marginals import Marginal
from jaxrare.primitives import noise
from jaxrare.primitives.pytrees import is_key, pytree, raw, static

# One float32 has too few values for a seed.
FEWEST_NORMALS = 2
# Many simulators take a signed 32-bit seed, and some read the clock if it is zero.
_LARGEST = np.uint32(2**31 - 1)


@dataclasses.dataclass(frozen=True)
class Seed:
    """An input for a score that draws random numbers of its own.

    A score in JAX gets a key, and an ``external`` one an ``int`` from 1 to ``2**31 - 1``. Samples
    and logs have that integer, and the key is ``jax.random.key`` of it.

    >>> import jax, jaxrare as rare
    >>> from scipy import stats
    >>> inputs = {"load": stats.norm(), "seed": rare.Seed()}
    >>> gusty = rare.Model(lambda x: x["load"] + 0.1 * jax.random.normal(x["seed"]), inputs)
    """


@pytree
class Seeded(Marginal):
    """The entry of a ``Seed``. It has normals of its own only where the others have too few.

    Attributes:
        number: Tells the seeds of one sample apart.
    """

    number: int = static()
    shape: tuple[int, ...] = static(default=(0,))

    def __call__(self, normals: Float[Array, " dimension"]) -> Array:
        """The key, from *all* the normals. It is the same in float32 and float64."""
        floats = jax.lax.stop_gradient(normals).astype(jnp.float32)
        words = jnp.where(
            floats == 0, np.uint32(0), jax.lax.bitcast_convert_type(floats, jnp.uint32)
        )
        places = noise.mixed(np.arange(1, len(words) + 1, dtype=np.uint32))
        total = jnp.sum(noise.mixed(words ^ places), dtype=jnp.uint32)
        word = noise.threefry((np.uint32(self.number),) * 2, total, words[0])[0]  # type: ignore[arg-type]
        return key_of(jnp.maximum(word & _LARGEST, 1))

    def summary(self, points: int) -> list[tuple[Any, Any]]:
        """Its number."""
        return [(self.number, 0)]


def key_of(seed: Array) -> Array:
    """What ``jax.random.key`` gives under JAX's defaults."""
    words = jnp.stack([jnp.zeros_like(seed), seed], -1).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def with_integers(sample: Any) -> Any:
    """Each key as its seed."""
    return jax.tree.map(lambda x: raw(x)[..., -1] & _LARGEST if _is_key(x) else x, sample)


def with_keys(sample: Any, like: Any) -> Any:
    """The inverse, given a sample of the same form that has its keys."""
    return jax.tree.map(lambda x, own: key_of(x) if _is_key(own) else x, sample, like)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and is_key(leaf)
