"""A random start whose states lead to different long runs.

A share of time and a mean time are both linear in the law of the start. So first states from the
wide law are sorted into *classes*, by the wells that they come to. Each class is asked about by
itself, and the answers are added up by the chances of the classes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.markov import pilots
from jaxrare.markov.chain import Chain
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.packing import Packing, keys_of
from jaxrare.markov.starts.strata import MOST_DOUBTFUL
from jaxrare.markov.starts.wide import Widened
from jaxrare.markov.wells.cores import NOWHERE
from jaxrare.markov.wells.search import WellSearch
from jaxrare.models.params import as_arguments
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree, take
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status

_MOST_CLASSES, _REMOTE = 6, 1e-12
# The first few states say whether there is more than one class, and all of them weigh the classes.
_FIRST_STATES, _STATES, _MOST_NUMBERS = 2**10, 2**15, 2**24


@dataclasses.dataclass(frozen=True)
class Classes:
    """First states with their weights, and the class of each; -1 if there are too many.

    Attributes:
        is_precise: The doubtful states are from float64. They are then right, but drawn again
            from a smaller sample, which triples their variance.
    """

    states: Any
    weights: np.ndarray
    doubtful: np.ndarray
    labels: np.ndarray
    is_precise: bool

    @classmethod
    def of(cls, first: WellSearch, wide: Widened, search: Callable[[Any], WellSearch]) -> "Classes":
        """Sort the states. ``search`` finds the wells from a batch of one state."""
        size = max(min(_STATES, _MOST_NUMBERS // pilots.parts(wide.chain)), _FIRST_STATES)
        seeds = np.random.default_rng(first.seed()).integers(2**32, size=(size, 2), dtype=np.uint32)
        states, rarity = pilots.call(Widened.first, wide, seeds)
        weights, keys = np.exp(rarity.log_weights, dtype=float), Packing.of(states).pack(states)
        _, firsts, twins = np.unique(keys_of(keys), return_index=True, return_inverse=True)
        masses, labels, searches = np.bincount(twins, weights), np.full(len(firsts), -1), [first]
        is_remote = masses < _REMOTE * size
        everyone = np.ones(len(firsts), bool)
        early = everyone if len(firsts) < _FIRST_STATES else firsts < _FIRST_STATES
        for used in (early, everyone):
            for label in range(_MOST_CLASSES):
                if not len(left := np.flatnonzero(used & (labels < 0))):
                    break
                if label == len(searches):
                    searches.append(search(take(states, firsts[left[[masses[left].argmax()]]])))
                places = searches[label].places_of(take(states, firsts[left]), is_remote[left])
                labels[left[places != NOWHERE]] = label
            if (labels[used] < 0).any() or len(searches) == 1:
                labels[~used] = 0
                break
        return cls(
            states,
            weights / weights.sum(),
            rarity.doubtful,
            labels[twins],
            wide.precise is not None,
        )

    def model_of(self, model: Chain | JumpProcess, label: int) -> Chain | JumpProcess:
        """The model, given that it starts in one class."""
        chances = self.weights * (self.labels == label)
        totals = (chances.cumsum() / chances.sum()).astype(jnp.result_type(float))
        among = _Among(model, self.states, totals)
        if isinstance(model, JumpProcess):
            return JumpProcess(_start, _rates, _jump, among)
        return Chain(_start, _step, among, model.duration and _duration)

    def sum_of(self, outcomes: list[Outcome], spent: int) -> Outcome:
        """The answer from those of the classes. The chances have the error of the sample."""
        status = max(int(outcome.status) for outcome in outcomes)
        if not all(outcome.mantissa > 0 for outcome in outcomes):
            raise pilots.PilotStopped(status)
        logs = np.array([np.log(o.mantissa) + o.log_scale for o in outcomes], float)
        terms = self.weights * np.exp(logs - logs.max())[self.labels]
        log_value, terms = logs.max() + np.log(terms.sum()), terms / terms.sum()
        errors = np.bincount(self.labels, terms) * [o.error / o.mantissa for o in outcomes]
        # States of one class may differ too, so no credit is taken for weights that add up to 1.
        error = np.sqrt(
            errors @ errors + terms**2 @ (1 + 2 * self.doubtful) + self.weights @ self.weights
        )
        if terms @ self.doubtful > MOST_DOUBTFUL and not self.is_precise:
            status = max(status, Status.RARE_START)
        return Outcome(1.0, error, log_value, np.int32(status), Counter.of(spent))


@pytree
class _Among:
    """The first states are data, so all classes share their compiled programs."""

    model: Any
    states: Any
    totals: Any

    def call(self, name: str, *arguments: Any) -> Any:
        return getattr(self.model, name)(*arguments, *as_arguments(self.model.params))


def _start(key: Array, among: _Among) -> Any:
    row = jnp.searchsorted(among.totals, jax.random.uniform(key), "right")
    return take(jax.tree.map(jnp.asarray, among.states), row)


def _step(key: Array, state: Any, among: _Among) -> Any:
    return among.call("step", key, state)


def _duration(state: Any, among: _Among) -> Any:
    return among.call("duration", state)


def _rates(state: Any, among: _Among) -> Any:
    return among.call("rates", state)


def _jump(state: Any, event: Array, among: _Among) -> Any:
    return among.call("jump", state, event)
