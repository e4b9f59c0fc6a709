"""A NumPyro function in a form that is cheaper to integrate.

Discrete sites are summed out where they can be, and sites with latent shapes get a rough map whose
ratio of densities joins the likelihood. The evidence and the posterior stay what they were.
"""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models import sites
from jaxrare.models.labels import Labels, Tables
from jaxrare.models.numpyro_densities import log_density
from jaxrare.models.numpyro_programs import Program, varying
from jaxrare.models.numpyro_runs import Latent, blaming, log_term, traced
from jaxrare.primitives.pytrees import is_traced

# No sum takes more runs of the function, and no more sites are tried.
_MOST_RUNS, _MOST_SITES = 256, 16
_CHECKS, _TOLERANCE = 16, 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Reduced:
    """Its normals are those of the sites that are left, and after them one for each label."""

    program: Program
    groups: tuple[Labels, ...] = ()

    @classmethod
    def of(cls, program: Program) -> "Reduced | None":
        """``None`` if there is nothing to gain."""
        if not (program.has_latent_shapes or program.finite):
            return None
        groups = cls(program)._candidates()
        reduced = cls(program, tuple(one for one in groups if cls(program, (one,))._is_exact()))
        return reduced if reduced.size and (reduced.groups or program.has_latent_shapes) else None

    @property
    def size(self) -> int:
        """The normals that ``log_weight`` takes."""
        return sum(map(math.prod, self._shapes.values()))

    @property
    def whole_size(self) -> int:
        """Those that ``sites`` takes."""
        return self.size + sum(math.prod(group.shape) for group in self.groups)

    def log_weight(self, normals: Array) -> Array:
        """The log of what is to be integrated."""
        tables, rest = self._tables(normals)
        return sum(map(Labels.log_total, self.groups, tables), rest)

    def sites(self, normals: Array) -> dict[str, Any]:
        """The latent and the deterministic sites, with labels drawn given the rest and the data."""
        sizes = [self.size, *(math.prod(group.shape) for group in self.groups)]
        own, *others = jnp.split(normals, np.cumsum(sizes)[:-1])
        values = list(map(Labels.drawn, self.groups, self._tables(own)[0], others))
        return self.program.values(self._run(own, values)[0])

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        summed = {name for group in self.groups for name in group.ranges}
        return {name: shape for name, shape in self.program.shapes.items() if name not in summed}

    def _run(self, normals: Array, values: list[Array]) -> tuple[Any, dict[str, Array]]:
        """The trace with each group at these values, and the terms of the log weight."""
        ends = np.cumsum([0, *map(math.prod, self._shapes.values())])
        given = {
            name: normals[first:last].reshape(shape)
            for (name, shape), first, last in zip(
                self._shapes.items(), ends, ends[1:], strict=False
            )
        }
        labels = {n: v for pair in map(Labels.sites, self.groups, values) for n, v in pair.items()}
        weighted = set[str]()

        def value(site: Latent) -> Any:
            if site.name in labels:
                drawn = labels[site.name][site.steps]
                site.logs.append(log_density(site.law, drawn))
            else:
                with sites.roughly(site.logs):
                    drawn = sites.from_normals(site.law, given[site.name][site.steps])
            weighted.update([site.name] * len(site.logs))
            return drawn

        with jax.ensure_compile_time_eval():
            key = jax.random.key(0)
        trace, terms = traced(self.program.run, key, value), {}
        for name, site in trace.items():
            if site["type"] == "sample" and (site["is_observed"] or name in weighted):
                with blaming(name):
                    terms[name] = log_term(site)
        return trace, terms

    def _tables(self, normals: Array) -> tuple[list[Tables], Array]:
        """Those of the groups, and the sum of the terms that depend on none."""
        used = {name for group in self.groups for name in group.terms}

        def run(number: Array) -> tuple[list[Array], Array]:
            terms = self._run(normals, [group.in_run(number) for group in self.groups])[1]
            rest = sum((terms[name].sum() for name in terms if name not in used), jnp.zeros(()))
            return [group.gathered(terms) for group in self.groups], rest

        runs = max((group.runs for group in self.groups), default=1)
        gathered, rest = jax.vmap(run)(jnp.arange(runs))
        return list(map(Labels.tables, self.groups, gathered)), rest[0]

    def _candidates(self) -> list[Labels]:
        """Sites that share a term form a group. All of its terms must lie in the sites' plates."""
        finite, normals = self.program.finite, jnp.zeros(self.program.size)
        if not 0 < len(finite) <= _MOST_SITES:
            return []
        kinds = jax.eval_shape(self.program.sites, normals)
        each = [
            Labels({name: own.astype(kinds[name].dtype)}, frozenset(), lengths, batch)
            for name, (own, lengths) in finite.items()
            for batch in [self.program.shapes[name][len(lengths) :]]
            if own is not None and kinds[name].shape == lengths + batch
        ]
        apart, shapes, plates = Reduced(self.program, tuple(each)), {}, {}

        def terms(place: int, own: Array, normals: Array) -> list[dict[str, Array]]:
            values = [own if k == place else one.in_run(jnp.int32(0)) for k, one in enumerate(each)]
            trace, found = apart._run(normals, values)
            for name, term in found.items():
                shapes[name] = term.shape
                plates[name] = {(one.dim, one.name) for one in trace[name]["cond_indep_stack"]}
            return [found]

        groups: list[tuple[list[Labels], set[str]]] = []
        for place, one in enumerate(each):
            twice = jnp.zeros((2, *one.shape), int)
            members, names = [one], set(varying(partial(terms, place), twice, normals)[0])
            for other in [other for other in groups if other[1] & names]:
                groups = [group for group in groups if group is not other]
                members, names = other[0] + members, other[1] | names
            groups.append((members, names))

        def is_declared(group: Labels) -> bool:
            shared = set.intersection(*(plates[name] for name in group.terms))
            axes = {k - len(group.batch) for k, size in enumerate(group.batch) if size > 1}
            fitting = all(group.fits(shapes[name]) for name in group.terms)
            return fitting and axes <= {axis for axis, _ in shared}

        joined = [
            Labels(
                {k: v for one in members for k, v in one.ranges.items()}, frozenset(names), *form
            )
            for members, names in groups
            for form, *others in [{(one.lengths, one.batch) for one in members}]
            if not others and len(form[0]) < 2
        ]
        return [group for group in joined if group.runs <= _MOST_RUNS and is_declared(group)]

    def _is_exact(self) -> bool:
        """Whether the tables of its one group give the terms at values drawn in many proportions.

        They do not if a plate's elements read each other, or a step reads further back than one.
        """
        (group,), random = self.groups, np.random.default_rng(0)
        chances = random.dirichlet(np.ones(group.values), _CHECKS)
        values = np.stack([random.choice(group.values, group.shape, p=own) for own in chances])

        def both(normals: Array, values: Array) -> tuple[Array, Array]:
            tables = self._tables(normals)[0][0]
            return group.looked_up(tables, values), group.gathered(self._run(normals, [values])[1])

        found = jax.jit(jax.vmap(both))(random.normal(size=(_CHECKS, self.size)), values)
        if is_traced(found) or not np.isfinite(found[0]).any():
            return False
        return np.allclose(found[0], found[1], _TOLERANCE, _TOLERANCE, equal_nan=True)
