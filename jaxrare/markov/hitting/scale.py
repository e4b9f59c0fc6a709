"""A coordinate in the user's own units, brought to the scale on which paths end at 0 and at 1."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import chains, pilots
from jaxrare.markov.chain import Chain
from jaxrare.markov.derived import Clock, TargetSet
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.primitives.pytrees import as_array, is_traced, pytree, take


@pytree
class Scaled:
    """1 on the target and 0 at or below ``before``. It falls linearly to one half at a ``span``
    below the target, and from there as one over the distance.

    Attributes:
        model: If it has its own time, the chain or process. A state that it never leaves is 0.
    """

    target: TargetSet
    before: Any
    span: Any
    model: Chain | JumpProcess | None

    @classmethod
    def of(
        cls,
        model: Chain | JumpProcess,
        coordinate: Callable[[Any], Any],
        at_least: Any,
        before: Any,
    ) -> "Scaled":
        """Check the two ends. Paths start at about one half."""
        top, real = chains.height("at_least", at_least), jnp.result_type(float)
        bottom = -np.inf if before is None else chains.height("before", before)
        if bottom >= top:
            raise ValueError(f"before must lie below at_least={at_least}; got {before}.")
        target = TargetSet(coordinate, np.asarray(top, real))
        span = as_array(pilots.call(_span, (chains.steps_of(model), target)), real)
        return cls(target, np.asarray(bottom, real), span, chains.with_time(model))

    def __call__(self, state: Any) -> Array:
        states = take(jax.tree.map(jnp.asarray, state), None)
        height = self.target.heights(states)[0]
        failed = height <= self.before
        if self.model is not None:
            failed |= Clock(self.model).durations(states)[0] == jnp.inf
        distance = (self.target.threshold - height) / self.span
        between = jnp.where(distance < 1, 1 - distance / 2, 1 / (2 * distance))
        between = jnp.clip(between, 1e-30, 1 - 2.0**-20)
        return jnp.select([height >= self.target.threshold, failed], [1.0, 0.0], between)

    def in_own_units(self, levels: Any) -> Any:
        """The user's coordinate at some levels."""
        xp: Any = jnp if is_traced((self, levels)) else np
        with np.errstate(divide="ignore"):
            distances = xp.where(levels > 1 / 2, 2 * (1 - levels), 1 / (2 * levels))
        return self.target.threshold - self.span * distances


def typical_height(model: tuple[Chain, TargetSet]) -> Array:
    """Of the first states."""
    return _first_heights(*model).mean()


def _first_heights(chain: Chain, target: TargetSet) -> Array:
    return target.heights(chain.begin(jnp.arange(32, dtype=jnp.uint32).reshape(16, 2)))


def _span(model: tuple[Chain, TargetSet]) -> Array:
    span = abs(model[1].threshold - _first_heights(*model)).mean()
    return jnp.where((span > 0) & (span < jnp.inf), span, 1)
