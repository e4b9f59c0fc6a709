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
from jaxrare.runtime.settings import outside_transforms


def widened(model: Model, anew: bool = False) -> Model:
    """Under ``enable_x64``, the model with all the digits that its user gave.

    Args:
        anew: For a whole run. Tabulate the laws as finely as float64 can use, and raise if the
            functions cannot be had with all their digits.
    """
    functions = (model._transform, model._score)
    if anew and not all(function.widest.is_exact for function in functions if function.traces):
        raise TypeError("The model cannot be had in float64. Enable float64 before making it.")
    wide, source = copy.copy(model), model._source
    known = source.wide if source and outside_transforms() else {}
    if anew not in known:
        known[anew] = on_device(_finer(model) if anew else input_map(model, exact=True))
    wide._inputs = known[anew]
    wide._params = on_device(packed(source.params) if source else model._params)
    return wide


def _finer(model: Model) -> InputMap:
    """New tables, unless the user's laws are no longer those of the first ones."""
    first, source = input_map(model, exact=True), model._source
    with contextlib.suppress(TypeError, ValueError):
        finer = InputMap.of(source.laws, **source.dependence) if source else first
        same = (finer.structure, finer.starts) == (first.structure, first.starts)
        if same and finer.summary().agrees(first.summary()):
            return finer
    return first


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
        return model._scored(model._transformed(structure.unflatten(leaves))[0])[0]

    return in_batches(jax.vmap(score), states, max(model._transform.working, model._score.working))
