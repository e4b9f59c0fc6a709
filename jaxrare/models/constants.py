"""The NumPy arrays that a user's function closes over, as its trace holds them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxrare.primitives.digests import constants_of

# JAX keeps apart the traces of a jitted function under each of its values.
_AGAIN = jax.make_user_context(False)


def with_own_arrays(closed: Any) -> Any:
    """A closed jaxpr with copies of its NumPy arrays.

    JAX converts such an array once, and hands that out in either precision for as long as
    any trace holds it. So no lasting trace of ours may hold it.
    """

    def own(value: Any, kind: Any = None) -> Any:
        if isinstance(value, core.ClosedJaxpr):
            return with_own_arrays(value)
        return (
            np.array(value, kind) if isinstance(value, np.ndarray) and kind is not None else value
        )

    def owned(equation: Any) -> Any:
        if not any(isinstance(value, core.ClosedJaxpr) for value in equation.params.values()):
            return equation
        return equation.replace(params={name: own(v) for name, v in equation.params.items()})

    jaxpr = closed.jaxpr.replace(eqns=[owned(equation) for equation in closed.jaxpr.eqns])
    if any(getattr(value, "dtype", None) == np.float32 for value in closed.consts):
        jaxpr = _mended(jaxpr, closed.consts)
    pairs = zip(closed.consts, jaxpr.constvars, strict=True)
    constants = [own(value, getattr(atom.aval, "dtype", None)) for value, atom in pairs]
    return core.ClosedJaxpr(jaxpr, constants)


def holds_rounded(closed: Any, trace_again: Callable[[], Any]) -> bool:
    """In float64, whether a trace was handed JAX's earlier float32 copy of a user's array.

    The next trace is handed the same one, unlike a constant that the function makes for itself.
    """
    copies = {id(constant) for constant in constants_of(closed) if _is_copy(constant)}
    with _AGAIN(True):
        return bool(copies) and not copies.isdisjoint(map(id, constants_of(trace_again())))


def _is_copy(constant: Any) -> bool:
    """Whether a constant is in float32, and is not the user's own array.

    A constant is a view. If JAX hands out that same view for its base, the base is the user's own.
    """
    base = constant.base if isinstance(constant, np.ndarray) else None
    if not isinstance(base, np.ndarray) or constant.dtype not in (np.float32, np.complex64):
        return False
    views = [constants_of(jax.make_jaxpr(lambda: jax.lax.neg(base))()) for _ in range(2)]
    return any(one is other is not constant for one, other in zip(*views, strict=True))


def _mended(jaxpr: Any, constants: list[Any]) -> Any:
    """Widen the rounded arrays that a trace in float64 has taken for its own type."""
    if jax.numpy.result_type(float) == np.float32:
        return jaxpr
    try:
        core.check_jaxpr(jaxpr)
    except TypeError:
        wide = {
            id(atom): core.Var(atom.aval.update(dtype=np.dtype(np.float64)))
            for atom, value in zip(jaxpr.constvars, constants, strict=True)
            if isinstance(value, np.ndarray) and value.dtype == np.float32
        }

        def renamed(atoms: list[Any]) -> list[Any]:
            return [wide.get(id(atom), atom) for atom in atoms]

        equations = [one.replace(invars=renamed(one.invars)) for one in jaxpr.eqns]
        jaxpr = jaxpr.replace(constvars=renamed(jaxpr.constvars), eqns=equations)
        # In JAX 0.12 a variable is a constant only while its value is attached.
        return core.ClosedJaxpr(jaxpr, constants).jaxpr
    return jaxpr
