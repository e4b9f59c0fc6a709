"""The walks, the search and the draws, put to work on a surrogate as on any outside score."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxrare.integrals.events import event_task
from jaxrare.integrals.integrate import integrate
from jaxrare.integrals.plan import Plan
from jaxrare.integrals.task import Finished
from jaxrare.models.external import external
from jaxrare.models.model import Model
from jaxrare.models.thresholds import Event
from jaxrare.runtime.controls import as_key
from jaxrare.runtime.run import Run
from jaxrare.surrogates.gaussian_process import Rows
from jaxrare.walks import splitting
from jaxrare.walks.goals.quantile import Quantile
from jaxrare.walks.splitting import Options

OPTIONS = Options(walks=512, moves=1, patience=2**12, max_depth=150.0, progress=False)
# A surrogate is smooth, so scouts serve in place of cooling. The proposal is what is wanted.
PLAN = Plan("importance", "", 2048, 2**12, moves=2, starts=64, lanes=16, batch=1024, batches=8)


class Explorer:
    """One model of standard normals, whose score is each function in turn."""

    def __init__(self, inputs: int) -> None:
        scores = self._scores = list[Callable[[Rows], np.ndarray]]()
        self._model = Model(external(lambda rows: scores[0](rows), batched=True), inputs)
        self._plan = splitting.limits_of(OPTIONS)
        self._event = Event.of(self._model, at_least=0.0)

    def event(self, seed: int, score: Callable[[Rows], np.ndarray]) -> Finished:
        """The stages' results for a score of at least zero, with the draws' proposal."""
        plan = replace(PLAN, precision=jnp.result_type(float).name)
        task = event_task(self._model, self._event)
        with self._scored_by(score):
            return integrate(task, Run(seed, self._plan), plan, OPTIONS)

    def quantile(self, seed: int, score: Callable[[Rows], np.ndarray], tail: float) -> float:
        """Roughly the level that the score exceeds with this probability."""
        goal = Quantile(jnp.result_type(float).type(math.log(tail)))
        walks = splitting.population(self._model, goal, self._plan, OPTIONS)
        with self._scored_by(score):
            return float(splitting.run(walks, as_key(seed), self._plan, walks).pooled.mantissa)

    @contextlib.contextmanager
    def _scored_by(self, score: Callable[[Rows], np.ndarray]) -> Iterator[None]:
        self._scores.append(score)
        try:
            yield
        finally:
            self._scores.clear()
