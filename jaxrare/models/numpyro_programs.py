"""The sites and the log-likelihood of a NumPyro function, and the refusal of what has none."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models import sites
from jaxrare.models.numpyro_densities import masks
from jaxrare.models.numpyro_kinds import ends
from jaxrare.models.numpyro_runs import Latent, SiteError, blaming, log_term, traced
from jaxrare.primitives.pytrees import is_traced

# How NumPyro names the latent part of a site with ``obs_mask``.
_MISSING = "_unobserved"
_MOST_VALUES = 256


@dataclasses.dataclass(eq=False)
class Program:
    """A function of no arguments, as a map from normals to sites and from those to a likelihood.

    Attributes:
        shapes: That of each latent site's normals, in the order of the program.
        masked: For each latent site, whether each of its masks may leave an element out.
        counts: The latent sites that are counts with no greatest value.
        finite: For those that list their values, these if they are fixed, and their scans' lengths.
        has_latent_shapes: Some quantile takes Newton's method.
    """

    run: Callable[[], Any]
    shapes: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    masked: dict[str, list[bool]] = dataclasses.field(default_factory=dict)
    counts: set[str] = dataclasses.field(default_factory=set)
    finite: dict[str, tuple[Any, tuple[int, ...]]] = dataclasses.field(default_factory=dict)
    has_latent_shapes: bool = False

    @classmethod
    def of(cls, run: Callable[[], Any]) -> "Program":
        """Find the sites, and refuse by name what cannot be honoured."""
        program = cls(run)
        program._check_keys()
        program._check_masks()
        program._check_counts()
        return program

    @property
    def size(self) -> int:
        """The number of normals."""
        return sum(math.prod(shape) for shape in self.shapes.values())

    def sites(self, normals: Array) -> dict[str, Any]:
        """The latent and the deterministic sites."""
        cuts = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), jnp.split(normals, cuts[:-1]), strict=True)
        given = {name: part.reshape(shape) for (name, shape), part in parts}
        return self.values(self._trace(given, sites.from_normals))

    def log_likelihood(self, values: dict[str, Any]) -> Array:
        """The sum over observed sites and factors."""
        terms = _terms(self._trace(values, lambda _, value: value))
        return sum(terms.values(), jnp.zeros(()))

    def _trace(self, given: dict[str, Any], read: Callable[[Any, Array], Any]) -> Any:
        """The survey has shown that no result depends on the key."""

        def value(site: Latent) -> Any:
            if site.name not in self.shapes:
                raise ValueError("it was absent when the model was made. Use a pure function")
            return read(site.law, jnp.asarray(given[site.name])[site.steps])

        with jax.ensure_compile_time_eval():
            key = jax.random.key(0)
        trace = traced(self.run, key, value)
        for name in sorted(self.shapes.keys() - trace.keys()):
            raise SiteError.of(name, "it is absent on a second call. Use a pure function")
        return trace

    def values(self, trace: Any) -> dict[str, Any]:
        """The latent and the deterministic sites of a trace."""
        return {
            name: jnp.asarray(site["value"])
            for name, site in trace.items()
            if site["type"] == "deterministic" or name in self.shapes
        }

    def _survey(self, key: Array, normal: Array) -> tuple[dict[str, Any], dict[str, Any]]:
        """Note the latent sites. Return the results by site, and the values of ``param``."""

        def value(site: Latent) -> Any:
            shape = site.law.batch_shape + sites.normals_shape(site.law)
            if self.shapes.setdefault(site.name, site.lengths + shape) != site.lengths + shape:
                raise ValueError("it occurs twice, with different shapes. Give each its own name")
            earlier = self.masked.get(site.name, [])
            self.masked[site.name] = max(_partial_masks(site.law), earlier, key=sum)
            if sites.is_endless_count(site.law):
                self.counts.add(site.name)
            if site.law.has_enumerate_support:
                # The two branches of a cond may differ in their values.
                own = _range(site.law)
                same = np.array_equal(own, self.finite.get(site.name, [own])[0])
                self.finite[site.name] = own if same else None, site.lengths
            ratios: list[Array] = []
            with sites.roughly(ratios):
                drawn = sites.from_normals(site.law, jnp.broadcast_to(normal, shape))
            self.has_latent_shapes |= bool(ratios)
            return drawn

        trace = traced(self.run, key, value)
        for name, site in trace.items():
            if site["type"] == "sample" and not site["is_observed"]:
                with blaming(name):
                    _check_latent(site, name in self.shapes)
                if site.get("_control_flow_done"):
                    self.masked[name] += _partial_masks(site["fn"])
        for name in self.shapes:
            if trace.get(name, {}).get("is_observed", True):
                raise SiteError.of(
                    name, "a handler around its scan or cond hides or changes it. Move that inside"
                )
            if name.endswith(_MISSING) and f"{name.removesuffix(_MISSING)}_observed" in trace:
                # The mask of obs_mask, if it is alone, covers only entries that data replace.
                self.masked[name] *= len(self.masked[name]) > 1
        params = {name: site["value"] for name, site in trace.items() if site["type"] == "param"}
        return self.values(trace) | _terms(trace), {
            name: _arrays(value) for name, value in params.items()
        }

    def _check_keys(self) -> None:
        """Refuse randomness that is not a site's. It would be frozen at one draw."""
        keys = jax.random.split(jax.random.key(0), 2)
        results, params = varying(self._survey, keys, jnp.zeros(()))
        if results:
            among = f", perhaps through the param {params[0]!r}" if params else ""
            raise SiteError.of(
                results[0],
                f"it depends on a random key{among}, which would be fixed. Keys come from "
                "prng_key, a random initial value, or data that are shorter than their scan. "
                "State each random quantity with numpyro.sample",
            )

    def _check_masks(self) -> None:
        """A masked prior is flat. That is harmless only in missing data that nothing uses."""
        for name, partial in self.masked.items():
            if any(partial) and (not name.endswith(_MISSING) or self._is_used(name)):
                raise SiteError.of(
                    name, "its prior is masked, so it has no evidence. Mask only the observations"
                )

    def _is_used(self, name: str) -> bool:
        def likelihood(own: Array, values: dict[str, Any]) -> list[dict[str, Array]]:
            return [{name: self.log_likelihood(values | {name: own})}]

        values = jax.eval_shape(self.sites, jnp.zeros(self.size))
        twice = jnp.zeros((2, *values[name].shape), values[name].dtype)
        return any(varying(likelihood, twice, values))

    def _check_counts(self) -> None:
        """Refuse a count that is too large for an integer in ordinary draws."""
        if not self.counts:
            return
        normals = np.random.default_rng(0).normal(size=(16, self.size))
        values = jax.jit(jax.vmap(self.sites))(normals)
        for name in sorted(self.counts):
            value = values[name]
            whole = not is_traced(value) and jnp.issubdtype(value.dtype, jnp.integer)
            if whole and (value == jnp.iinfo(value.dtype).max).any():
                raise SiteError.of(
                    name, f"its counts overflow {value.dtype}. Use float64 or a continuous law"
                )


def _check_latent(site: dict[str, Any], drawn: bool) -> None:
    if not drawn:
        raise ValueError(
            "a handler such as substitute or replay sets it, and it is neither latent nor "
            "observed. Use condition to observe it, or do to fix it"
        )
    scale = site["scale"]
    if scale is not None and (is_traced(scale) or np.any(np.asarray(scale) != 1)):
        raise ValueError("its prior is scaled, which is no law. Scale only the observations")


def _range(law: Any) -> Any:
    low, high = ends(law)
    if is_traced((low, high)) or not np.max(high) - np.min(low) < _MOST_VALUES:
        return None
    return np.arange(int(np.min(low)), int(np.max(high)) + 1)


def _partial_masks(law: Any) -> list[bool]:
    return [is_traced(mask) or not np.asarray(mask).all() for mask in masks(law)]


def _terms(trace: Any) -> dict[str, Array]:
    terms = {}
    for name, site in trace.items():
        if site["type"] == "sample" and site["is_observed"]:
            with blaming(name):
                terms[name] = log_term(site).sum()
    return terms


def _arrays(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def varying(function: Callable[[Any, Any], Any], batch: Array, fixed: Any) -> list[list[str]]:
    """For each dict that a function returns, the entries that depend on its first argument.

    Those are the ones to which ``vmap`` gives an axis. Nothing is computed.
    """
    found: list[list[str]] = []

    def watched(row: Array, fixed: Any) -> None:
        groups = function(row, fixed)
        watch = jax.custom_batching.custom_vmap(lambda row, groups: row)

        @watch.def_vmap
        def note(_: int, batched: Any, row: Array, __: Any) -> tuple[Array, bool]:
            for names, flags in zip(groups, batched[1], strict=True):
                found.append([name for name in names if any(jax.tree.leaves(flags[name]))])
            return row, True

        watch(row, groups)

    jax.eval_shape(jax.vmap(watched, (0, None)), batch, fixed)
    return found
