"""The log-density of a NumPyro distribution: ``-inf`` outside its support, and zero under a mask.

NumPyro's formulas hold only within a support. Its own check is optional, is lost when a law passes
through JAX, and leaves derivatives that are NaN. So each law within a law gets a check of its own.
"""

import contextlib
import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jaxrare.models import truncations
from jaxrare.models.laws import UnfitLawError
from jaxrare.models.numpyro_kinds import (
    CENSORED,
    INFLATED,
    MIXTURES,
    RESHAPED,
    is_plain,
    parts,
    within,
)

# Their parts decide what is possible. The support that they state is only that of one part.
_COMPOSED = *RESHAPED, *MIXTURES, *INFLATED, *CENSORED, dist.Unit


def log_density(law: Any, value: Any) -> Array:
    """One term for each event. A NaN that no mask covers stays NaN."""
    with numpyro.validation_enabled(False):
        return jnp.asarray(_checked(law).log_prob(jnp.asarray(value)))


def masks(law: Any) -> list[Any]:
    """The masks at any depth of a law."""
    return [part._mask for part in within(law) if isinstance(part, dist.MaskedDistribution)]


def _checked(law: Any) -> Any:
    """A copy whose ``log_prob`` heeds the support, as do those of its parts."""
    if masks(law) and not isinstance(law, (*RESHAPED, *MIXTURES)):
        return _checked(_with_masks_outside(law))
    checked = copy.copy(law)
    checked._validate_args = False
    if truncations.is_truncated(law):
        checked.log_prob = _confined(law, functools.partial(truncations.log_density, law))
        return checked
    if type(law) is dist.TransformedDistribution and _is_elementwise(law) and law.transforms[1:]:
        # A later transform does not know the range of an earlier one.
        checked.base_dist = dist.TransformedDistribution(law.base_dist, law.transforms[:-1])
        checked.transforms = law.transforms[-1:]
    for name, part in parts(checked).items():
        vars(checked)[name] = [*map(_checked, part)] if isinstance(part, list) else _checked(part)
    if isinstance(law, dist.MixtureGeneral):
        # With a support of its own it would check its components, masked or not.
        checked._support = None
    if isinstance(law, dist.MaskedDistribution):
        checked.log_prob = lambda value: type(law).log_prob(checked, _broadcast(law, value))
    elif not is_plain(law, *_COMPOSED) and _needs_check(law):
        checked.log_prob = _confined(law, checked.log_prob)
    return checked


def _needs_check(law: Any) -> bool:
    """``validate_args=False`` asks for the formula itself, as for counts that are fractions."""
    if law.support is None or constraints.is_dependent(law.support):
        return False
    waived = vars(law).get("_validate_args") is False
    return not (waived and isinstance(law.support, constraints.ParameterFreeConstraint))


def _confined(law: Any, formula: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The formula within the support, and at an open end of it if it is finite there."""
    support, events = law.support, tuple(range(-law.event_dim, 0))

    def log_prob(value: Array) -> Array:
        value = _broadcast(law, value)
        inside = jnp.all(support(value), tuple(range(support.event_dim - law.event_dim, 0)))
        allowed = inside
        for end in ("lower_bound", "upper_bound"):
            if hasattr(support, end) and not events:
                allowed |= value == getattr(support, end)
        # A possible value stands in for the others, so that derivatives are finite.
        used = value
        with contextlib.suppress(NotImplementedError):
            spare = jnp.nan_to_num(jax.lax.stop_gradient(support.feasible_like(value)))
            spare = spare.astype(value.dtype) if support.is_discrete else spare
            used = jnp.where(jnp.expand_dims(allowed, events), value, spare)
        logs = formula(used)
        otherwise = jnp.where(jnp.isnan(value).any(events), jnp.nan, -jnp.inf)
        return jnp.where(inside | (allowed & jnp.isfinite(logs)), logs, otherwise)

    return log_prob


def _with_masks_outside(law: Any) -> Any:
    """NumPyro would count the Jacobian of a transform at a value that its base law masks."""
    folded = is_plain(law, dist.FoldedDistribution)
    if not (folded or (is_plain(law, dist.TransformedDistribution) and _is_elementwise(law))):
        raise UnfitLawError(
            f"it has a mask inside a {type(law).__name__}, which would still count the masked "
            "values. Call .mask() on the whole law"
        )

    def moved(base: Any) -> Any:
        if isinstance(base, dist.MaskedDistribution):
            return moved(base.base_dist).mask(base._mask)
        if isinstance(base, dist.Independent):
            return moved(base.base_dist).to_event(base.reinterpreted_batch_ndims)
        if isinstance(base, dist.ExpandedDistribution):
            return moved(base.base_dist).expand(base.batch_shape)
        if masks(base):
            raise UnfitLawError(
                f"it has a mask inside a transformed {type(base).__name__}, whose Jacobian would "
                "still count the masked values. Call .mask() on the whole law"
            )
        if folded:
            return dist.FoldedDistribution(base)
        return dist.TransformedDistribution(base, law.transforms)

    return moved(law.base_dist)


def _is_elementwise(law: Any) -> bool:
    return not any(one.domain.event_dim or one.codomain.event_dim for one in law.transforms)


def _broadcast(law: Any, value: Any) -> Array:
    shape = law.batch_shape + (1,) * law.event_dim
    return jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), shape))
