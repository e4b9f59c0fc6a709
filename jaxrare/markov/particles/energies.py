"""Fit the energies of a potential by minimising an estimate of the particle system's variance.

With an energy ``V_k``, the log of the product of the potentials up to time ``k``, equation (18)
of Chraibi, Dutfoy, Galtier and Garnier is a sum over ``k`` of ``E[exp(V_k)] E[g_k exp(-V_k)]``,
less a constant. The log of each term is convex in ``V_k``, and least at ``V_k = log(g_k) / 2``.
"""

import math

import jax
import jax.numpy as jnp
import optax
from jax.nn import logsumexp
from jaxtyping import Array, Float

from jaxrare.primitives.descent import descend
from jaxrare.primitives.pytrees import pytree

ITERATIONS = 200
# Both steady the fit for a walk that may end far out on either side.
_STIFFNESS = 0.1
_UNSEEN_WEIGHT = 0.3


@pytree
class Energies:
    """At each time, two straight lines joined by one smooth bend.

    A pilot underestimates ``g_k`` wherever it is small, and a freer curve would follow it down
    and give a huge variance. A straight tail errs on the mild side, which costs little.

    Attributes:
        coefficients: The mean slope and the strength of the bend, in units of ``widths``.
    """

    bends: Float[Array, " *steps"]
    widths: Float[Array, " *steps"]
    coefficients: Float[Array, "*steps 2"]

    @classmethod
    def flat(cls, steps: int) -> "Energies":
        """No selection at all."""
        return cls(jnp.zeros(steps), jnp.ones(steps), jnp.zeros((steps, 2)))

    def at(self, points: Float[Array, "*steps points"]) -> Float[Array, "*steps points"]:
        """The energy at values of the coordinate."""
        z = (points - self.bends[..., None]) / self.widths[..., None]
        return self.coefficients[..., :1] * z + self.coefficients[..., 1:] * jnp.sqrt(1 + z**2)


def fit_energies(
    grid: Float[Array, "steps bins"],
    log_masses: Float[Array, "steps bins"],
    log_moments: Float[Array, "steps bins"],
) -> tuple[Energies, Float[Array, " iterations"]]:
    """The best energies for a law and a ``g_k`` given on bins, and the loss at each iteration.

    The loss is the mean over time of the log of a term of the variance, up to a constant.
    """
    relevance = jax.nn.softmax(log_masses + log_moments / 2)
    deviations = grid - (relevance * grid).sum(1, keepdims=True)
    widths = jnp.maximum(jnp.sqrt((relevance * deviations**2).sum(1)), grid[:, 1] - grid[:, 0])
    # The bend goes on the side where g_k is large, and so well known.
    bends = (jax.nn.softmax(log_masses + log_moments) * grid).sum(1)
    # A bin from which the pilot never saw the event is not known to be useless.
    log_costs = log_masses + jnp.where(log_moments > -jnp.inf, 0, math.log(_UNSEEN_WEIGHT))

    def loss(coefficients: Array) -> Array:
        energy = Energies(bends, widths, coefficients).at(grid)
        terms = logsumexp(log_costs + energy, 1) + logsumexp(log_masses + log_moments - energy, 1)
        # Only a downward bend steepens the tail. An upward one serves an event with two sides.
        return (terms + _STIFFNESS * jnp.minimum(coefficients[:, 1], 0) ** 2).mean()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, ITERATIONS), b2=0.9)

    best, losses = descend(loss, Energies.flat(len(grid)).coefficients, optimiser, ITERATIONS)
    return Energies(bends, widths, best), losses
