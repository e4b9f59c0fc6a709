"""The true scores that a question has, from its own calls and from earlier ones."""

import dataclasses
import hashlib
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models.call_log import columns_of
from jaxrare.models.external import External
from jaxrare.models.model import Model, has_raised, outside_of
from jaxrare.models.probe import scores_at, variables_of
from jaxrare.results.status import Status
from jaxrare.runtime import driver
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.progress import ProgressBar
from jaxrare.runtime.run import PilotStopped

_NEWTON_STEPS, _DIFFERENCE = 80, 1e-4


class Calls:
    """Standard normals with their signed scores. A score that is not finite tells only a side.

    Attributes:
        made: How many of them, the last ones, count against the budget.
        news: What the progress bar says of the estimate.
    """

    def __init__(self, model: Model, sign: float, plan: Plan, key: Any, identity: Any) -> None:
        self.model, self.sign, self.plan, self.budget = model, sign, plan, plan.max_evaluations
        self.points, self.scores = np.zeros((0, model.dimension)), np.zeros(0)
        self.made, self.batches, self.news = 0, 0, ""
        self.real, self._bar = jnp.result_type(float), ProgressBar(plan.progress)
        self._outside: External | None = outside_of(model)
        self._file = plan.checkpoint and plan.checkpoint.of_run(key, identity())
        if self._file and (kept := self._file.content.get("earlier")):
            # The budget shapes every batch, so under another one the calls are merely data.
            self._stored = kept["batches"] if kept["budget"] == self.budget else []
            self._add(*kept["known" if self._stored else "all"])
        else:
            self._stored = []
        self._known = self.points, self.scores

    def recall(self, question: Any, first_batch: Callable[[], np.ndarray]) -> None:
        """Take in the log's earlier rows. Those of this very question are replayed instead."""
        if self._outside is None or (log := self._outside.log) is None:
            return
        names, row = columns_of(
            variables_of(self.model, np.zeros((1, self.model.dimension))), self.model.params
        )
        inputs, scores, tags = log.table(names, row[0])
        base = "q" + hashlib.sha256(repr((question, self.budget)).encode()).hexdigest()[:8]
        points = _normals_of(self.model, inputs) if len(scores) else self.points
        for turn in range(len(scores) + 1):
            log.tag = tag = f"{base}-{turn:02}"
            own = [place for place, other in enumerate(tags) if other == tag]
            first = min(own, default=len(scores))
            usable = ~np.isnan(points[:first]).any(1)
            self.points, self.scores = self._known
            self._add(points[:first][usable], self._signed(scores[:first][usable]))
            proposed = columns_of(variables_of(self.model, first_batch()), self.model.params)[1]
            if not own or (proposed[:, : inputs.shape[1]] == inputs[first]).all(1).any():
                return
            # A spreadsheet has rounded them, so they cannot be replayed. They still count.
            self.budget = max(self.budget - len(own), self.plan.max_evaluations // 4)

    def make(self, points: np.ndarray, far: bool = False) -> np.ndarray:
        """Call the score side by side. It may break down at ``far`` points without harm."""
        if time.monotonic() > self.plan.deadline:
            raise PilotStopped(Status.TIME_LIMIT)
        if self.batches < len(self._stored) and np.array_equal(
            self._stored[self.batches][0], points
        ):
            scores = self._stored[self.batches][1]
        else:
            scores = self._called(points, far)
            self._stored[self.batches :] = [(points, scores)]
        self._add(points, scores)
        self.made, self.batches = self.made + len(points), self.batches + 1
        self._bar.show(self.made / self.budget, self.made, self.news)
        if self._file:
            kept = {"budget": self.budget, "known": self._known, "batches": self._stored}
            kept["all"] = self.points, self.scores
            dataclasses.replace(self._file, stage="calls", earlier=kept).save(None, None)
        return scores

    def close(self) -> None:
        """Remove the progress bar."""
        self._bar.close()
        if self._outside is not None:
            self._outside.watcher = None
            if self._outside.log is not None:
                self._outside.log.tag = "-"

    def _called(self, points: np.ndarray, far: bool) -> np.ndarray:
        # With a rule for NaN, an exception is one too.
        strict: Any = np.full(len(points), not far and self.model.nan == "raise")
        if self._outside is not None:
            done = itertools.count(self.made + 1)
            self._outside.watcher = lambda: self._bar.show(
                (n := next(done)) / self.budget, n, self.news
            )
        with jax.enable_x64(self.real.itemsize == 8), driver.watched(self.plan):
            states: Any = points.astype(self.real)
            sign = self.real.type(self.sign)
            scores = np.array(scores_at(self.model, sign, states.T, strict)).astype(float)
            undefined = np.isnan(scores)
            if has_raised(self.model) or (undefined.any() and not far) or undefined.all():
                self.model.raise_failure(states[undefined.argmax()])
        return scores

    def _signed(self, scores: np.ndarray) -> np.ndarray:
        meaning = {"raise": np.nan, "safe": -np.inf, "failed": np.inf}[self.model.nan]
        return np.where(np.isnan(scores), meaning, self.sign * scores)

    def _add(self, points: np.ndarray, scores: np.ndarray) -> None:
        self.points, self.scores = np.vstack([self.points, points]), np.append(self.scores, scores)


def _normals_of(model: Model, inputs: np.ndarray) -> np.ndarray:
    """The normals behind rows of inputs, by Gauss and Newton's method; NaN where there are none."""
    size = model.dimension
    normals, moves = np.zeros((len(inputs), size)), _DIFFERENCE * np.eye(size + 1, size)
    for _ in range(_NEWTON_STEPS):
        around = (normals[:, None] + moves).reshape(-1, size).astype(jnp.result_type(float))
        values = columns_of(variables_of(model, around), None)[1].reshape(len(inputs), size + 1, -1)
        slopes = np.nan_to_num(values[:, :-1] - values[:, -1:]).mT / _DIFFERENCE
        units = np.linalg.norm(slopes, axis=2) + 1e-9 * np.nan_to_num(abs(inputs)) + 1e-300
        gaps = np.nan_to_num((inputs - values[:, -1]) / units, nan=1e3).clip(-1e3, 1e3)
        if abs(gaps).max() < 1e-9:
            break
        steps = (np.linalg.pinv(slopes / units[..., None]) @ gaps.clip(-0.5, 0.5)[..., None])[
            ..., 0
        ]
        normals = (normals + steps).clip(-30, 30)
    return np.where(abs(gaps).max(1, keepdims=True) < 0.01, normals, np.nan)
