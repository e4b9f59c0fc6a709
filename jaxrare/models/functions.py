"""A user's function, fixed as what it computed when its model was made."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from jaxrare.models.constants import holds_rounded, with_own_arrays
from jaxrare.models.counts import has_powers
from jaxrare.models.memory import working_size
from jaxrare.models.params import unpacked
from jaxrare.primitives.digests import Digest, digest_of
from jaxrare.primitives.pytrees import is_traced

_JITTED: Any = type(jax.jit(abs))
# Marks what an inexact trace returns, so that a function that is built on it is inexact too.
_ROUNDED = "from_rounded_data"


class ChangedError(ValueError, NotImplementedError):
    """A function is wanted for other types than it was read for, and is no longer the same."""


@dataclasses.dataclass(frozen=True)
class Signature:
    """The structure and types of some arguments, and the settings that a trace depends on."""

    structure: Any
    types: tuple[Any, ...]
    wide: bool
    products: str

    @classmethod
    def of(cls, arguments: Any) -> "Signature":
        """That of arrays or their shapes, here and now."""
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
        products = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        return cls(structure, types, jnp.result_type(float).itemsize == 8, products or "highest")

    @contextlib.contextmanager
    def restored(self) -> Iterator[Any]:
        """Those settings, and the shapes of those arguments."""
        with jax.enable_x64(self.wide), jax.default_matmul_precision(self.products):
            yield self.structure.unflatten(jax.ShapeDtypeStruct(*kind) for kind in self.types)


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """What a function computes for one signature.

    Attributes:
        constants: What it closes over. A traced value is left out, for its place in ``captured``.
        is_exact: It is in float64, and closes over no NumPy array that JAX had rounded earlier.
    """

    signature: Signature
    digest: Digest
    jaxpr: Any
    constants: tuple[Any, ...]
    results: Any
    is_exact: bool

    @classmethod
    def of(cls, function: Any, signature: Signature, captured: list[Any]) -> "Trace":
        """Trace now, and add the traced values that the function closes over to ``captured``."""

        def place(value: Any) -> _Captured:
            if not any(value is known for known in captured):
                captured.append(value)
            return _Captured(next(i for i, known in enumerate(captured) if known is value))

        # The traces that a jitted function keeps would hold its NumPy arrays in one precision.
        function = function.__wrapped__ if isinstance(function, _JITTED) else function

        def traced() -> tuple[Any, Any]:
            # A new function defeats JAX's own cache of traces.
            return jax.make_jaxpr(
                lambda sample, data: function(sample, *unpacked(data)), return_shape=True
            )(*arguments)

        with signature.restored() as arguments:
            closed, results = traced()
            owned = with_own_arrays(closed)
            is_exact = signature.wide and not (
                holds_rounded(closed, lambda: traced()[0]) or _ROUNDED in str(closed)
            )
        constants = tuple(place(value) if is_traced(value) else value for value in owned.consts)
        return cls(signature, digest_of(closed), owned.jaxpr, constants, results, is_exact)

    def closed(self, captured: Sequence[Any]) -> Any:
        """The jaxpr with its constants."""
        values = (captured[x.place] if isinstance(x, _Captured) else x for x in self.constants)
        return core.ClosedJaxpr(self.jaxpr, list(values))

    @functools.cached_property
    def fits_in_float32(self) -> bool:
        """Whether it can be part of a program in float32. An ``argmax`` in float64 cannot."""

        def run() -> Any:
            with jax.enable_x64(self.signature.wide):
                constants, arguments = (
                    [jnp.zeros(atom.aval.shape, atom.aval.dtype) for atom in atoms]
                    for atoms in (self.jaxpr.constvars, self.jaxpr.invars)
                )
                return jax.core.eval_jaxpr(self.jaxpr, constants, *arguments)

        quietly = warnings.catch_warnings(action="ignore")
        with (
            quietly,
            contextlib.suppress(Exception),
            jax.core.eval_context(),
            jax.enable_x64(False),
        ):
            return bool(jax.jit(run).lower())
        return False


@dataclasses.dataclass(frozen=True)
class _Captured:
    place: int


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A callable, known by what it computed.

    A function that reads a global is still the same object after that global has changed. So it
    is run from its traces, and programs tell it from its later self by their digests. The traced
    values that it closes over are passed as ``captured``. They can then be held constant for a
    run, and differentiated afterwards.

    Attributes:
        working: The most numbers that it holds at once for one sample.
        powers: It takes a power of integers.
    """

    function: Any
    traces: tuple[Trace, ...] = ()
    working: int = 0
    powers: bool = False

    @classmethod
    def of(
        cls, function: Any, first: Signature, *others: Signature
    ) -> tuple["Function", list[Any]]:
        """The function, and the values that it captures. It need not work for the ``others``."""
        captured: list[Any] = []
        traces = [Trace.of(function, first, captured)]
        for signature in others:
            with contextlib.suppress(Exception):
                traces.append(Trace.of(function, signature, captured))
        inputs = first.structure.children()[0].num_leaves
        size, powers = working_size(traces[0].jaxpr, inputs), has_powers(traces[0].jaxpr)
        return cls(function, tuple(traces), size, powers), captured

    @property
    def results(self) -> list[Any]:
        """The shapes that each trace returns."""
        return [trace.results for trace in self.traces]

    @property
    def widest(self) -> Trace:
        """The trace with the most digits."""
        return max(self.traces, key=lambda trace: trace.signature.wide)

    def program(self, captured: list[Any]) -> Any:
        """That trace as a closed jaxpr."""
        trace = self.widest
        return (trace if trace.jaxpr else Trace.of(self.function, trace.signature, [])).closed(
            captured
        )

    def check_unchanged(self, *traces: Trace) -> None:
        """Raise unless tracing it now gives these again."""
        if any(Trace.of(self.function, t.signature, []).digest != t.digest for t in traces):
            raise ChangedError(
                f"Something that {getattr(self.function, '__name__', 'a function')} reads has "
                "changed since its model was made, and it is now needed for other types or "
                "settings. Make the model again, or pass that value in params."
            )

    def __call__(self, captured: list[Any], sample: Any, *data: Any) -> Any:
        signature = Signature.of((sample, data))
        trace = next((t for t in self.traces if t.jaxpr and t.signature == signature), None)
        if trace is None:
            self.check_unchanged(*self.traces[:1])
            return self.function(sample, *unpacked(data))
        closed = trace.closed(captured)
        leaves = jax.core.eval_jaxpr(trace.jaxpr, closed.consts, *jax.tree.leaves((sample, data)))
        if signature.wide and not trace.is_exact:
            leaves = checkpoint_name(leaves, _ROUNDED)
        return jax.tree.unflatten(jax.tree.structure(trace.results), leaves)

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        """Its traces, and the callable itself unless they say all about it."""
        told = self.traces and self.widest.is_exact and all(t.digest.complete for t in self.traces)
        forms = ((t.digest, t.signature, jax.tree.structure(t.results)) for t in self.traces)
        return None if told else id(self.function), *forms

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and other._identity == self._identity

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled. The function serves in its place, if it is still the same."""
        digests = tuple(dataclasses.replace(t, jaxpr=None, constants=()) for t in self.traces)
        return Function, (self.function, digests, self.working, self.powers)
