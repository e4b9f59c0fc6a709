"""A Markov chain, given by how it starts and how it steps."""

import abc
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.markov.fixing import Pinned, fix
from jaxrare.markov.starts.laws import uses_key
from jaxrare.models.params import as_arguments
from jaxrare.primitives.pytrees import pytree, static, take
from jaxrare.primitives.streams import Seeds, map_keyed, new_seeds
from jaxrare.runtime.identity import Code


class Dynamics(Protocol):
    """What an engine asks of a chain: the user's ``Chain``, or one derived from it."""

    def begin(self, seeds: Seeds) -> Any:
        """One first state for each seed."""

    def advance(self, seeds: Seeds, states: Any) -> Any:
        """Each state, one step later."""

    def stuck(self, states: Any) -> Any:
        """Which states no step can be taken from."""


class GuardedStep(abc.ABC):
    """A step that cannot be taken from some states. An integer state has no NaN to say so."""

    @abc.abstractmethod
    def stuck(self, state: Any, *params: Any) -> Array:
        """Whether this is such a state. The step must leave it as it is."""

    @abc.abstractmethod
    def complaint(self, state: Any, *params: Any) -> str:
        """What is wrong with such a state, and what to do."""


@pytree
class Chain:
    """A Markov chain on any pytree of arrays, integers included.

    Attributes:
        start: A pytree of constants and of laws, as for the inputs of a ``Model``; or a function
            ``start(key)`` that draws one first state.
        step: ``step(key, state)`` draws the next state, with the same shapes and dtypes.
        params: If given, it is passed last to each function. New values of its floats and arrays
            do not compile again, as new values in a closure would.
        duration: ``duration(state)`` is the time that the chain spends in a state. Horizons, mean
            times and shares are then in time, and not in steps.

    Example:
        >>> walk = Chain(lambda key: 0.0, lambda key, z: z + jax.random.normal(key))
    """

    start: Any = static()
    step: Callable[..., Any] = static()
    params: Any = None
    duration: Callable[..., Any] | None = static(default=None)

    def __post_init__(self) -> None:
        check_functions(self, step="key, state")
        if self.duration is not None:
            check_functions(self, duration="state")
        fix(self, step=lambda key, state: (key, state), duration=lambda key, state: (state,))

    def begin(self, seeds: Seeds) -> Any:
        """One first state for each seed."""
        states = map_keyed(lambda key: self.start(key, *self._extra), seeds)
        if not jax.tree.leaves(states):
            raise TypeError(f"start must return a state made of arrays; got {states!r}.")
        # A Python number is weakly typed, which a loop's carry must not be.
        return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), states)

    def advance(self, seeds: Seeds, states: Any) -> Any:
        """Each state, one step later."""
        moved = map_keyed(lambda key, state: self.step(key, state, *self._extra), seeds, states)
        return conformed("step", moved, states)

    def stuck(self, states: Any) -> Any:
        """Which states no step can be taken from, for their rates or their duration."""
        stuck: Any = False
        if isinstance(step := self.step, GuardedStep):
            stuck = jax.vmap(lambda state: step.stuck(state, *self._extra))(states)
        if self.duration is not None:
            stuck |= ~((durations := self.durations(states)) >= 0) | (durations == jnp.inf)
        return stuck

    def durations(self, states: Any) -> Float[Array, " lanes"]:
        """The time spent in each state."""
        if (duration := self.duration) is None:
            return jnp.ones(len(jax.tree.leaves(states)[0]))
        return measure("duration", lambda state: duration(state, *self._extra), states)

    def complaint(self, state: Any) -> str | None:
        """Why no step can be taken from one state, if that is so."""
        state = jax.tree.map(jnp.asarray, state)
        if isinstance(self.step, GuardedStep) and self.step.stuck(state, *self._extra):
            return self.step.complaint(state, *self._extra)
        duration = self.durations(take(state, None))[0]
        if duration < 0 or duration == jnp.inf:
            return (
                f"duration returned {duration} in the state {state}. It must not be negative, and "
                "may be infinite only in the target, or where a hitting_probability has failed."
            )
        return None

    def fingerprint(self, **readings: Callable[[Any, Any], Any]) -> dict[str, Any]:
        """What the chain does on fixed keys, and what each reading makes of two successive states.

        It tells this chain from another across processes, which a function's identity cannot. The
        code shows an edit that those steps do not meet.
        """

        def probe() -> dict[str, Any]:
            first, second, third = new_seeds(jax.random.key(0), 3, 16)
            previous = self.advance(second, self.begin(first))
            current = self.advance(third, previous)
            values = {name: read(previous, current) for name, read in readings.items()}
            values |= {} if self.duration is None else {"duration": self.durations(current)}
            return values | {"chain": current}

        values = probe() | {"params": self.params}
        seen = {name: [*map(np.asarray, jax.tree.leaves(tree))] for name, tree in values.items()}
        return seen | {"code": Code.of([jax.make_jaxpr(probe)()])}

    @property
    def own_start(self) -> Any:
        """The start, as it was before any question."""
        start = self.start
        while isinstance(start, Pinned):
            start = start.function
        return start

    @property
    def starts_at_random(self) -> bool:
        """Whether the first state depends on the key."""
        return uses_key(self.start, *self._extra)

    @property
    def _extra(self) -> tuple[Any, ...]:
        return as_arguments(self.params)


def check_functions(model: Any, **usages: str) -> None:
    """Refuse any of these attributes that cannot be called."""
    for name, usage in usages.items():
        if not callable(given := getattr(model, name)):
            raise TypeError(
                f"{name} must be a function; got {given!r}. Write it as lambda {usage}: ..."
            )


def conformed(name: str, moved: Any, states: Any, batch_axes: int = 1) -> Any:
    """What a function of the user's made of some states, in their dtypes, or an error."""
    moved = jax.tree.map(lambda leaf: jnp.asarray(leaf) if np.isscalar(leaf) else leaf, moved)
    old, new = jax.tree.leaves(states), jax.tree.leaves(moved)
    if not same_structure(moved, states) or not all(map(_fits, new, old)):
        raise TypeError(
            f"{name} returned {_describe(moved, batch_axes)}, but start returned "
            f"{_describe(states, batch_axes)}. Make them agree in structure, shape and dtype: "
            "for a real state, start at 0.0."
        )
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), moved, states)


def same_structure(first: Any, second: Any) -> bool:
    """Whether two pytrees differ in their leaves at most."""
    structure: Any = jax.tree.structure(first)
    return structure == jax.tree.structure(second)


def has_nan(states: Any) -> Bool[Array, " lanes"]:
    """Which states hold a NaN. A comparison would hide it, and pass it off as a miss."""
    flags = [jnp.isnan(leaf).any(range(1, leaf.ndim)) for leaf in jax.tree.leaves(states)]
    return jnp.stack(flags).any(0)


def measure(name: str, function: Callable[..., Any], *states: Any) -> Float[Array, " lanes"]:
    """A scalar function of each state, as a float that is NaN where the state holds one."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of a state; got {function!r}.")
    values = jax.vmap(function)(*states)
    if not isinstance(values, jax.Array) or values.ndim != 1 or jnp.iscomplexobj(values):
        raise TypeError(
            f"{name} must return one real number for one state; got {_describe(values)}."
        )
    return jnp.where(has_nan(states), jnp.nan, values.astype(float))


def log_sizes(
    observable: Callable[[Any], Any], states: Any, in_logs: bool
) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
    """The log of the size of an observable in each state, and its sign."""
    values = measure("observable", observable, states)
    return (values, jnp.ones_like(values)) if in_logs else (jnp.log(abs(values)), jnp.sign(values))


def _fits(new: Array, old: Array) -> bool:
    """Whether a leaf can take the place of another with nothing lost."""
    return new.shape == old.shape and jnp.result_type(new, old) == old.dtype


def _describe(states: Any, batch_axes: int = 1) -> str:
    return str(jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape[batch_axes:])}", states))
