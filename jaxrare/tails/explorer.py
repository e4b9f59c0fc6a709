"""The walks, the search and the draws, put to work on a surrogate as on any outside score."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxrare.importance import finish
from jaxrare.importance.task import Finished
from jaxrare.models.external import external
from jaxrare.models.model import Model
from jaxrare.primitives.pytrees import pytree
from jaxrare.runtime.controls import as_key
from jaxrare.surrogates.gaussian_process import Rows
from jaxrare.tails.event_task import event_task
from jaxrare.tails.integrands import InEvent
from jaxrare.tails.quantile_goal import Quantile
from jaxrare.tails.thresholds import Event
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options

_OPTIONS = Options(walks=512, moves=1, patience=2**12, max_depth=150.0, progress=False)
# Few walks give the search its starts. It and the fit of the proposal get the sizes of more,
# or the search often does not end, and the proposal for a truss has twice the variance.
_SIZED_FOR, _SEARCH_SHARE = 4096, 0.6


@pytree
class _InSurrogateEvent(InEvent):
    """More draws will be made from the proposal."""

    keeps_proposal = True


class Explorer:
    """One model of standard normals, whose score is each function in turn."""

    def __init__(self, inputs: int) -> None:
        scores = self._scores = list[Callable[[Rows], np.ndarray]]()
        self._model = Model(external(lambda rows: scores[0](rows), batched=True), inputs)
        self._plan = splitting.plan_of(_OPTIONS)
        self._event = Event.of(self._model, at_least=0.0)

    def event(self, seed: int, score: Callable[[Rows], np.ndarray]) -> Finished:
        """The stages' results for a score of at least zero, with the draws' proposal."""
        task = event_task(self._model, self._event)
        integrand = _InSurrogateEvent(self._event.threshold)
        task = replace(
            task, integrand=integrand, least_walks=_SIZED_FOR, search_share=_SEARCH_SHARE
        )
        with self._scored_by(score):
            return finish.run(task, "importance", as_key(seed), self._plan, _OPTIONS)

    def quantile(self, seed: int, score: Callable[[Rows], np.ndarray], tail: float) -> float:
        """Roughly the level that the score exceeds with this probability."""
        goal = Quantile(jnp.result_type(float).type(math.log(tail)))
        walks = splitting.population(self._model, goal, self._plan, _OPTIONS)
        with self._scored_by(score):
            return float(splitting.run(walks, as_key(seed), self._plan, walks).pooled.mantissa)

    @contextlib.contextmanager
    def _scored_by(self, score: Callable[[Rows], np.ndarray]) -> Iterator[None]:
        self._scores.append(score)
        try:
            yield
        finally:
            self._scores.clear()
