"""Evaluate a user's traced function with other values for its random draws."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array


class Rewriting:
    """JAX makes all its laws from random bits and gamma variates, which a subclass replaces.

    A pytree is ``carried`` from each draw to the next, through branches and loops.
    """

    enters_loops = True

    def bits(self, drawn: Array, carried: Any, is_uniform: bool) -> tuple[Array, Any]:
        """Other bits. Those that do not become a uniform serve as seeds or as integers."""
        raise NotImplementedError

    def gamma(self, drawn: Array, shape: Array, carried: Any) -> tuple[Array, Any]:
        """Other logs of gamma variates."""
        raise NotImplementedError

    @classmethod
    def numbers(cls, program: Any, turns: int = 1) -> int:
        """How many numbers a program draws, if each ``while_loop`` makes so many turns."""
        total = 0
        for equation in program.eqns:
            inner = sum(cls.numbers(each, turns) for each in jaxprs_in_params(equation.params))
            is_loop = equation.primitive.name == "while"
            total += inner * (turns if is_loop else equation.params.get("length", 1))
            if equation.primitive.name in ("random_bits", "random_gamma"):
                total += equation.outvars[0].aval.size
        return total

    def run(self, closed: Any, carried: Any, *arguments: Any) -> tuple[list[Any], Any]:
        """The results of a closed jaxpr, and what was carried."""
        program = closed.jaxpr
        names = [*program.constvars, *program.invars]
        known = dict(zip(names, [*closed.consts, *arguments], strict=True))
        # Random bits become a uniform by a shift.
        shifts = (e for e in program.eqns if e.primitive.name == "shift_right_logical")
        uniforms = {id(equation.invars[0]) for equation in shifts}

        def read(name: Any) -> Any:
            return name.val if isinstance(name, Literal) else known[name]

        for equation in program.eqns:
            kind, params = equation.primitive.name, equation.params
            inputs, draws = (
                [*map(read, equation.invars)],
                map(self.numbers, jaxprs_in_params(params)),
            )
            kind = kind if kind.startswith("random_") or any(draws) else ""
            if kind in ("jit", "pjit"):
                results, carried = self.run(params["jaxpr"], carried, *inputs)
            elif kind == "cond":
                branches = [functools.partial(self.run, each) for each in params["branches"]]
                results, carried = jax.lax.switch(inputs[0], branches, carried, *inputs[1:])
            elif kind in ("while", "scan") and self.enters_loops:
                loop = self._while if kind == "while" else self._scan
                results, carried = loop(equation, carried, inputs)
            else:
                free = [*dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal))]
                alone = program.replace(
                    constvars=free, invars=[], outvars=equation.outvars, eqns=[equation]
                )
                results = jaxpr_as_fun(ClosedJaxpr(alone, [*map(read, free)]))()
            if kind == "random_bits":
                new, carried = self.bits(results[0], carried, id(equation.outvars[0]) in uniforms)
                results = [new]
            elif kind == "random_gamma":
                old = results[0] if params["log_space"] else jnp.log(results[0])
                new, carried = self.gamma(old, jnp.asarray(inputs[1]), carried)
                new = jnp.where(
                    new == old, results[0], new if params["log_space"] else jnp.exp(new)
                )
                results = [new.astype(old.dtype)]
            known.update(zip(equation.outvars, results, strict=True))
        return [*map(read, program.outvars)], carried

    def _while(self, equation: Any, carried: Any, inputs: list[Any]) -> tuple[list[Any], Any]:
        params = equation.params
        middle = params["cond_nconsts"]
        end = middle + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda loop: jaxpr_as_fun(params["cond_jaxpr"])(*inputs[:middle], *loop[0])[0],
            lambda loop: self.run(params["body_jaxpr"], loop[1], *inputs[middle:end], *loop[0]),
            (inputs[end:], carried),
        )

    def _scan(self, equation: Any, carried: Any, inputs: list[Any]) -> tuple[list[Any], Any]:
        """What is scanned over has one axis more outside the body than inside."""
        body = equation.params["jaxpr"]
        sides = (equation.invars, body.jaxpr.invars), (equation.outvars, body.jaxpr.outvars)
        end, kept = (
            sum(a.aval.ndim == b.aval.ndim for a, b in zip(*side, strict=True)) for side in sides
        )

        def turn(loop: Any, rows: list[Any]) -> tuple[Any, list[Any]]:
            results, carried = self.run(body, loop[1], *inputs[: end - kept], *loop[0], *rows)
            return (results[:kept], carried), results[kept:]

        first, order = (inputs[end - kept : end], carried), equation.params["reverse"]
        last, rows = jax.lax.scan(turn, first, inputs[end:], equation.params["length"], order)
        return [*last[0], *rows], last[1]
