"""A user's function as a part of a compiled program."""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import numpy as np

from jaxrare.models.params import unpacked
from jaxrare.primitives.pytrees import is_key, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A callable, by identity and by what it computed when the model was made.

    A function that reads a global is still the same object after that global has changed. Without
    the digest, a new model would reuse the old compiled program.

    Attributes:
        lifted: If it closes over traced values, the same with those as further arguments. They
            can then be held constant for a run, and differentiated afterwards.
    """

    function: Any
    digest: str = ""
    lifted: Any = None

    @classmethod
    def of(cls, function: Any, sample: Any, *data: Any) -> tuple["Function", list[Any], Any]:
        """The function, the traced values that it captures, and the shape of its result."""

        # A new function defeats JAX's own cache of traces.
        def call(sample: Any, data: Any) -> Any:
            return function(sample, *unpacked(data))

        jaxpr, result = jax.make_jaxpr(call, return_shape=True)(sample, data)
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode())
        for constant in jaxpr.consts:
            opaque = is_traced(constant) or is_key(constant)
            digest.update(str(id(constant)).encode() if opaque else np.asarray(constant).tobytes())
        lifted: Any = None
        captured: Any = ()
        if is_traced(jaxpr.consts):
            lifted, captured = jax.closure_convert(call, sample, data)
        return cls(function, digest.hexdigest(), lifted), list(captured), result

    def __call__(self, captured: list[Any], sample: Any, *data: Any) -> Any:
        if self.lifted is None:
            return self.function(sample, *unpacked(data))
        return self.lifted(sample, data, *captured)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Function) and other.function is self.function
        return same and other.digest == self.digest  # type: ignore[attr-defined]
