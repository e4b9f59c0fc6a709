"""Whether a checkpoint's run is this one, allowing for the last bits of another machine."""

import functools
import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.primitives.digests import constants_of, installation
from jaxrare.primitives.platforms import pretended_growth
from jaxrare.primitives.pytrees import is_key, is_traced, raw

# A larger constant is summed in this many blocks.
_MOST_NUMBERS = 1024


class Near(NamedTuple):
    """Numbers, each of which another machine may have off by its ``slack``. NaN fits anything."""

    values: np.ndarray
    slack: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[tuple[Any, Any]]) -> "Near":
        """From arrays of values, each with its slack."""
        pairs = [np.reshape(np.broadcast_arrays(*part), (2, -1)) for part in parts]
        return cls(*np.hstack([np.zeros((2, 0)), *pairs]))

    def agrees(self, other: Any) -> bool:
        """Whether the other's values are these."""
        if other.values.shape != self.values.shape:
            return False
        with np.errstate(invalid="ignore"):
            slack = np.nan_to_num(np.fmax(self.slack, other.slack), posinf=0)
            return not (abs(self.values - other.values) > slack).any()


class Code(NamedTuple):
    """What some JAX functions compute: their operations, and the numbers in them.

    Another installation may trace the same function to other operations. Then nothing can be told.
    """

    installation: str
    operations: str
    numbers: Near

    @classmethod
    def of(cls, programs: Sequence[Any]) -> "Code":
        """From closed jaxprs."""
        text = re.sub(r"0x[0-9a-f]+|name=\S+|\S+(?=:b?f\d+\[\])", "", "".join(map(str, programs)))
        constants = [constant for program in programs for constant in constants_of(program)]
        if "host_call" in text:  # The number of an outside score differs in each question.
            text, constants = "", []
        numbers = Near.joined(_summary(value) for value in constants if not is_traced(value))
        return cls(_hash(installation(), bool(pretended_growth())), _hash(text.split()), numbers)

    def agrees(self, other: Any) -> bool:
        """Whether the other may be the same code."""
        if other.operations != self.operations:
            return other.installation != self.installation
        return self.numbers.agrees(other.numbers)


def same(saved: Any, current: Any) -> bool:
    """Float arrays may differ in their last bits, as scores do from one machine to the next."""
    if (saved is None) != (current is None):
        return False
    if isinstance(current, Near | Code):
        return current.agrees(saved)
    then, now = jax.tree.leaves(saved), jax.tree.leaves(current)
    return len(then) == len(now) and all(map(_agree, then, now))


def _agree(a: Any, b: Any) -> bool:
    a, b = np.asarray(a), np.asarray(b)
    if not (a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f"):
        return np.array_equal(a, b)
    if a.ndim == 0:
        return np.array_equal(a, b, equal_nan=True)
    return np.allclose(a, b, rtol=1e-5, atol=1e-5 * _ordinary(a), equal_nan=True)


def _ordinary(values: np.ndarray) -> Any:
    """A number that cancels to nearly zero keeps the rounding of one of this size."""
    sizes = np.abs(values[np.isfinite(values)])
    return np.quantile(sizes, 0.25, method="lower") if sizes.size else 0.0


def _summary(constant: Any) -> tuple[np.ndarray, np.ndarray]:
    """Sums of blocks under fixed random weights, so that no swap or change cancels."""
    given = np.asarray(
        raw(constant) if hasattr(constant, "dtype") and is_key(constant) else constant
    )
    real = given.dtype.kind not in "biu"
    share = {8: 1e-10}.get(given.real.dtype.itemsize, 1e-6) if real else 1e-14
    values = np.append(given.real, given.imag) if given.dtype.kind == "c" else given.ravel()
    values = np.nan_to_num(values.astype(float)).clip(-1e150, 1e150)
    width = max(-(-len(values) // _MOST_NUMBERS), 1)
    blocks = np.pad(values, (0, -len(values) % width)).reshape(-1, width)
    sizes = np.linalg.norm(blocks, axis=1)
    return blocks @ _weights(width), share * (sizes + _ordinary(sizes))


@functools.lru_cache(maxsize=8)
def _weights(width: int) -> np.ndarray:
    return 1 + np.arange(width) * 0.618 % 1


def _hash(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
