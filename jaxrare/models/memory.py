"""What a function needs for one sample, and batches of samples that fit in memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

# The working arrays of one batch hold about this many numbers.
_MOST_NUMBERS = 2**25
# A card multiplies and adds about so many times while it writes one number.
_TERMS_A_NUMBER = 16
_PRODUCTS = "dot_general", "conv_general_dilated", "cholesky", "eigh", "lu", "qr", "svd"


def working_size(jaxpr: Any, varying: int) -> int:
    """The most numbers alive at once that depend on the first ``varying`` arguments.

    Anything else is computed once for all samples. Fusion can only lower the figure.
    """
    last_use = {
        atom: place
        for place, equation in enumerate(jaxpr.eqns)
        for atom in equation.invars
        if not isinstance(atom, core.Literal)
    }
    alive, most = {atom: _size(atom) for atom in jaxpr.invars[:varying]}, 0
    for place, equation in enumerate(jaxpr.eqns):
        used = [a for a in equation.invars if not isinstance(a, core.Literal) and a in alive]
        if not used:
            continue
        alive |= {atom: _size(atom) for atom in equation.outvars}
        inner = (working_size(j, len(j.invars)) for j in core.jaxprs_in_params(equation.params))
        most = max(most, sum(alive.values()) + max(inner, default=0))
        for atom in [*used, *equation.outvars]:
            if last_use.get(atom, place) == place:
                alive.pop(atom, None)
    return most


def work_of(jaxpr: Any) -> float:
    """About how many numbers a program writes. Infinite if it has a loop of unknown length."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "while" or name.endswith(("callback", "ffi_call")):
            return math.inf
        own: float = sum(map(_size, equation.outvars))
        if name in _PRODUCTS:
            # Exact for a product of two matrices, and the right order for the others.
            own += (
                math.prod(map(_size, [*equation.invars, *equation.outvars])) ** 0.5
                / _TERMS_A_NUMBER
            )
        inner = sum(map(work_of, core.jaxprs_in_params(params)))
        total += own + inner * (max(params["length"], 1) if name == "scan" else 1)
    return total


def batch_size(working: int) -> int:
    """The samples that fit in memory at once, given a function's ``working_size``."""
    return max(_MOST_NUMBERS // max(working, 1), 1)


def in_batches(function: Callable[[Any], Any], samples: Any, working: int) -> Any:
    """``function(samples)``, given its ``working_size`` for each of them."""
    number, most = len(jax.tree.leaves(samples)[0]), batch_size(working)
    if number <= most:
        return function(samples)
    # Equal batches share one copy of the code, so equal samples get equal results.
    batches = -(-number // most)
    rows = (jax.numpy.arange(batches * -(-number // batches)) % number).reshape(batches, -1)

    # A gradient would otherwise keep the working arrays of every batch.
    @jax.checkpoint
    def run(own: Any) -> Any:
        return function(jax.tree.map(lambda leaf: leaf[own], samples))

    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:number], jax.lax.map(run, rows))


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))
