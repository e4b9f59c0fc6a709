"""The NumPy arrays that a user's function closes over, as its trace holds them."""

from typing import Any

import jax
import numpy as np
from jax.extend import core


def with_own_arrays(closed: Any) -> tuple[Any, bool]:
    """A closed jaxpr with copies of its NumPy arrays, and whether any is in float32.

    JAX converts such an array once, and hands that out in either precision for as long as
    any trace holds it. So no lasting trace of ours may hold it.
    """
    narrow = False

    def own(value: Any, kind: Any = None) -> Any:
        nonlocal narrow
        if isinstance(value, core.ClosedJaxpr):
            value, inner = with_own_arrays(value)
            narrow |= inner
        elif isinstance(value, np.ndarray) and kind is not None:
            narrow |= value.dtype == np.float32
            value = np.array(value, kind)
        return value

    def owned(equation: Any) -> Any:
        if not any(isinstance(value, core.ClosedJaxpr) for value in equation.params.values()):
            return equation
        return equation.replace(params={name: own(v) for name, v in equation.params.items()})

    jaxpr = closed.jaxpr.replace(eqns=[owned(equation) for equation in closed.jaxpr.eqns])
    if any(getattr(value, "dtype", None) == np.float32 for value in closed.consts):
        jaxpr = _mended(jaxpr, closed.consts)
    pairs = zip(closed.consts, jaxpr.constvars, strict=True)
    constants = [own(value, getattr(atom.aval, "dtype", None)) for value, atom in pairs]
    return core.ClosedJaxpr(jaxpr, constants), narrow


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
