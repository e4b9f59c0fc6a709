"""Fix a process's functions and data when it is made, whatever happens to globals afterwards."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrare.markov.starts.laws import Laws
from jaxrare.models.functions import Function, Signature
from jaxrare.models.params import as_arguments, copied, with_static_leaves
from jaxrare.primitives.digests import Digest
from jaxrare.primitives.streams import KEY_KINDS
from jaxrare.runtime.settings import plain_settings
from jaxrare.runtime.shelves import keeper_of


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A user's function, which is run from its traces. Leaves of its data that are no arrays are
    compiled in."""

    traced: Function
    captured: list[Any] = dataclasses.field(compare=False)

    def __call__(self, first: Any, *rest: Any) -> Any:
        with plain_settings():
            return self.traced(self.captured, first, *with_static_leaves(rest))

    def __repr__(self) -> str:
        return repr(self.traced.function)


@dataclasses.dataclass(frozen=True)
class Pinned:
    """Every program of a run holds the start, so it carries the digest of the readings."""

    function: Callable[..., Any]
    digest: Digest

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def fix(model: Any, **arguments: Callable[[Any, Any], tuple[Any, ...]]) -> None:
    """Fix the ``params`` of a frozen dataclass, its ``start``, and the functions named.

    Args:
        arguments: For each, what it takes before the params, given a key and a state.
    """
    params = jax.tree.map(lambda x: np.asarray(x) if type(x) is float else x, model.params)
    object.__setattr__(model, "params", copied(params))
    object.__setattr__(model, "start", Laws.of(model.start))
    data = as_arguments(model.params)
    for name, taken in ({"start": lambda key, state: (key,)} | arguments).items():
        object.__setattr__(model, name, fixed(getattr(model, name), model, taken, data))
    functions = (part.traced for part in vars(model).values() if isinstance(part, Fixed))
    object.__setattr__(model, "_keepers", [keeper_of(function) for function in functions])


def fixed(
    function: Any,
    model: Any,
    arguments: Callable[[Any, Any], tuple[Any, ...]],
    data: tuple[Any, ...] = (),
) -> Any:
    """A function of keys, or of the states that the model's ``start`` draws.

    One that cannot be traced is returned as it is, and a question then says what is wrong with it.
    So is one of this package, which reads no globals.
    """
    if not callable(function) or str(getattr(function, "__module__", "")).startswith("jaxrare."):
        return function
    signatures, extra = [], as_arguments(model.params)
    with plain_settings():
        for kind in KEY_KINDS:
            with contextlib.suppress(Exception):
                key = jax.eval_shape(lambda kind=kind: jax.random.key(0, impl=kind))
                state = jax.eval_shape(lambda key: model.start(key, *extra), key)
                state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)
                first, *rest = arguments(key, state)
                signatures.append(Signature.of((first, with_static_leaves((*rest, *data)))))
        with contextlib.suppress(Exception):
            return Fixed(*Function.of(function, *dict.fromkeys(signatures)))
    return function
