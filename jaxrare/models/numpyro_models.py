"""A NumPyro model function as a ``Model``.

Each latent site takes its own standard normals through its law, with the parameters that the law
has at that point. That is Rosenblatt's map, so every hierarchy is non-centred.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

from jaxrare.models.model import Model
from jaxrare.models.reductions import Reduction
from jaxrare.runtime.settings import outside_transforms, plain_settings


@plain_settings()
def from_numpyro(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """The latent sites of ``function(*args, **kwargs)`` as inputs, with its log-likelihood.

    Samples are dicts by site, deterministic ones included. ``with_score`` asks about any other
    function of them. With nothing observed, this is a way to state conditional inputs.
    The arguments are copied, so later changes to them do not reach the model.

    >>> import numpyro, numpyro.distributions as dist
    >>> def coin(heads):
    ...     chance = numpyro.sample("chance", dist.Beta(2, 2))
    ...     numpyro.sample("heads", dist.Binomial(10, chance), obs=heads)
    >>> from_numpyro(coin, 7).dimension
    1
    """
    try:
        import numpyro  # noqa: F401
    except ImportError as error:
        raise ImportError(
            'from_numpyro needs the extra "bayes": pip install ".[bayes]".'
        ) from error
    if not callable(function):
        raise TypeError(f"from_numpyro needs a model function; got {function!r}.")
    from jaxrare.models.numpyro_programs import Program
    from jaxrare.models.numpyro_reductions import Reduced

    program = Program.of(functools.partial(_call, *_copied((function, args, kwargs))))
    if not program.size:
        raise ValueError(f"{function!r} has no latent site, so nothing is random.")
    model = Model(program.log_likelihood, program.size, transform=program.sites)
    if outside_transforms() and (reduced := Reduced.of(program)):
        whole = Model(program.log_likelihood, reduced.whole_size, transform=reduced.sites)
        model._reduction = Reduction(Model(reduced.log_weight, reduced.size), whole)
    return model


def _call(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Each run has its own copies. It may write to them, and JAX remembers how it rounded one."""
    function, args, kwargs = _copied((function, args, kwargs))
    return function(*args, **kwargs)


def _copied(value: Any) -> Any:
    """A deep copy, but for what cannot be copied and for bare sentinels."""
    if type(value) in (tuple, list):
        return type(value)(map(_copied, value))
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    try:
        return value if type(value) is object else copy.deepcopy(value)
    except (TypeError, RuntimeError, copy.Error):
        return value
