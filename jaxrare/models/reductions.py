"""A model whose evidence is cheaper to find in another form, and the way back to its variables."""

import copy
import dataclasses
from typing import Any

import numpy as np

from jaxrare.models.model import Model


@dataclasses.dataclass(frozen=True)
class Reduction:
    """Two models that together stand for a third.

    Attributes:
        weight: It has the same evidence, and takes plain normals.
        whole: Its transform takes those normals and then any others to the variables, whose
            posterior is the same. Its score is the original log-likelihood.
    """

    weight: Model
    whole: Model

    def padded(self, states: Any, seed: int = 0) -> np.ndarray:
        """Normals of ``weight``, with independent ones for the rest of ``whole``."""
        shape = *np.shape(states)[:-1], self.whole.dimension - self.weight.dimension
        rest = np.random.default_rng(seed).standard_normal(shape, np.float32)
        return np.concatenate([states, rest], axis=-1)

    def asking(self, model: Model) -> Model:
        """Another score of the original's variables, on the normals of ``whole``."""
        own = copy.copy(self.whole)
        own._score, own._score_keeper, own._outside = (
            model._score,
            model._score_keeper,
            model._outside,
        )
        own._captured, own._integer = (own._captured[0], model._captured[1]), model._integer
        own._system = model._system
        return own
