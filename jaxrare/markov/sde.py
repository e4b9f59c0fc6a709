"""Stochastic differential equations, and the Euler scheme that turns one into a chain."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.markov.chain import Chain, same_structure
from jaxrare.markov.fixing import fix
from jaxrare.primitives.streams import as_keys, new_seeds, offset

_SHORT = 4


@dataclasses.dataclass(frozen=True)
class SDE:
    """The Itô equation ``dX = drift(X) dt + diffusion(X) dW``, on any pytree of real arrays.

    Attributes:
        start: As in ``Chain``.
        drift: ``drift(state)`` has the structure of the state.
        diffusion: A number, or a function of the state. It returns one number for all components,
            or the structure of the state. There, a leaf with one more axis than the state's is a
            matrix that mixes independent noises; any other scales each component's own noise.
        params: If given, it is passed last to the three functions, as in ``Chain``.

    Example:
        >>> ou = SDE(lambda key: 0.0, drift=lambda x: -x, diffusion=2**0.5)
        >>> chain = ou.chain(dt=0.001, substeps=100)  # one step of the chain lasts 0.1
    """

    start: Any
    drift: Callable[..., Any]
    diffusion: Callable[..., Any] | float
    params: Any = None

    def __post_init__(self) -> None:
        if not callable(self.drift):
            raise TypeError(f"drift must be a function of the state; got {self.drift!r}.")
        if not (callable(self.diffusion) or isinstance(self.diffusion, numbers.Real)):
            raise TypeError(
                f"diffusion must be a Python number or a function of the state; got "
                f"{self.diffusion!r}. For a constant array, write lambda state: array."
            )
        fix(self, drift=lambda key, state: (state,), diffusion=lambda key, state: (state,))

    def chain(self, dt: float, substeps: int = 1) -> Chain:
        """The chain whose step is ``substeps`` Euler-Maruyama steps, each of length ``dt``.

        Questions see the state only after the last substep.
        """
        if not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
            raise ValueError(f"dt must be a positive number; got {dt!r}.")
        if not (isinstance(substeps, numbers.Integral) and substeps >= 1):
            raise ValueError(f"substeps must be a whole number of at least 1; got {substeps!r}.")
        scheme = Euler(self.drift, self.diffusion, float(dt), int(substeps))
        return Chain(self.start, scheme, self.params)


@dataclasses.dataclass(frozen=True)
class Euler:
    """A step that compares by value, so that equal chains share a compiled program."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any] | float
    dt: float
    substeps: int

    def __call__(self, key: Array, state: Any, *params: Any) -> Any:
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(state)):
            raise TypeError("The state of an SDE must be real: let start return 0.0, not 0.")
        if self.substeps == 1:
            return self._substep(key, state, params)
        seed = new_seeds(key)

        def substep(index: Array, carry: Any) -> Any:
            key = as_keys(offset(seed, time=index))
            return jax.tree.map(_apart, self._substep(key, _together(carry, state), params))

        first = jax.tree.map(_apart, state)
        return _together(jax.lax.fori_loop(0, self.substeps, substep, first), state)

    def _substep(self, key: Array, state: Any, params: tuple[Any, ...]) -> Any:
        structure: Any
        leaves, structure = jax.tree.flatten(state)
        drift = self.drift(state, *params)
        scale = self.diffusion(state, *params) if callable(self.diffusion) else self.diffusion
        if same_structure(scale, 0.0):
            scale = structure.unflatten([scale] * len(leaves))
        for name, value in (("drift", drift), ("diffusion", scale)):
            if not same_structure(value, state):
                raise TypeError(
                    f"{name} must return the structure of the state, {structure}; "
                    f"got {jax.tree.structure(value)}."
                )
        keys = [key] if len(leaves) == 1 else list(jax.random.split(key, len(leaves)))
        return jax.tree.map(self._move, structure.unflatten(keys), state, drift, scale)

    def _move(self, key: Array, value: Array, drift: Array, scale: Array) -> Array:
        if jnp.ndim(scale) > value.ndim:
            shocks = jax.random.normal(key, scale.shape[-1:], value.dtype)
            noise = jnp.matmul(scale, shocks, precision="highest")
        else:
            noise = scale * jax.random.normal(key, value.shape, value.dtype)
        return value + drift * self.dt + noise * math.sqrt(self.dt)


def _apart(leaf: Array) -> Any:
    """A short vector as separate numbers. XLA vectorises a CPU loop only over its last axis, which
    is then the paths. That makes a substep in the plane four times faster."""
    return tuple(leaf) if leaf.ndim == 1 and 0 < leaf.size <= _SHORT else leaf


def _together(parts: Any, like: Any) -> Any:
    return jax.tree.map(lambda _, leaf: jnp.asarray(leaf), like, parts)
