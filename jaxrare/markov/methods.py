"""Which method made an estimate."""

from typing import Any

import numpy as np

from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.tilting.sampler import Tilted


def how_made(engine: Any) -> dict[str, Any]:
    """Flags for an estimate's details. They are arrays, since an estimate may be traced."""
    tilted = isinstance(getattr(engine, "sampler", None), Tilted)
    learnt = tilted or isinstance(getattr(engine, "coordinate", None), Learnt)
    return {"learnt": np.asarray(learnt), "tilted": np.asarray(tilted), "solved": np.asarray(False)}
