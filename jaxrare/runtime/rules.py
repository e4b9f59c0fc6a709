"""A derivative that is found by further runs, once a transform asks for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrare.primitives.pytrees import is_traced, with_leaves
from jaxrare.primitives.tangents import held_constant, refused, zero_with
from jaxrare.runtime.settings import leaving_transforms, plain_settings

_SECOND = "jaxrare gives first derivatives only. For a second, take differences of the first."


def zero_with_gradient(gradient: Callable[[Any, tuple[int, ...]], Array], tree: Any) -> Array:
    """Zero, whose gradient in the leaves at some places is ``gradient(tree, places)``, as a vector.

    That function gets the tree held constant, and under a plain ``grad`` it runs on the host.
    """
    leaves = jax.tree.leaves(tree)
    traced = [place for place, leaf in enumerate(leaves) if is_traced(leaf)]

    @plain_settings()
    def rule(primals: list[Any], tangents: list[Any]) -> Array:
        guard = refused(primals, _SECOND)
        moving = {place: t for place, t in zip(traced, tangents, strict=True) if t is not None}
        own = held_constant(with_leaves(tree, traced, primals))
        with leaving_transforms(own, True):
            found = gradient(own, tuple(moving))
        return jnp.sum((found + guard) * ravel_pytree([*moving.values()])[0])

    return zero_with(rule, [leaves[place] for place in traced])
