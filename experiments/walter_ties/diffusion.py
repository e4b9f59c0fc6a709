"""The 2-d diffusion of Walter, "Rare event simulation and splitting for discontinuous random
variables": an overdamped particle that may cross from one well to the other.

Its score is the largest coordinate along a path, which has an atom at the start.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare.markov.path_maximum import PathMaximum
from jaxrare.markov.sde import SDE

COUPLING = 0.6
SIDE_WELLS = 0.3
INVERSE_TEMPERATURE = 10.0
# From plain Monte Carlo on 2e7 paths, with a standard error of 0.00005. The paper prints 0.068.
PROBABILITY = 0.05918


def potential(position: Float[Array, " 2"]) -> Float[Array, ""]:
    """Two deep wells along the first axis, and two shallow ones along the second."""
    first, second = position**2
    wells = first / 2 - first**2 / 4 + SIDE_WELLS * (second / 2 - second**2 / 4)
    return COUPLING / 2 * first * second - wells


def coordinate(position: Float[Array, " 2"]) -> Float[Array, ""]:
    """0 at the bottom of the left well, and 1 at the bottom of the right one."""
    return (1 + position[0]) / 2


chain = SDE(
    start=lambda key: jnp.array([-0.9, 0.0]),
    drift=lambda position: -jax.grad(potential)(position),
    diffusion=(2 / INVERSE_TEMPERATURE) ** 0.5,
).chain(dt=1.0)
model = PathMaximum(chain, coordinate)
