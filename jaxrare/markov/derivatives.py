"""Derivatives of a sampled answer in the ``params`` of its process, by asking on either side.

The log of a rare answer is steep and nearly straight, so two runs a few nats apart give its slope
to about their own error. That holds for every question and method, and for whatever the params
move. A path's likelihood ratio would be noisier with every jump, and sees only rates and drifts.
"""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrare.markov import chains
from jaxrare.markov.chain import GuardedStep
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.sde import Euler
from jaxrare.primitives.continuity import may_step
from jaxrare.primitives.pytrees import is_traced, pytree, take, with_leaves
from jaxrare.primitives.tangents import held_constant, refused
from jaxrare.results.derivative import NOISY, Slopes, with_derivative
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.controls import as_key
from jaxrare.runtime.pieces import branch, peek, repeat
from jaxrare.runtime.rules import zero_with_gradient
from jaxrare.runtime.settings import leaving_transforms

P = ParamSpec("P")

# The moves of the log of a number, and the first that is tried. The answer's log should move a nat.
_MOVES, _FIRST, _NATS = 2.0 ** -np.arange(2, 16, dtype=np.float32), 2, 1.0
# A move is too long if the second difference is this share of the first, beyond so many errors.
_BENT, _SURE = 0.35, 3.0
_MOST_PAIRS, _FINE, _DEARER, _EXACT = 16, 0.04, 16, 1e-15
_ONLY_PARAMS = "The answer for a process has a derivative only in its params."
_CAUSE = (
    "Runs on either side failed or hardly differ, or the rates or jumps have a step in that "
    "number. A number moves by a share of itself, so one near zero moves little. Ask for a smaller "
    "relative_error."
)


def by_differences(question: Callable[P, Estimate], solves: bool = False) -> Callable[P, Estimate]:
    """Decorate a public question. If it ``solves`` a process, it has a derivative of its own."""
    signature = inspect.signature(question)

    @functools.wraps(question)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> Estimate:
        call = signature.bind(*arguments, **options)
        named: dict[str, Any] = dict(call.arguments)
        named |= named.pop("controls", {})
        model, is_process = named["chain"], isinstance(named["chain"], JumpProcess)
        is_known = is_process or isinstance(getattr(model, "step", None), Euler | GuardedStep)
        if not (is_known and is_traced(model.params)):
            return question(*arguments, **options)
        ask: Any = functools.partial(question, **named)
        key, held = as_key(named["key"]), held_constant(model)
        # Under jit even a constant is traced.
        if solves and is_process and not is_traced((key, held, jnp.zeros(()))):
            if is_traced(estimate := ask()):
                return estimate
        else:
            refused(_closures(held, named), _ONLY_PARAMS)
            with leaving_transforms((key, held), True):
                estimate = ask(chain=held)
        return _attached(estimate, ask, key, model)

    return wrapped


def unless_solved(question: Callable[P, Estimate]) -> Callable[P, Estimate]:
    """The same for a question that does."""
    return by_differences(question, solves=True)


def _closures(model: Any, named: dict[str, Any]) -> Any:
    """What the model and the readings of its state close over."""
    chain, seeds = chains.steps_of(model), jnp.zeros((1, 2), jnp.uint32)
    readings = (named.get(name) for name in ("coordinate", "observable", "log_observable"))

    def read() -> Any:
        states = chain.advance(seeds, chain.begin(seeds))
        return [jax.vmap(reading)(states) for reading in readings if callable(reading)]

    return jax.make_jaxpr(read)().consts


def _attached(estimate: Estimate, ask: Any, key: Array, model: Any) -> Estimate:
    def gradient(held: Any, slots: tuple[int, ...]) -> Array:
        middle = dataclasses.replace(estimate, _outcome=held[2])
        return _Sides(ask, held[1], held[0], slots, middle).slopes().delivered(_CAUSE)

    change = zero_with_gradient(gradient, (model, key, estimate._outcome))
    return with_derivative(estimate, change, model.params, estimate._log_ceiling is not None)


@pytree
class _Pairs:
    """For one number: the pairs made, the next move and the longest, and what each move has found.

    Attributes:
        precisions: Those of the ``slopes``, summed over the pairs.
    """

    number: Array
    move: Array
    longest: Array
    slopes: Array
    precisions: Array

    def pooled(self) -> Array:
        """The slope and its error."""
        precisions = self.precisions * (jnp.arange(len(_MOVES)) >= self.longest)
        return jnp.stack([precisions / precisions.sum() @ self.slopes, precisions.sum() ** -0.5])


@dataclasses.dataclass(frozen=True)
class _Sides:
    """Runs on either side of the ``middle`` one, in the model's leaves in ``slots``."""

    ask: Any
    key: Array
    model: Any
    slots: tuple[int, ...]
    middle: Estimate

    def slopes(self) -> Slopes:
        """A noisy entry is of use if others dwarf it, both as slopes and as elasticities."""
        leaves = jax.tree.leaves(self.model)
        numbers, unravel = ravel_pytree([leaves[slot] for slot in self.slots])
        usable = np.repeat(self._continuous(), [np.size(leaves[slot]) for slot in self.slots])

        def one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index, found = carry
            wanted = jnp.asarray(usable)[index] & jnp.isfinite(self._read(self.middle)).all()
            more = functools.partial(self._added, numbers, unravel, index)

            def add(pairs: _Pairs) -> _Pairs:
                slope, error = pairs.pooled()
                return branch(peek(wanted & ~(error < _FINE * abs(slope) + _EXACT)), more, pairs)

            first = _Pairs(*jnp.array([0, _FIRST, 0], jnp.int32), *jnp.zeros((2, len(_MOVES))))
            return index + 1, found.at[:, index].set(repeat(_MOST_PAIRS, add, first).pooled())

        values, errors = repeat(len(numbers), one, (jnp.int32(0), jnp.zeros((2, len(numbers)))))[1]
        errors *= errors > _EXACT
        units, known = jnp.where(numbers == 0, 1, numbers), errors < NOISY * abs(values)
        largest = [jnp.where(known, abs(own), 0).max() for own in (values, values / units)]
        sizes = jnp.minimum(largest[0] / abs(units), largest[1])
        return Slopes.of(values / units, errors / abs(units), sizes)

    def _added(self, numbers: Array, unravel: Any, index: Array, pairs: _Pairs) -> _Pairs:
        """With one more pair of runs, which share a key."""
        move = jnp.asarray(_MOVES, float)[pairs.move]
        key, own = jax.random.fold_in(self.key, 2**30 + pairs.number), numbers[index]

        def run(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = (2 * carry[0] - 1) * move
            moved = numbers.at[index].set(jnp.where(own == 0, shift, own * jnp.exp(shift)))
            return carry[0] + 1, carry[1].at[carry[0]].set(self._at(key, unravel(moved)))

        (low, high), errors = repeat(2, run, (jnp.int32(0), jnp.zeros((2, 2))))[1].T
        middle, error = self._read(self.middle)
        change, variance = (high - low) / 2, jnp.sum(errors**2) / 4
        allowed = _BENT * abs(change) + _SURE * 2 * jnp.sqrt(variance + error**2)
        is_bent, is_usable = abs(high + low - 2 * middle) > allowed, jnp.isfinite(change + variance)
        # A number that the runs do not feel gives the same answer to the last bit.
        weight = jnp.where(high == low, 1e36, move**2 / (variance + (1e-7 * middle) ** 2))
        precisions = pairs.precisions.at[pairs.move].add(jnp.where(is_usable, weight, 0))
        step = weight / precisions[pairs.move] * (change / move - pairs.slopes[pairs.move])
        longest = jnp.where(is_bent, pairs.move + 1, pairs.longest)
        grows = (abs(change) < _NATS) | (self.middle._log_ceiling is None)
        following = jnp.where(is_usable & ~is_bent, pairs.move - grows, pairs.move + 2)
        slopes = pairs.slopes.at[pairs.move].add(jnp.where(is_usable, step, 0))
        following = following.clip(longest, len(_MOVES) - 1)
        return _Pairs(pairs.number + 1, following, longest, slopes, precisions)

    def _at(self, key: Array, values: list[Array]) -> Array:
        """NaN where the process cannot be made, or the run fails or is far dearer."""
        moved = with_leaves(self.model, self.slots, values)
        controls: dict[str, Any] = {"checkpoint": None}
        if not is_traced(spent := self.middle.evaluations) and "max_evaluations" not in (
            self.ask.keywords
        ):
            controls["max_evaluations"] = max(_DEARER * spent, 2**30)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            model = dataclasses.replace(self.model, params=moved.params)
            return self._read(self.ask(key=key, chain=model, **controls))
        return jnp.full(2, jnp.nan)

    def _read(self, estimate: Estimate) -> Array:
        """The log and its error, or the value and its error if that may have either sign."""
        found = jnp.array([estimate.log_value, estimate.relative_error], float)
        if self.middle._log_ceiling is None:
            found = jnp.array([estimate.value, abs(estimate.value) * found[1]], float)
        return jnp.where(estimate.ok | (estimate.status == Status.FEW_ANCESTORS), found, jnp.nan)

    def _continuous(self) -> list[bool]:
        """Counts make an answer a staircase in a number that is rounded, or compared with them."""
        if not isinstance(step := chains.steps_of(self.model).step, GuardedStep):
            return [True] * len(self.slots)
        leaves = jax.tree.leaves(self.model)

        def read(*values: Any) -> Any:
            own = with_leaves(self.model, self.slots, values)
            state = take(chains.steps_of(own).begin(np.zeros((1, 2), np.uint32)), 0)
            return state, step.rates(state, own.params), step.jump(state, jnp.int32(0), own.params)

        jaxpr = jax.make_jaxpr(read)(*(leaves[slot] for slot in self.slots)).jaxpr
        return [not may_step(jaxpr, [slot == own for own in self.slots]) for slot in self.slots]
