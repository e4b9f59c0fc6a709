"""A count up to 2**61 in two int32 words, since accelerators run without int64."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrare.primitives.pytrees import pytree

_BITS = 30
_MASK = (1 << _BITS) - 1
LARGEST = (1 << 60) - 1


@pytree
class Counter:
    """The integer ``high * 2**30 + low``."""

    high: Any
    low: Any

    @classmethod
    def of(cls, count: int = 0) -> "Counter":
        """A counter that starts from a Python integer."""
        return cls(np.int32(count >> _BITS), np.int32(count & _MASK))

    def add(self, amount: ArrayLike) -> "Counter":
        """Add a non-negative int32."""
        amount = jnp.asarray(amount, jnp.int32)
        return self.plus(Counter(amount >> _BITS, amount & _MASK))

    def plus(self, other: "Counter") -> "Counter":
        """Add another counter."""
        low = self.low + other.low
        return Counter(self.high + other.high + (low >> _BITS), low & _MASK)

    def total(self) -> "Counter":
        """Sum a vector of up to 2**15 counters on the device."""
        upper = (self.low >> 15).sum(dtype=jnp.int32)
        lower = (self.low & 0x7FFF).sum(dtype=jnp.int32)
        high = self.high.sum(dtype=jnp.int32) + (upper >> 15)
        return Counter(high, (upper & 0x7FFF) << 15).add(lower)

    def exceeds(self, other: "Counter") -> Array:
        """Whether this count is the larger."""
        return (self.high > other.high) | ((self.high == other.high) & (self.low > other.low))

    def as_float(self) -> Array:
        """The count on the device, rounded to the working precision."""
        return self.high * float(1 << _BITS) + self.low

    def exact(self) -> Any:
        """The count on the host, as int64."""
        return (np.asarray(self.high, np.int64) << _BITS) + np.asarray(self.low, np.int64)
