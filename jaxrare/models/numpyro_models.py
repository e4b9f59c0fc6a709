"""A NumPyro model function as a ``Model``.

Each latent site takes its own standard normals through its law, with the parameters that the law
has at that point. That is Rosenblatt's map, so every hierarchy is non-centred.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.laws import UnfitLawError
from jaxrare.models.model import Model
from jaxrare.runtime.settings import plain_settings

_NORMALS = "normals of "


@plain_settings()
def from_numpyro(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """The latent sites of ``function(*args, **kwargs)`` as inputs, with its log-likelihood.

    Samples are dicts by site, deterministic ones included. ``with_score`` asks about any other
    function of them. With nothing observed, this is a way to state conditional inputs.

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
    program = _Program(lambda: function(*args, **kwargs))
    jax.eval_shape(program.survey, jax.random.key(0))
    size = sum(math.prod(shape) for shape in program.shapes.values())
    if not size:
        raise ValueError(f"{function!r} has no latent site, so nothing is random.")
    return Model(program.log_likelihood, size, transform=program.sites)


@dataclasses.dataclass(eq=False)
class _Program:
    """``shapes`` has that of each latent site's normals, in the order of the program."""

    run: Callable[[], Any]
    shapes: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)

    def survey(self, key: Array) -> None:
        """Find the sites, and refuse what has no likelihood."""
        for name, site in self._trace(key, {}, _from_normals).items():
            if name.startswith(_NORMALS):
                self.shapes[name] = site["value"].shape
            elif site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"The plate {name!r} takes a subsample, which is no likelihood. "
                    "Leave out subsample_size."
                )

    def sites(self, normals: Array) -> dict[str, Any]:
        """The latent and the deterministic sites."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), jnp.split(normals, ends[:-1]), strict=True)
        given = {name: part.reshape(shape) for (name, shape), part in parts}
        return {
            name: jnp.asarray(site["value"])
            for name, site in self._trace(jax.random.key(0), given, _from_normals).items()
            if site["type"] == "deterministic" or _NORMALS + name in self.shapes
        }

    def log_likelihood(self, sites: dict[str, Any]) -> Array:
        """The sum over observed sites and factors."""
        latent = {name: value for name, value in sites.items() if _NORMALS + name in self.shapes}
        total = jnp.zeros(())
        for site in self._trace(jax.random.key(0), latent, lambda _: None).values():
            if site["type"] == "sample" and site["name"] not in latent:
                scale = 1 if site["scale"] is None else site["scale"]
                total += jnp.sum(scale * _log_density(site["fn"], site["value"]))
        return total

    def _trace(self, key: Array, values: dict[str, Any], rule: Callable[[Any], Any]) -> Any:
        import numpyro
        from numpyro import handlers

        # Parameters that depend on no site then stay concrete, and their laws can be tabulated.
        with jax.ensure_compile_time_eval(), numpyro.validation_enabled(False):
            run = handlers.substitute(handlers.substitute(self.run, substitute_fn=rule), values)
            return handlers.trace(handlers.seed(run, key)).get_trace()


def _log_density(law: Any, value: Any) -> Array:
    """Without validation, NumPyro gives a finite density outside the support too."""
    from numpyro import distributions as dist
    from numpyro import validation_enabled

    with validation_enabled(False):
        logs = law.log_prob(value)
    if isinstance(law, dist.MaskedDistribution) or not any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((law.support, value))
    ):
        return logs
    # A constraint computes in NumPy unless the value is traced.
    inside = jax.jit(lambda support, value: support(value))(law.support, value)
    return jnp.where(inside, logs, -jnp.inf)


def _from_normals(site: dict[str, Any]) -> Any:
    """The normals are a site of their own, so that ``scan`` hands out each step's."""
    import numpyro

    from jaxrare.models import sites

    name = site["name"]
    if site["type"] != "sample" or site["value"] is not None or name.startswith(_NORMALS):
        return None
    law = site["fn"]
    try:
        if site["scale"] is not None:
            raise UnfitLawError(
                "its prior is scaled, which is no law. Leave out the subsample or the scale"
            )
        event = sites.normals_shape(law)
        shape = site["kwargs"].get("sample_shape", ()) + law.batch_shape + event
        normals = numpyro.distributions.Normal().expand(shape).to_event(len(event))
        return sites.from_normals(law, numpyro.sample(_NORMALS + name, normals))
    except (UnfitLawError, ValueError) as error:
        raise ValueError(f"The site {name!r} cannot be used: {str(error).rstrip('.')}.") from None
