"""The chance of reaching the target from each state, as a run solved or learnt it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrare.markov.packing import Packing, keys_of


class Committor(dict[str, Any]):
    """Some ``"states"`` and their ``"values"``. Call it on one state, or on an array of them.

    A solved committor is NaN beyond the solved states. A learnt one is a fit, which is good only
    near the sample paths. A saved estimate keeps the two entries, as a plain dict.
    """

    def __init__(self, states: Any, values: Any, fit: Callable[[Any], Any] | None = None) -> None:
        super().__init__(states=states, values=values)
        self._fit = fit

    def __call__(self, states: Any) -> Any:
        packing = Packing.of(self["states"])
        rows = packing.pack(states)
        if self._fit is not None:
            values = self._fit(packing.unpack(rows.reshape(-1, rows.shape[-1])))
            return np.reshape(values, rows.shape[:-1])[()]
        known, wanted = keys_of(packing.pack(self["states"])), keys_of(rows)
        order = np.argsort(known)
        places = order[np.searchsorted(known, wanted, sorter=order) % len(known)]
        return np.where(known[places] == wanted, np.asarray(self["values"])[places], np.nan)[()]

    def __reduce__(self) -> Any:
        # A fit holds the user's coordinate, which may not pickle.
        return Committor, (self["states"], self["values"])


jax.tree_util.register_pytree_node(
    Committor,
    lambda committor: ((committor["states"], committor["values"]), committor._fit),
    lambda fit, entries: Committor(entries[0], entries[1], fit),
)
