"""Read off a program whether its results can jump as some of its arguments move."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.scipy import special

# What a value does as the numbers move.
_STAYS, _MOVES, _JUMPS = range(3)
_STEPPED = frozenset({"floor", "ceil", "round", "sign", "rem", "atan2"})
# Pivots change no solution, and a value that stops being finite is no step.
_HARMLESS = frozenset({"lu", "is_finite"})
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne", "sign"})
# Every function in these modules of JAX is continuous, and so are these others.
_MODULES = {
    inspect.getsourcefile(inspect.unwrap(member))
    for member in (special.ndtr, special.logsumexp, jax.nn.elu)
}
_OTHERS = {
    (inspect.getsourcefile(inspect.unwrap(member)), member.__name__)
    for member in (jnp.hypot, jnp.nan_to_num)
}
_CALLS = "jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "cond"


def may_step(jaxpr: Any, moving: list[bool]) -> bool:
    """Whether it rounds, compares or ranks anything that the ``moving`` arguments move.

    If not, its results are continuous in them wherever they are finite.
    """
    return _JUMPS in _outputs(jaxpr, [_MOVES * moves for moves in moving])


def _outputs(jaxpr: Any, inputs: list[int]) -> list[int]:
    """What each result of a program does, given what each of its last arguments does."""
    known = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))

    def read(atoms: Any) -> list[int]:
        return [_STAYS if isinstance(a, core.Literal) else known.get(a, _STAYS) for a in atoms]

    for equation in jaxpr.eqns:
        if any(given := read(equation.invars)):
            known.update(zip(equation.outvars, _through(equation, given), strict=True))
    return read(jaxpr.outvars)


def _through(equation: Any, given: list[int]) -> list[int]:
    name, most, results = equation.primitive.name, max(given), equation.outvars
    params, inner = equation.params, [*core.jaxprs_in_params(equation.params)]
    if name in _CALLS and inner:
        choice = [given[0] if name == "cond" else _STAYS] * len(results)
        return [*map(max, choice, *(_outputs(jaxpr, given) for jaxpr in inner))]
    if _is_harmless(equation):
        return [most if _is_real(atom) or most == _JUMPS else _STAYS for atom in results]
    if name == "while":
        tests, body = params["cond_nconsts"], params["body_jaxpr"].jaxpr
        carried = _settled(body, given[tests:], params["body_nconsts"], len(results))
        (going,) = _outputs(params["cond_jaxpr"].jaxpr, given[:tests] + carried)
        return [max(going, own) for own in carried]
    if name == "scan" and "num_carry" in params:
        return _settled(inner[0], given, params["num_consts"], params["num_carry"])
    for jaxpr in inner:
        # Any real argument of an unknown call may come to depend on any other.
        most = max(most, *_outputs(jaxpr, [_MOVES * _is_real(atom) for atom in jaxpr.invars]))
    if name in _STEPPED or (name == "sort" and len(given) > 1):
        most = _JUMPS
    return [most if _is_real(atom) else _JUMPS for atom in results]


def _settled(body: Any, given: list[int], first: int, carried: int) -> list[int]:
    """The results of a loop that carries so many of its arguments, from the ``first`` on."""
    for _ in range(_JUMPS * carried + 1):
        results, old = _outputs(body, given), given[first : first + carried]
        if (new := [*map(max, old, results)]) == old:
            break
        given = given[:first] + new + given[first + carried :]
    return new + results[carried:]


def _is_harmless(equation: Any) -> bool:
    """JAX's special functions and activations compare only to pick a formula or a branch."""
    name, operands = equation.primitive.name, equation.invars
    if name not in _COMPARISONS:
        return name in _HARMLESS
    frames = getattr(equation.source_info.traceback, "frames", ())
    return (name == "ne" and operands[0] is operands[1]) or any(
        frame.file_name in _MODULES or (frame.file_name, frame.function_name) in _OTHERS
        for frame in frames
    )


def _is_real(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(atom.aval.dtype, jnp.inexact))
