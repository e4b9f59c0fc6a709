"""A network of formulas as a jump process, and what it requires of its parameters."""

import dataclasses
import difflib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.sbml.formulas import Expression, values_of
from jaxrare.markov.sbml.precision import as_seen, in_float64, is_representable
from jaxrare.primitives.pytrees import is_traced, pytree

_MOST_COUNT = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Requirement:
    """A formula of the parameters that must lie in a range, and perhaps be a whole number.

    Attributes:
        complaint: What to say otherwise, with ``{}`` for the value.
    """

    formula: Expression
    complaint: str
    least: float = 0
    most: float = _MOST_COUNT
    whole: bool = True

    def holds(self, xp: Any, value: Any) -> Any:
        """Whether a value meets it, but for the rounding of the numbers that it came from."""
        near = abs(value - xp.round(value)) <= xp.minimum(1e-6 * abs(value), 0.01)
        return (self.least <= value) & (value <= self.most) & (near | (not self.whole))


@dataclasses.dataclass(frozen=True)
class Step:
    """One stoichiometry: the event ``e`` adds ``signs[e]`` times the formula to the species."""

    species: str
    formula: Expression
    signs: dict[int, int]


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """The three functions of the process.

    Attributes:
        first: Each species' first amount. Those with ``changes`` are counts.
        ruled: The amounts that assignment rules give.
        changes: What each event adds to a species, apart from ``steps``.
        steps: The stoichiometries that depend on parameters.
        requirements: Where one fails, every rate is NaN.
    """

    parameters: tuple[str, ...]
    first: dict[str, Expression]
    ruled: dict[str, Expression]
    laws: list[Expression]
    changes: dict[str, np.ndarray]
    steps: list[Step]
    requirements: list[Requirement]

    def start(self, key: Array, params: dict[str, Any]) -> dict[str, Array]:
        """The first amounts."""
        return in_float64(self._start, None, self._own(params))

    def rates(self, state: dict[str, Array], params: dict[str, Any]) -> Array:
        """The rate of each event."""
        return in_float64(self._rates, state, self._own(params))

    def jump(self, state: dict[str, Array], event: Array, params: dict[str, Any]) -> Any:
        """The amounts after an event."""
        params, changes = self._own(params), self.changes
        if self.steps:
            changes = in_float64(self._changes, None, params)
        state = state | {n: state[n] + jnp.asarray(c)[event] for n, c in changes.items()}
        return state | (in_float64(self._ruled, state, params) if self.ruled else {})

    def check(self, params: dict[str, Any]) -> None:
        """Raise a ``ValueError`` that names what cannot be honoured with these parameters."""
        for name in sorted(params.keys() - self.parameters, key=str):
            near = difflib.get_close_matches(str(name), self.parameters)
            raise ValueError(
                f"params has {name!r}, which is no parameter of the model, or one that a rule or "
                f"an initial assignment sets.{f' Did you mean {near[0]!r}?' if near else ''}"
            )
        for name in self.parameters:
            if name not in params:
                raise ValueError(f"params lacks {name!r}. Write process.params | {{...}}.")
            if not (is_traced(params[name]) or is_representable(params[name])):
                raise ValueError(
                    f"<parameter> {name!r} is {params[name]}, beyond float32. Enable float64."
                )
        if not is_traced(params):
            with np.errstate(all="ignore"):
                self._check_values(params)

    def _check_values(self, params: dict[str, Any]) -> None:
        formulas = [each.formula for each in self.requirements]
        given = values_of(formulas, np, None, params)
        seen = values_of(formulas, np, None, {n: as_seen(v) for n, v in params.items()})
        for each, value, rounded in zip(self.requirements, given, seen, strict=True):
            if not each.holds(np, value).all():
                raise ValueError(each.complaint.format(value))
            if each.whole and not (each.holds(np, rounded) & (abs(rounded - value) < 0.5)).all():
                raise ValueError(f"in float32, {each.complaint.format(rounded)} Or enable float64.")
        for name, amount in self.first.items():
            value = amount(np, None, params, {})
            if not (name in self.ruled or is_representable(value)):
                raise ValueError(
                    f"<species> {name!r} starts at {value}, beyond float32. Enable float64."
                )

    def _own(self, params: dict[str, Any]) -> dict[str, Any]:
        return {name: params[name] for name in self.parameters}

    def _start(self, _: None, params: dict[str, Array]) -> dict[str, Array]:
        amounts = values_of(self.first.values(), jnp, None, params)
        return {
            name: _count(amount) if name in self.changes else amount
            for name, amount in zip(self.first, amounts, strict=True)
        }

    def _ruled(self, state: dict[str, Array], params: dict[str, Array]) -> dict[str, Array]:
        amounts = values_of(self.ruled.values(), jnp, state, params)
        return dict(zip(self.ruled, amounts, strict=True))

    def _changes(self, _: None, params: dict[str, Array]) -> dict[str, Any]:
        changes: dict[str, Any] = dict(self.changes)
        sizes = values_of([step.formula for step in self.steps], jnp, None, params)
        for step, size in zip(self.steps, sizes, strict=True):
            signs = np.array([step.signs.get(e, 0) for e in range(len(self.laws))], np.int32)
            changes[step.species] = changes[step.species] + signs * _count(size)
        return changes

    def _rates(self, state: dict[str, Array], params: dict[str, Array]) -> Array:
        rates = jnp.stack(values_of(self.laws, jnp, state, params))
        for name, change in self._changes(None, params).items():
            if isinstance(change, jax.Array) or change.min() < 0:
                rates = jnp.where(state[name] < -change, 0, rates)
        if not self.requirements:
            return rates
        values = values_of([each.formula for each in self.requirements], jnp, None, params)
        pairs = [*zip(self.requirements, values, strict=True)]
        sound = jnp.stack([each.holds(jnp, value) for each, value in pairs]).all()
        return jnp.where(sound, rates, jnp.nan) + _cliff([v for each, v in pairs if each.whole])


@pytree
class NetworkProcess(JumpProcess):
    """A process whose ``params`` are checked whenever ``dataclasses.replace`` changes them."""

    def __post_init__(self) -> None:
        own = getattr(self.rates, "__self__", None)
        # A function of the user's may give the parameters other meanings.
        if isinstance(own, Network) and (self.start, self.jump) == (own.start, own.jump):
            own.check(self.params)
        super().__post_init__()


def _count(value: Array) -> Array:
    return value.round().astype(jnp.int32)


@jax.custom_jvp
def _cliff(counts: Sequence[Array]) -> Array:
    """Zero, with a derivative beyond float32 in a parameter that moves a count.

    Rounding alone would give that parameter the derivative 0. A factor of NaN would reach the
    other parameters too, so this one overflows instead. Unrelated weights keep counts that move in
    opposite ways from cancelling.
    """
    return jnp.zeros(())


@_cliff.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    weights = np.exp(np.linspace(0, 1, len(tangents[0])))
    return jnp.zeros(()), (jnp.array(tangents[0]) * weights).sum() * 1e200
