"""Markov processes in continuous time, given by the rates of their events."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.markov.chain import Chain, GuardedStep, check_functions, conformed
from jaxrare.markov.fixing import fix
from jaxrare.models.params import as_arguments
from jaxrare.primitives.noise import mixed
from jaxrare.primitives.pytrees import choose, pytree, static
from jaxrare.primitives.streams import as_keys, new_seeds, offset

# The most jumps that one step of a sampled chain may expect to make.
_MOST_JUMPS = 2**16
_LOTS = 2**16


@pytree
class JumpProcess:
    """A Markov process that waits an exponential time, and then jumps by one of its events.

    Attributes:
        start: As in ``Chain``. A state is any pytree of arrays.
        rates: ``rates(state)`` is a vector with the rate of each event; 0 where it cannot happen.
        jump: ``jump(state, event)`` is the state after the event with that index.
        params: If given, it is passed last to the three functions, as in ``Chain``.

    Example:
        >>> queue = JumpProcess(
        ...     start=lambda key: 0,
        ...     rates=lambda n: jnp.array([1.0, 2.0 * (n > 0)]),
        ...     jump=lambda n, event: n + jnp.array([1, -1])[event],
        ... )
    """

    start: Any = static()
    rates: Callable[..., Any] = static()
    jump: Callable[..., Any] = static()
    params: Any = None

    def __post_init__(self) -> None:
        check_functions(self, rates="state", jump="state, event")
        event = jax.ShapeDtypeStruct((), jnp.int32)
        fix(self, rates=lambda key, state: (state,), jump=lambda key, state: (state, event))

    def chain(self, dt: float) -> Chain:
        """The chain that looks at the process every ``dt``. It has no error of discretisation."""
        if not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
            raise ValueError(f"dt must be a positive number; got {dt!r}.")
        return Chain(self.start, _Sampled(self.rates, self.jump, float(dt)), self.params)


def jump_chain(process: JumpProcess) -> Chain:
    """The chain whose step is one jump, however long the wait before it."""
    return Chain(process.start, _Jump(process.rates, process.jump), process.params)


def rates_of(process: JumpProcess, states: Any) -> Float[Array, "lanes events"]:
    """The rates in each state."""
    step, extra = _Jump(process.rates, process.jump), as_arguments(process.params)
    return jax.vmap(lambda state: step.rates_in(state, extra))(states)


def successors(process: JumpProcess, states: Any, events: int) -> Any:
    """The state after each event, with leaves ``[lane, event, ...]``."""
    step, extra = _Jump(process.rates, process.jump), as_arguments(process.params)
    after = jax.vmap(lambda state, event: step.after(state, event, extra), (None, 0))
    return jax.vmap(after, (0, None))(states, jnp.arange(events, dtype=jnp.int32))


def quick_steps(model: Chain | JumpProcess) -> Chain:
    """A chain itself, or the jumps of a process from two draws each, however many events it has.

    It has the law of ``jump_chain``, whose very draws a checkpoint's paths are replayed from.
    """
    if isinstance(model, Chain):
        return model
    return Chain(model.start, _QuickJump(model.rates, model.jump), model.params)


def unsound(rates: Float[Array, "... events"]) -> Bool[Array, "..."]:
    """Where some rate is negative, infinite or NaN."""
    return ~((rates >= 0) & (rates < jnp.inf)).all(-1)


@dataclasses.dataclass(frozen=True)
class _Jump(GuardedStep):
    """One jump. Steps compare by value, so that equal chains share a compiled program."""

    rates: Callable[..., Any]
    jump: Callable[..., Any]

    def __call__(self, key: Array, state: Any, *params: Any) -> Any:
        event = jax.random.categorical(key, jnp.log(self.rates_in(state, params)))
        moved = self.after(state, event.astype(jnp.int32), params)
        return choose(self.stuck(state, *params), state, moved)

    def rates_in(self, state: Any, params: tuple[Any, ...]) -> Float[Array, " events"]:
        given = self.rates(state, *params)
        rates = jnp.asarray(given) if isinstance(given, list | tuple | np.ndarray) else given
        if not (isinstance(rates, jax.Array) and rates.ndim == 1 and rates.size):
            shape = f"shape {rates.shape}" if hasattr(rates, "shape") else repr(rates)
            raise TypeError(f"rates must return a vector with a rate for each event; got {shape}.")
        return rates.astype(float)

    def after(self, state: Any, event: Array, params: tuple[Any, ...]) -> Any:
        return conformed("jump", self.jump(state, event, *params), state, batch_axes=0)

    def stuck(self, state: Any, *params: Any) -> Array:
        rates = self.rates_in(state, params)
        return unsound(rates) | self._unusable(rates.sum())

    def complaint(self, state: Any, *params: Any) -> str:
        rates = self.rates_in(state, params)
        if unsound(rates):
            return (
                f"rates returned {rates} in the state {state}. Each rate must be finite and not "
                "negative; give an event that cannot happen the rate 0."
            )
        return self._about_total(state, float(rates.sum()))

    def _unusable(self, total: Array) -> Array:
        return total == 0

    def _about_total(self, state: Any, total: float) -> str:
        return (
            f"The state {state} has no way out, since all its rates are 0. For the time until "
            "the process stops there, make it the target of mean_hitting_time. To ask about the "
            "process while it lives, give the last step into that state the rate 0."
        )


@dataclasses.dataclass(frozen=True)
class _QuickJump(_Jump):
    """Each event gets whole lots, rounded at random so that the rarest keeps its chance."""

    def __call__(self, key: Array, state: Any, *params: Any) -> Any:
        rates, word = self.rates_in(state, params), jax.random.bits(key, (), jnp.uint32)
        shares = rates * (_LOTS / rates.sum())
        salts = mixed(np.arange(len(rates), dtype=np.uint32))
        other = jax.random.bits(jax.random.fold_in(key, 1), (), jnp.uint32)
        dither = (mixed(other + salts) + 0.5) * 2.0**-32
        lots = (shares.astype(jnp.uint32) + (shares - jnp.floor(shares) > dither)).cumsum()
        event = (lots <= word % jnp.maximum(lots[-1], 1)).sum(dtype=jnp.int32)
        return choose(self.stuck(state, *params), state, self.after(state, event, params))


@dataclasses.dataclass(frozen=True)
class _Sampled(_Jump):
    """Every jump within ``dt``. A state with no way out stays as it is."""

    dt: float

    def __call__(self, key: Array, state: Any, *params: Any) -> Any:
        seed = new_seeds(key)

        def wait(state: Any, jumps: Array) -> Array:
            total = self.rates_in(state, params).sum()
            draw = jax.random.exponential(as_keys(offset(seed, 1, jumps)))
            return jnp.where(self.stuck(state, *params) | (total == 0), jnp.inf, draw / total)

        def jump(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            state, due, jumps = carry
            state = _Jump.__call__(self, as_keys(offset(seed, 0, jumps)), state, *params)
            return state, due + wait(state, jumps + 1), jumps + 1

        def going(carry: tuple[Any, Array, Array]) -> Array:
            # A state that expects more jumps is stuck, so chance never reaches this bound.
            return (carry[1] <= self.dt) & (carry[2] < 2 * _MOST_JUMPS)

        none = jnp.int32(0)
        return jax.lax.while_loop(going, jump, (state, wait(state, none), none))[0]

    def _unusable(self, total: Array) -> Array:
        return total * self.dt > _MOST_JUMPS

    def _about_total(self, state: Any, total: float) -> str:
        return (
            f"In the state {state} the process makes about {total * self.dt:.3g} jumps in "
            f"dt={self.dt}, and the most is {_MOST_JUMPS}. Use a smaller dt."
        )
