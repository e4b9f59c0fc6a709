"""Tables of the laws of sites whose parameters are fixed, each made once."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

from jaxrare.models.marginals import tabulate
from jaxrare.models.numpyro_densities import log_density
from jaxrare.models.numpyro_kinds import ends, has_cdf
from jaxrare.primitives.digests import digest_of
from jaxrare.primitives.pytrees import is_traced
from jaxrare.primitives.tangents import is_real


def standard(name: str, shapes: tuple[Any, ...], normals: Array) -> Array:
    """Values of one of SciPy's families."""
    arrays = [np.array(shape, float) for shape in shapes]
    key = name, *((array.shape, array.tobytes()) for array in arrays)
    return _read(_Keyed(key, lambda: getattr(stats, name)(*arrays)), normals)


def is_fixed(law: Any) -> bool:
    """Whether a univariate law depends on no site, through any attribute or closure."""
    return not is_traced((law, ends(law), _formulas(law).consts))


def own(law: Any, normals: Array) -> Array:
    """Values of a fixed univariate law. Two laws share a table if they compute the same."""
    bounds = (np.asarray(end, float).tobytes() for end in ends(law))
    leaves = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(law))
    key = type(law), digest_of(_formulas(law)), *bounds, *leaves
    return _read(_Keyed(key, lambda: law), normals)


def _formulas(law: Any) -> Any:
    """The trace of all that a table is made from."""
    values = jax.ShapeDtypeStruct(
        law.batch_shape, jnp.result_type(int if law.support.is_discrete else float)
    )
    cdf = law.cdf if has_cdf(law) else lambda _: None
    return jax.make_jaxpr(lambda x: (log_density(law, x), cdf(x)))(values)


@dataclasses.dataclass(frozen=True)
class _Keyed:
    """A function that gives a law, under a key that tells it from any other."""

    key: tuple[Any, ...]
    law: Any = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=256)
def _table(keyed: _Keyed, precision: Any) -> Any:
    with jax.core.eval_context():
        return tabulate("its law", keyed.law())


def _read(keyed: _Keyed, normals: Array) -> Array:
    table = _table(keyed, jnp.result_type(float))
    return jax.tree.map(lambda x: jnp.asarray(np.array(x), float if is_real(x) else None), table)(
        normals
    )
