"""Runs a user's function so that its arithmetic on counts never wraps round unseen.

Counts are int32, which a score can index with, and in which 1300 cubed overflows. So the function
is traced, and replayed with a float beside each integer that comes from a count. Comparisons and
conversions to floats use the float where the integer has wrapped. Any other use of a wrapped
integer is reported.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

_GROWING = {
    *("add", "sub", "mul", "integer_pow", "square", "pow", "shift_left", "dot_general"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod", "scatter-add", "scatter-mul"),
    *("convert_element_type", "polynomial", "one_minus_square"),
}
# Operations that mean the same on floats, and the arguments that are indices rather than numbers.
_ALSO_ON_FLOATS = dict.fromkeys(
    [
        *_GROWING,
        "neg",
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "slice",
        "concatenate",
        "transpose",
    ],
    (),
) | {"select_n": (0,), "gather": (1,), "scatter-add": (1,), "scatter-mul": (1,)}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}


@dataclasses.dataclass(frozen=True)
class _Count:
    """An integer that is right modulo its range, and a float that is right to its rounding."""

    exact: Array
    rough: Array

    @classmethod
    def of(cls, value: Any) -> Any:
        """A signed integer as a count, and anything else as it is."""
        if isinstance(value, _Count) or not is_count(value):
            return value
        return cls(value, jnp.asarray(value).astype(float))

    @property
    def wrapped(self) -> Array:
        return ~(abs(self.rough - self.exact) < jnp.iinfo(self.exact.dtype).max / 1.0)

    @property
    def best(self) -> Array:
        return jnp.where(self.wrapped, self.rough, self.exact)


def is_count(leaf: Any) -> bool:
    """Whether a leaf holds signed integers."""
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.signedinteger)


def has_powers(jaxpr: Any) -> bool:
    """Whether a program takes a power of integers."""
    return any(map(_holds_power, jaxpr.eqns))


def guarded(function: Callable[[Any], Any], sample: Any, powers: bool) -> tuple[Any, Array]:
    """``function(sample)``, and whether it used a count that had overflowed."""
    leaves = jax.tree.leaves(sample)
    if not (powers or any(map(is_count, leaves))):
        return function(sample), jnp.bool_(False)
    closed, shapes = jax.make_jaxpr(functools.partial(function), return_shape=True)(sample)
    results, lost = _replay(closed, leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), lost


def _replay(closed: Any, arguments: Sequence[Any]) -> tuple[list[Any], Array]:
    """Plain values in and out, of which every signed integer is taken for a count."""
    replay = _Replay()
    results = replay.run(closed, [_Count.of(argument) for argument in arguments])
    return [replay.plain(result) for result in results], replay.lost


class _Replay:
    """An interpreter of jaxprs. ``lost`` is whether a wrapped integer has been used."""

    def __init__(self) -> None:
        self.lost: Array = jnp.bool_(False)

    def plain(self, value: Any) -> Any:
        if isinstance(value, _Count):
            self.lost |= value.wrapped.any()
            return value.exact
        return value

    def run(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        used = {id(atom) for equation in jaxpr.eqns for atom in equation.invars}
        used |= set(map(id, jaxpr.outvars))
        unused = None
        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            dropped = len(results) == 1 and id(equation.outvars[0]) not in used
            # JAX takes a power by six squarings, and drops the last square and the exponent's
            # higher bits.
            if dropped and unused is not None and equation.primitive.name == "shift_right_logical":
                self.lost |= ((_Count.of(results[0]).exact != 0) & (abs(unused.best) > 1)).any()
            unused = results[0] if dropped and isinstance(results[0], _Count) else None
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, values: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if not (any(isinstance(value, _Count) for value in values) or _holds_power(equation)):
            return _bind(equation, values)
        if name in ("jit", "pjit"):
            return self.run(_in_signed_integers(params["jaxpr"]), values)
        counts = [_Count.of(value) for value in values]
        exact = [count.exact if isinstance(count, _Count) else count for count in counts]
        if name in _COMPARISONS:
            wrapped = counts[0].wrapped | counts[1].wrapped
            (roughly,) = _bind(equation, [count.best for count in counts])
            return [jnp.where(wrapped, roughly, _bind(equation, exact)[0])]
        kind = equation.outvars[0].aval.dtype if equation.outvars else bool
        if name == "convert_element_type" and jnp.issubdtype(kind, jnp.inexact):
            return [counts[0].best.astype(kind)]
        if name in _ALSO_ON_FLOATS and jnp.issubdtype(kind, jnp.signedinteger):
            rough = [
                self.plain(value) if place in _ALSO_ON_FLOATS[name] else _Count.of(value).best
                for place, value in enumerate(values)
            ]
            return [_Count(_bind(equation, exact)[0], _on_floats(equation, rough))]
        return [_Count.of(result) for result in self._other(equation, [*map(self.plain, values)])]

    def _other(self, equation: Any, values: list[Any]) -> list[Any]:
        """An operation on plain integers. One with a program inside is replayed in turn."""
        name, params = equation.primitive.name, equation.params
        inner = list(core.jaxprs_in_params(params))
        if not any(map(_can_grow, inner)):
            return _bind(equation, values)
        if name == "cond":
            branches = [functools.partial(_replay, branch) for branch in params["branches"]]
            if params.get("branches_platforms") is not None:
                return _bind(equation, values)
            results, lost = jax.lax.switch(values[0], branches, values[1:])
        elif name == "scan":
            results, lost = _scan(params, values)
        elif name == "while":
            results, lost = _while(params, values)
        else:
            # A function with its own derivative must stay whole, so its replay only keeps watch.
            results, lost = _bind(equation, values), jnp.bool_(False)
            if len(inner) == 1 and len(inner[0].invars) == len(values) and not inner[0].constvars:
                lost = _replay(inner[0], jax.lax.stop_gradient(values))[1]
        self.lost |= lost
        return results


def _in_signed_integers(closed: Any) -> Any:
    """JAX 0.12 takes ``lcm`` in unsigned integers. Hashes wrap those, so they are not watched."""

    def lcm(first: Array, second: Array) -> Array:
        return abs(first) * (abs(second) // jnp.maximum(jnp.gcd(first, second), 1))

    if re.match(r"lcm at .*jax._src", closed.jaxpr.debug_info.func_src_info):
        return jax.make_jaxpr(lcm)(*closed.in_avals)
    return closed


def scan_sizes(params: Any) -> list[int]:
    """How many of a scan's operands are constants and how many are carried, in any JAX."""
    if "num_consts" in params:
        return [params["num_consts"], params["num_carry"]]
    return [len(group) for group in params["ft_in"].unpack()[:2]]


def _scan(params: Any, values: list[Any]) -> tuple[list[Any], Array]:
    first, size = scan_sizes(params)

    def step(carry: list[Any], items: list[Any]) -> Any:
        results, lost = _replay(params["jaxpr"], [*values[:first], *carry, *items])
        return results[:size], (results[size:], lost)

    start, items = values[first : first + size], values[first + size :]
    carry, (stacks, lost) = jax.lax.scan(step, start, items, params["length"], params["reverse"])
    return [*carry, *stacks], lost.any()


def _while(params: Any, values: list[Any]) -> tuple[list[Any], Array]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(carry: list[Any], lost: Array) -> Any:
        (again,), lost_too = _replay(params["cond_jaxpr"], [*values[:first], *carry])
        return carry, lost | lost_too, again

    return jax.lax.while_loop(
        lambda state: state[2] & ~state[1],
        lambda state: tested(*_replay(params["body_jaxpr"], [*values[first:second], *state[0]])),
        tested(values[second:], jnp.bool_(False)),
    )[:2]


def _holds_power(equation: Any) -> bool:
    """A power outgrows int32 so soon that it is watched whatever its integers come from."""
    name, atoms = equation.primitive.name, equation.invars
    constant = all(isinstance(atom, core.Literal) for atom in atoms)
    squares = name == "mul" and (constant or atoms[0] is atoms[1])
    if (squares or name in ("integer_pow", "square")) and is_count(equation.outvars[0].aval):
        return True
    return any(map(has_powers, core.jaxprs_in_params(equation.params)))


def _can_grow(jaxpr: Any) -> bool:
    return any(
        (equation.primitive.name in _GROWING and is_count(equation.outvars[0].aval))
        or any(map(_can_grow, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _on_floats(equation: Any, values: list[Any]) -> Array:
    name = equation.primitive.name
    if name == "shift_left":
        return values[0] * 2 ** values[1]
    if name == "convert_element_type":
        return values[0]
    if name.startswith("scatter"):
        combine = jax.lax.scatter_add if name == "scatter-add" else jax.lax.scatter_mul
        return combine(*values, equation.params["dimension_numbers"], mode=equation.params["mode"])  # type: ignore[misc, call-arg]
    changed = {"preferred_element_type", "out_dtype"} & equation.params.keys()
    return _bind(equation, values, **dict.fromkeys(changed))[0]


def _bind(equation: Any, values: list[Any], **changes: Any) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]
