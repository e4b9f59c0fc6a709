"""An estimate's derivative: how it is attached, and whether it can be trusted."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives.pytrees import is_traced, pytree
from jaxrare.primitives.tangents import is_real, undefined
from jaxrare.results.answer import warn
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import UntrustedWarning

# A derivative with a larger relative error is noisy.
NOISY = 0.08


@pytree
class Slopes:
    """A sampled gradient.

    Attributes:
        noisy: The error of an entry is a large part of it.
        thin: Few samples carry the entry. A noisy one that is not thin is a small difference of
            terms that are each well known, as at an optimum.
    """

    values: Array
    errors: Array
    noisy: Array
    thin: Array

    @classmethod
    def of(cls, values: Array, errors: Array, sizes: Array) -> "Slopes":
        """``sizes`` are what the entries would be if none of their terms cancelled."""
        return cls(values, errors, errors > NOISY * abs(values), errors > NOISY * sizes)

    @property
    def lost(self) -> Array:
        """The entries that say little or nothing."""
        return (self.noisy & self.thin) | ~jnp.isfinite(self.values + self.errors)

    def delivered(self, cause: str) -> Array:
        """The values, with a warning if they need one. Under a transform, lost ones are NaN."""
        if is_traced(self):
            return jnp.where(self.lost, jnp.nan, self.values)
        values, errors, noisy, lost = jax.device_get(
            (self.values, self.errors, self.noisy, self.lost)
        )
        if not (lost.any() or noisy.any()):
            return self.values
        with np.errstate(all="ignore"):
            worst = np.argmax(np.where(lost, np.nan_to_num(errors / abs(values), nan=np.inf), -1))
        places = np.array2string(np.flatnonzero(lost), separator=", ", threshold=16)
        name = "The derivative" + f", in the numbers {places} of {len(lost)}," * (len(lost) > 1)
        found = f"{values[worst]:.3g} with an error of {errors[worst]:.2g}"
        if not np.isfinite(values[worst] + errors[worst]):
            warn(f"{name} is NaN. {cause}", UntrustedWarning)
        elif lost.any():
            warn(f"{name} is mostly noise: at worst {found}. {cause}", UntrustedWarning)
        else:
            warn(
                f"A derivative is noisy, with an error of over {NOISY:.0%}. It is nearly zero, as "
                "at an optimum, or the run is small. If its size matters, ask for a smaller "
                "relative_error."
            )
        return jnp.where(np.isfinite(errors), self.values, jnp.nan)


def with_derivative(estimate: Estimate, change: Array, moving: Any, in_logs: bool) -> Estimate:
    """Add ``change``, a zero with a tangent, to the value or to its log.

    Every other number in the estimate gets a derivative of NaN in whatever is ``moving``.
    """
    outcome, nan = estimate._outcome, undefined(moving)
    value = {"mantissa": 1.0 * outcome.mantissa, "log_scale": outcome.log_scale}
    if in_logs:
        value["log_scale"] += change
    else:
        value["mantissa"] += change * jnp.exp(-outcome.log_scale)
    estimate = jax.tree.map(lambda leaf: leaf + nan if is_real(leaf) else leaf, estimate)
    return replace(estimate, _outcome=replace(estimate._outcome, **value))
