"""The four ways to name an event, as one: the signed score is at least a floor."""

import dataclasses
import math
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models.model import PrecisionError
from jaxrare.models.outputs import is_scalar
from jaxrare.primitives.ordering import successor
from jaxrare.primitives.pytrees import is_traced

MOST_ROWS = 1024

_successor = jax.jit(successor)


def is_array(value: Any) -> bool:
    """Whether a value is several things, as the thresholds of a sweep are."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def as_rows(name: str, values: Any) -> Any:
    """Check the thresholds or tails of a sweep. On the host they keep all their digits."""
    try:
        rows = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 1 or not 0 < len(rows) <= MOST_ROWS or rows.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a number, or a flat array of 1 to {MOST_ROWS} numbers; "
            f"got {reprlib.repr(values)}."
        )
    return rows.astype(float)


def log_of_tail(tail: Any) -> Any:
    """Check a tail probability, and take its log."""
    if is_traced(tail):
        return jnp.log(tail)
    if not (is_scalar(tail) and 0 < tail < 1):
        raise ValueError(f"tail must be a probability strictly between 0 and 1; got {tail!r}.")
    return jnp.result_type(float).type(math.log(tail))


def only_limit(limits: dict[str, Any]) -> tuple[str, Any]:
    """The name and the value of the one that is given."""
    given = {name: value for name, value in limits.items() if value is not None}
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of {', '.join(f'{name}=' for name in limits)}; "
            f"got {' and '.join(given) or 'none'}."
        )
    return next(iter(given.items()))


@dataclasses.dataclass(frozen=True)
class Event:
    """``sign * score >= floor``. ``threshold`` is the user's ``limit`` times ``sign``."""

    name: str
    sign: Any
    threshold: Any
    floor: Any
    limit: Any = None

    @classmethod
    def of(cls, model: Any, **limits: Any) -> "Event":
        """Check that exactly one limit is given, and round it as the score is rounded."""
        name, value = only_limit(limits)
        if not is_scalar(value):
            raise TypeError(f"{name} must be a single number; got {value!r}.")
        real = jnp.result_type(float).type
        sign = real(1 if name in ("above", "at_least") else -1)
        if is_traced(value):
            threshold = sign * jnp.asarray(value, float)
        else:
            number, limits_of = float(value), np.finfo(real)
            if np.isnan(number):
                raise ValueError(f"{name} must be a number; got NaN.")
            if 0 < abs(number) < float(limits_of.tiny) or np.inf > abs(number) > float(
                limits_of.max
            ):
                raise PrecisionError(
                    f"{name}={number!r} is outside the range of {real.__name__}. "
                    "Rescale the score, take its log, or enable float64."
                )
            if hasattr(model, "check_threshold"):
                model.check_threshold(number)
            threshold = sign * real(number) + real(0)
        floor = _successor(threshold) if name in ("above", "below") else threshold
        return cls(name, sign, threshold, floor, value)

    def named(self) -> dict[str, float | None]:
        """The limit as the user gave it, for a checkpoint."""
        if is_traced(self.threshold):
            return {self.name: None}
        return {self.name: float(self.sign * self.threshold) + 0.0}  # Never -0.0.
