"""A user's function as a part of a compiled program."""

import dataclasses
from typing import Any

import jax

from jaxrare.models.constants import with_own_arrays
from jaxrare.models.counts import has_powers
from jaxrare.models.memory import working_size
from jaxrare.models.params import unpacked
from jaxrare.primitives.digests import digest_of
from jaxrare.primitives.pytrees import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A callable, by identity and by what it computed when the model was made.

    A function that reads a global is still the same object after that global has changed. Without
    the digest, a new model would reuse the old compiled program.

    Attributes:
        trace: What it computed. The traced values that it closes over are left out, and passed as
            ``captured``. They can then be held constant for a run, and differentiated afterwards.
        arguments: The structure and the types that it was traced for, and ``results`` its own.
        working: The most numbers that it holds at once for one sample.
        powers: It takes a power of integers.
        narrow: It closes over a NumPy array of 32 bits, which JAX may have rounded earlier.
    """

    function: Any
    digest: str = ""
    trace: Any = None
    constants: tuple[Any, ...] = ()
    arguments: Any = None
    results: Any = None
    working: int = 0
    powers: bool = False
    narrow: bool = False

    @classmethod
    def of(cls, function: Any, sample: Any, *data: Any) -> tuple["Function", list[Any], Any]:
        """The function, the traced values that it captures, and the shape of its result."""
        # A new function defeats JAX's own cache of traces.
        closed, result = jax.make_jaxpr(
            lambda sample, data: function(sample, *unpacked(data)), return_shape=True
        )(sample, data)
        owned, narrow = with_own_arrays(closed)
        read = cls(
            function,
            digest_of(closed),
            owned.jaxpr,
            tuple(None if is_traced(value) else value for value in owned.consts),
            _types((sample, data)),
            jax.tree.structure(result),
            working_size(owned.jaxpr, len(jax.tree.leaves(sample))),
            has_powers(owned.jaxpr),
            narrow,
        )
        return read, [value for value in owned.consts if is_traced(value)], result

    def __call__(self, captured: list[Any], sample: Any, *data: Any) -> Any:
        if _types((sample, data)) != self.arguments:
            return self.function(sample, *unpacked(data))
        given = iter(captured)
        constants = [next(given) if value is None else value for value in self.constants]
        leaves = jax.core.eval_jaxpr(self.trace, constants, *jax.tree.leaves((sample, data)))
        return self.results.unflatten(leaves)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Function) and other.function is self.function
        return same and other.digest == self.digest  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, and the function serves in its place."""
        return Function, (
            self.function,
            self.digest,
            None,
            (),
            None,
            None,
            self.working,
            self.powers,
        )


def _types(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    types = [(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves)]
    products = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return structure, types, jax.numpy.result_type(float), products or "highest"
