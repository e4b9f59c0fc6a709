"""The law of a random number of rounds, by which a sum of endless terms is cut without bias."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives.pytrees import pytree, static


@pytree
class Truncation:
    """A number of walks, and the survival sequence ``beta_i = P[T >= i]`` of their rounds.

    Make one with ``geometric`` or ``sequence``, or let ``jaxrare.tuning`` find the best.

    Attributes:
        log_survival: ``log beta_0 = 0, log beta_1, ..., log beta_K``.
        rate: Beyond ``K``, each term is ``exp(-rate)`` times the one before.

    >>> round(Truncation.geometric(walks=3).expected_rounds)
    8
    """

    log_survival: Any
    rate: Any
    walks: int = static()

    @classmethod
    def geometric(cls, walks: int, rate: float | None = None) -> "Truncation":
        """``beta_i = exp(-rate i)``. By default ``E[T] = N^2 - 1``."""
        _check_walks(walks)
        return cls.sequence(walks, [1.0], math.log1p(1 / (walks**2 - 1)) if rate is None else rate)

    @classmethod
    def sequence(cls, walks: int, survival: Any, rate: float) -> "Truncation":
        """The given ``beta_0 = 1, beta_1, ...``, continued geometrically at ``rate``."""
        _check_walks(walks)
        betas = np.asarray(survival, float)
        shaped = betas.ndim == 1 and betas.size > 0 and betas[0] == 1
        if not (shaped and (betas > 0).all() and (np.diff(betas) <= 0).all()):
            raise ValueError(
                "survival must start at 1, never rise and stay positive, since a term that can "
                f"never be reached biases the mean; got {survival!r}."
            )
        if not 0 < float(rate) < math.inf:
            raise ValueError(f"rate must be positive and finite; got {rate!r}.")
        return cls(np.log(betas), np.float64(rate), int(walks))

    @property
    def expected_rounds(self) -> float:
        """``E[T]``."""
        betas = np.exp(np.asarray(self.log_survival, float))
        return float(betas[1:].sum() + betas[-1] / math.expm1(float(self.rate)))

    def log_beta(self, rounds: Any) -> Array:
        """``log P[T >= rounds]``."""
        last = len(self.log_survival) - 1
        known = jnp.asarray(self.log_survival)[jnp.minimum(rounds, last)]
        return known - self.rate * jnp.maximum(rounds - last, 0)


def _check_walks(walks: Any) -> None:
    if not isinstance(walks, numbers.Integral) or int(walks) < 2:
        raise ValueError(f"walks must be a whole number of at least 2; got {walks!r}.")
