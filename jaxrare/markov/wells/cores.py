"""The core of each well: a ball in units of the well's own spread, which holds half its time."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrare.markov.derived import TargetSet
from jaxrare.markov.learning.network import features
from jaxrare.primitives.pytrees import pytree, take

MOST_WELLS = 6
# Where a state is, besides the numbers of the wells.
NOWHERE, TARGET, BROKEN = -1, MOST_WELLS, MOST_WELLS + 1


@pytree
class Cores:
    """Balls in the features of a state. One that is not in use has a negative radius.

    Attributes:
        stops: Paths end in the target, so it counts as a place of its own.
    """

    target: TargetSet
    stops: Any
    centres: Any
    weights: Any
    radii: Any

    @classmethod
    def none(cls, target: TargetSet, stops: bool, size: int) -> "Cores":
        """No wells yet, for so many features."""
        blank = np.zeros((MOST_WELLS, size), jnp.result_type(float))
        return cls(target, np.asarray(stops), blank, blank, blank[:, 0] - 1)

    def with_well(self, cloud: np.ndarray, used: np.ndarray) -> "Cores":
        """One more core, from the features of a sample of the well. Only those ``used`` count."""
        centre, weights = np.median(cloud, 0), used / spreads(cloud, 0.1)
        radius = np.median(np.linalg.norm((cloud - centre) * weights, axis=1))
        new = {"centres": centre, "weights": weights, "radii": 1.001 * radius + 1e-3}
        rows = {name: getattr(self, name).copy() for name in new}
        for name, row in new.items():
            rows[name][(self.radii >= 0).sum()] = row
        return dataclasses.replace(self, **rows)

    def in_use(self) -> "Cores":
        """The same without the spare rows, which each step would pay for."""
        rows = take((self.centres, self.weights, self.radii), self.radii >= 0)
        return Cores(self.target, self.stops, *rows)

    def inputs(self, states: Any) -> Float[Array, "lanes features"]:
        """Every number of each state, and its coordinate."""
        return features(states, self.target.heights(states))

    def distances(self, states: Any) -> Float[Array, "lanes wells"]:
        """From each state to each centre."""
        offsets = (self.inputs(states)[:, None] - self.centres) * self.weights
        return jnp.sqrt((offsets**2).sum(-1))

    def places(self, states: Any) -> Int[Array, " lanes"]:
        """The core that each state is in, or else one of the three other places."""
        heights, inside = self.target.heights(states), self.distances(states) <= self.radii
        cases = [~jnp.isfinite(heights), self.stops & (heights >= self.target.threshold)]
        choices = [BROKEN, TARGET, inside.argmax(1)]
        return jnp.select([*cases, inside.any(1)], choices, NOWHERE).astype(jnp.int32)


def spreads(cloud: np.ndarray, if_constant: float) -> np.ndarray:
    """Each feature's standard deviation, without the few copies that may have left the well.

    Those would stretch the core of Schloegl's model, beside other species, towards its barrier.
    """
    trimmed = np.clip(cloud, *np.quantile(cloud, [0.05, 0.95], axis=0)).std(0)
    spread = np.where(trimmed > 0, trimmed, cloud.std(0))
    return np.where(spread > 0, spread, if_constant)
