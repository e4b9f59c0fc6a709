"""Which law a NumPyro distribution is. Its class alone does not say, as a subclass may differ."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import distributions as dist

from jaxrare.models.laws import UnfitLawError
from jaxrare.primitives.pytrees import is_traced


def kinds(*names: str) -> Any:
    """Those of these classes that the installed NumPyro has."""
    return tuple(getattr(dist, name) for name in names if hasattr(dist, name))


RESHAPED = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution
MIXTURES = kinds("MixtureGeneral", "MixtureSameFamily")
INFLATED = kinds("ZeroInflatedProbs", "ZeroInflatedLogits", "HurdleProbs")
CENSORED = kinds(*(f"{sides}CensoredDistribution" for sides in ("Left", "Right", "Interval")))


def is_plain(law: Any, *among: Any) -> bool:
    """Whether a law is of one of these classes, and keeps its density, sampler and support."""

    def keeps(kind: Any) -> bool:
        # A transformed law states its support only because NumPyro cannot derive it.
        stated = kind is dist.TransformedDistribution or _is_numpyros(type(law))
        return all(
            vars(law).get(name, getattr(type(law), name)) is getattr(kind, name)
            for name in ("log_prob", "sample", *["support"] * (not stated))
        )

    return any(isinstance(law, kind) and keeps(kind) for kind in among)


def is_ambiguous(law: Any) -> bool:
    """Whether a subclass changes the sampler or support of NumPyro's law, and not its density."""
    parent = next(kind for kind in type(law).__mro__ if _is_numpyros(kind))
    return _is_numpyros(_owner(law, "log_prob")) and not is_plain(law, parent)


def components(mixture: Any) -> list[Any]:
    """The laws of a mixture. One law may hold them all, along its last axis."""
    if isinstance(mixture, dist.MixtureGeneral):
        return list(mixture.component_distributions)
    return [mixture.component_distribution]


def has_cdf(law: Any) -> bool:
    """Whether a univariate law has a cdf that belongs with its density, over all of its support."""
    if isinstance(law, MIXTURES):
        # A component's cdf holds only within its own support.
        free = isinstance(law.support, dist.constraints.ParameterFreeConstraint)
        if not all(free and one.support is law.support and has_cdf(one) for one in components(law)):
            return False
    owner, density = _owner(law, "cdf"), _owner(law, "log_prob")
    if not (issubclass(owner, density) or (_is_numpyros(owner) and _is_numpyros(density))):
        return False
    try:
        jax.eval_shape(lambda x: law.cdf(x), np.ones(law.batch_shape))
    except (NotImplementedError, AttributeError, ImportError):
        return False
    return True


def known_cdf(law: Any) -> Callable[[Array], Array]:
    """The cdf of a law that cannot be tabulated."""
    if not has_cdf(law):
        raise UnfitLawError(
            f"its {type(law).__name__} has no cdf of its own, and its parameters depend on other "
            "sites. Write it with simpler sites"
        )
    return law.cdf


def parts(law: Any) -> dict[str, Any]:
    """By attribute, the laws and the lists of laws that this one was made from."""
    return {
        name: part
        for name, part in vars(law).items()
        if (name.startswith("_component") or not name.startswith("_"))
        and all(isinstance(one, dist.Distribution) for one in _listed(part))
    }


def within(law: Any) -> Iterator[Any]:
    """A law, and every law that it was made from."""
    yield law
    for part in parts(law).values():
        for one in _listed(part):
            yield from within(one)


def ends(law: Any) -> tuple[Any, Any]:
    """The least and the greatest value of a univariate law, which its support may misstate."""
    if isinstance(law, dist.MixtureGeneral):
        lows, highs = zip(*map(ends, components(law)), strict=True)
        numbers: Any = jnp if is_traced((lows, highs)) else np
        return functools.reduce(numbers.minimum, lows), functools.reduce(numbers.maximum, highs)
    support = law.support
    usual = (0, 1) if support is dist.constraints.boolean else (-math.inf, math.inf)
    low, high = getattr(support, "lower_bound", usual[0]), getattr(support, "upper_bound", usual[1])
    if isinstance(law, INFLATED):
        numbers = jnp if is_traced((low, high)) else np
        return numbers.minimum(low, 0), numbers.maximum(high, 0)
    return low, high


def _listed(part: Any) -> list[Any]:
    return part if isinstance(part, list) and part else [part]


def _owner(law: Any, method: str) -> type:
    return next(kind for kind in type(law).__mro__ if method in vars(kind))


def _is_numpyros(kind: type) -> bool:
    return kind.__module__.startswith("numpyro.")
