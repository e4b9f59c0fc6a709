"""A model in float64, or with its inputs moved by one float: two ways to see what rounding does."""

import contextlib
import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.inputs import InputMap
from jaxrare.models.marginals import Affine, Joint, Spline
from jaxrare.models.memory import in_batches
from jaxrare.models.model import Model, input_map, on_device
from jaxrare.models.params import packed
from jaxrare.runtime import pieces
from jaxrare.runtime.settings import outside_transforms


def widened(model: Model, anew: bool = False) -> Model:
    """Under ``enable_x64``, the model with all the digits that its user gave.

    Args:
        anew: Tabulate the laws again, as finely as float64 can use.
    """
    wide, source = copy.copy(model), model._source
    lasting = source is not None and outside_transforms()
    known = source.wide.get(str(anew)) if source and lasting else None
    wide._params = on_device(packed(source.params) if source else model._params)
    if known is not None:
        wide._inputs, wide._score, wide._transform = known._inputs, known._score, known._transform
        wide._captured, wide._integer = known._captured, known._integer
    else:
        exact = input_map(model, exact=True)
        exact = InputMap.of(source.laws, **source.dependence) if anew and source else exact
        wide._inputs = on_device(exact)
        if not anew:
            wide._integer = wide._check_score()
        elif _with_fresh_arrays(wide):
            # The traces just made would spoil the user's in turn.
            pieces.forget()
    if source and lasting:
        source.wide[str(anew)] = wide
    return wide


def _with_fresh_arrays(model: Model) -> bool:
    """Trace the model's functions, and say whether JAX had to forget its traces for that.

    A user's own trace can hold a NumPy array as JAX rounded it (see ``with_own_arrays``).
    """
    with contextlib.suppress(TypeError, ValueError):
        model._integer = model._check_score()
        if not (model._score.narrow or model._transform.narrow):
            return False
    pieces.forget()
    model._integer = model._check_score()
    return True


def nudged_scores(model: Model, states: Array) -> Array:
    """The scores when every real input is moved to a neighbouring float."""

    def score(normals: Array) -> Array:
        structure: Any
        leaves, structure = jax.tree.flatten(model._inputs(normals))
        for place, entry in enumerate(model._inputs.entries or [None]):
            if entry is None or isinstance(entry, Affine | Joint | Spline):
                leaf = leaves[place]
                signs = np.random.default_rng(place).choice([-1.0, 1.0], leaf.shape)
                leaves[place] = jnp.nextafter(leaf, (signs * np.inf).astype(leaf.dtype))
        sample = structure.unflatten(leaves)
        if model._transform.function is not None:
            sample = model._transform(model._captured[0], sample)
        return model._scored(sample)[0]

    return in_batches(jax.vmap(score), states, max(model._transform.working, model._score.working))
