"""Code that differs between CPUs and accelerators, chosen when a program is lowered.

``lax.platform_dependent`` leaves two conditionals in the lowered program, for the compiler to
remove. This leaves none, so that what an accelerator will wait for can be read off the program.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

SWITCH = "JAXRARE_AS_ACCELERATOR"


def _growth_in_environment() -> int:
    given = os.environ.get(SWITCH) or "0"
    if not given.isdecimal():
        raise ValueError(f"{SWITCH} must be a whole number, the most growth; got {given!r}.")
    return int(given)


# JAX keeps apart the programs that are traced under each of its values.
_PRETENDED = jax.make_user_context(_growth_in_environment())

# Its parameters are the two jaxprs. Its operands are the values that each has closed over, in turn.
by_platform_p = core.Primitive("by_platform")
by_platform_p.multiple_results = True


def as_accelerator(growth: int) -> contextlib.AbstractContextManager[Any]:
    """Make all of an accelerator's decisions on any device, with at most this growth of sizes.

    Zero turns that off. Outside this context, the environment variable ``SWITCH`` gives the value.
    """
    return _PRETENDED(growth)


def pretended_growth() -> int:
    """The value of ``as_accelerator`` here."""
    return _PRETENDED.value


def by_platform(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """The result of one of two computations that mean the same."""
    if pretended_growth():
        return accelerator()
    (first, shapes), (second, _) = (
        jax.make_jaxpr(compute, return_shape=True)() for compute in (cpu, accelerator)
    )
    if first.effects or second.effects:
        # A user's debug print needs JAX's own control flow.
        return jax.lax.platform_dependent(cpu=cpu, default=accelerator)
    results = by_platform_p.bind(
        *first.consts, *second.consts, cpu=_opened(first), accelerator=_opened(second)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _opened(closed: Any) -> Any:
    """A jaxpr that takes as arguments what it had closed over."""
    return closed.jaxpr.replace(constvars=[], invars=list(closed.jaxpr.constvars))


def _run(side: str, *values: Any, cpu: Any, accelerator: Any) -> list[Any]:
    split = len(cpu.invars)
    jaxpr, own = (cpu, values[:split]) if side == "cpu" else (accelerator, values[split:])
    return jax.core.eval_jaxpr(jaxpr, (), *own)


def _batched(axis: Any, values: Sequence[Any], axes: Sequence[Any], **jaxprs: Any) -> Any:
    def mapped(side: str) -> Callable[[], Any]:
        return lambda: jax.vmap(functools.partial(_run, side, **jaxprs), tuple(axes))(*values)

    if all(place is None for place in axes):
        results = by_platform_p.bind(*values, **jaxprs)
        return results, [None] * len(results)
    results = by_platform(mapped("cpu"), mapped("accelerator"))
    return results, [0] * len(results)


def _differentiated(values: Sequence[Any], tangents: Sequence[Any], **jaxprs: Any) -> Any:
    """The accelerator's code is the plain one, so it gives the derivative everywhere."""
    moving = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def run(*changed: Any) -> list[Any]:
        new = dict(zip(moving, changed, strict=True))
        return _run("accelerator", *(new.get(*pair) for pair in enumerate(values)), **jaxprs)

    _, changes = jax.jvp(
        run, [values[place] for place in moving], [tangents[place] for place in moving]
    )
    return by_platform_p.bind(*values, **jaxprs), changes


by_platform_p.def_abstract_eval(lambda *_, cpu, accelerator: [atom.aval for atom in cpu.outvars])
by_platform_p.def_impl(lambda *values, **jaxprs: _run("accelerator", *values, **jaxprs))
batching.fancy_primitive_batchers[by_platform_p] = _batched
ad.primitive_jvps[by_platform_p] = _differentiated
mlir.register_lowering(by_platform_p, mlir.lower_fun(functools.partial(_run, "accelerator")))
mlir.register_lowering(by_platform_p, mlir.lower_fun(functools.partial(_run, "cpu")), "cpu")
