"""The true scores that a question has, from its own calls and from earlier ones."""

import hashlib
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import spatial

from jaxrare.integrals.plan import LEAST_FOR_SURROGATE
from jaxrare.models.log_columns import columns_of
from jaxrare.models.model import Model, caller_of, lenient, system_of
from jaxrare.models.probe import outputs_of, scores_of, variables_of
from jaxrare.results.status import Status
from jaxrare.runtime import driver, outside
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.progress import ProgressBar
from jaxrare.runtime.run import PilotStopped
from jaxrare.surrogates.inversion import normals_of
from jaxrare.surrogates.scored import Scored

_SAME_POINT = 1e-3


class Strayed(Exception):
    """A resumed run asks for other calls than it first made, as on another machine or release."""


class Calls(Scored):
    """Those of a question.

    Attributes:
        outputs: The signed scores; or for a system, a row of its signed limit states.
        made: How many of them, the last ones, count against the budget.
        news: What the progress bar says of the estimate.
    """

    def __init__(self, model: Model, sign: float, plan: Limits) -> None:
        self.model, self.sign, self.plan, self.budget = model, sign, plan, plan.max_evaluations
        self.system = system_of(model)
        self.points = np.zeros((0, model.dimension))
        self.outputs = np.zeros((0, self.system.form.size) if self.system else 0)
        self.made, self.batches, self.news = 0, 0, ""
        self.real, self._bar = jnp.result_type(float), ProgressBar(plan.progress)
        self._caller = caller_of(model)
        self._file = plan.checkpoint
        # The checkpoint's batches, which are replayed, and all of its calls.
        self._stored: list[tuple[np.ndarray, np.ndarray]] = []
        self._saved = self.points, self.outputs
        if self._file and (kept := self._file.entry("calls").get("kept")):
            self._saved = points, scores = kept["all"]
            # Format version 3 names no call to repeat.
            if self._caller and not self._file.calls:
                inputs = jax.tree.leaves(variables_of(model, points.astype(self.real)))
                finite = np.where(np.isfinite(scores), sign * scores, np.nan).astype(self.real)
                self._caller.resume_probed(inputs, finite, self._file.path)
            # The budget shapes every batch, so under another one the calls are merely data.
            if kept["budget"] == self.budget:
                self._stored, self.budget = kept["batches"], kept.get("left", self.budget)
            self._add(*kept["known" if self._stored else "all"])
        # The calls that the run starts from, besides those of the log.
        self._known = self.points, self.outputs
        # The log's rows that are yet to be replayed, and the tags of those that cannot be.
        self._awaited, self._strays = set[tuple[float, ...]](), set[str]()

    @property
    def scores(self) -> np.ndarray:  # type: ignore[override]
        """For a system, its margins."""
        return self._joined(self.outputs)

    @property
    def states(self) -> list[Scored]:
        """Each limit state of a system, as it will be after further calls too."""
        return [_State(self, place) for place in range(self.outputs.shape[1])]

    @property
    def has_steps(self) -> bool:
        """Whether the score does, or a limit state that is not constant."""
        if self.system is None:
            return super().has_steps
        varying = [own for own in self.states if not own.is_constant]
        return not varying or any(own.has_steps for own in varying)

    @property
    def is_late(self) -> bool:
        """Whether the time is up."""
        return time.monotonic() > self.plan.deadline or outside.is_cut()

    def recall(self, question: Any, first_batch: Callable[[], np.ndarray]) -> None:
        """Take in the log's earlier rows. Those of this very question are replayed instead."""
        if self._caller is None or (log := self._caller.log) is None:
            return
        self._caller.poke()
        self.budget = self.plan.max_evaluations
        names, row = self._columns(np.zeros((1, self.model.dimension)))
        inputs, scores, tags = log.table(names, row[0], self._caller.outputs(names))
        if self.system:
            question = question, self.system.described(), self._caller.outputs(names)
        base = "q" + hashlib.sha256(repr((question, self.budget)).encode()).hexdigest()[:8]
        points = normals_of(self.model, inputs) if len(scores) else self.points[:0]
        usable = np.flatnonzero(~np.isnan(points).any(1))
        # A twin in the fit would predict a call even where the others could not.
        usable = usable[spatial.KDTree(self._known[0]).query(points[usable])[0] > _SAME_POINT]
        for turn in range(len(scores) + 1):
            self._caller.tag = tag = f"{base}-{turn:02}"
            own = [place for place, other in enumerate(tags) if other == tag]
            first = min(own, default=len(scores))
            rows = usable[usable < first]
            self.points, self.outputs = self._known
            self._add(points[rows], self._signed(scores[rows]))
            proposed = self._columns(first_batch())[1][:, : inputs.shape[1]]
            if not own or (tag not in self._strays and (proposed == inputs[first]).all(1).any()):
                self._awaited = set(map(tuple, inputs[own].tolist()))
                return
            # They cannot be replayed, as when a spreadsheet has rounded them.
            self._charge(len(own))

    def restart(self) -> None:
        """After straying, begin again with all earlier calls as data."""
        if self._awaited:
            self._strays.add(self._caller.tag)  # type: ignore[union-attr]
        elif self._stored:
            self._charge(sum(len(scores) for _, scores in self._stored))
        self._known, self._stored = self._saved, []
        (self.points, self.outputs), self.made, self.batches = self._known, 0, 0

    def make(self, points: np.ndarray, far: bool = False) -> np.ndarray:
        """Call the score side by side. It may break down at ``far`` points without harm."""
        if self.is_late:
            raise PilotStopped(Status.TIME_LIMIT)
        if self._awaited:
            rows = set(self._rows(points))
            if not rows & self._awaited:
                raise Strayed
            self._awaited -= rows
        if is_new := self.batches == len(self._stored):
            self._stored.append((points, self._called(points, far)))
        elif not np.array_equal(self._stored[self.batches][0], points):
            raise Strayed
        scores = self._stored[self.batches][1]
        self._add(points, scores)
        self.made, self.batches = self.made + len(points), self.batches + 1
        self._bar.show(self.made / self.budget, self.made, self.news)
        if is_new:
            self._save()
        return self._joined(scores)

    def affordable(self, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Which points of the last batch to call, since repeats of stored calls share the budget.

        One call is always held back for them, so that resuming does not change the answer.
        """
        known = np.zeros(len(points), bool)
        if self.batches < len(self._stored):
            known = spatial.KDTree(self._stored[self.batches][0]).query(points)[0] == 0
        elif self._awaited:
            known = np.array([row in self._awaited for row in self._rows(points)])
        excess = self.made + len(points) + max(outside.repeats(), 1) - self.budget
        order = random.permutation(len(points))
        spared = order[~known[order]][: np.clip(excess, 0, len(points) - 1)]
        return ~np.isin(np.arange(len(points)), spared)

    def close(self) -> None:
        """Remove the progress bar."""
        self._bar.close()
        if self._caller is not None:
            self._caller.watcher, self._caller.tag = None, "-"

    def _save(self) -> None:
        if self._file:
            kept = {"budget": self.plan.max_evaluations, "left": self.budget, "known": self._known}
            kept |= {"batches": self._stored, "all": (self.points, self.outputs)}
            self._file.keep("calls", kept)
            self._file.write()

    def _called(self, points: np.ndarray, far: bool) -> np.ndarray:
        # With a rule for NaN, an exception is one too.
        strict = not far and self.model.nan == "raise"
        # An outside score is not called for padding, so batches of all sizes share one program.
        size = len(points) if self._caller is None else 1 << self.budget.bit_length()
        if self._caller is not None:
            done = itertools.count(self.made + 1)
            self._caller.watcher = lambda: self._bar.show(
                (n := next(done)) / self.budget, n, self.news
            )
        with driver.watched(self.plan):
            states = np.resize(points, (size, points.shape[1])).astype(self.real)
            active = np.arange(size) < len(points)
            model = self.model if strict else lenient(self.model)
            scores = self._evaluated(model, states, active)[active]
            if outside.is_cut():
                self._save()
                raise PilotStopped(Status.TIME_LIMIT)
            undefined = np.isnan(scores.reshape(len(scores), -1)).any(1)
            hopeless = undefined.all() and not np.isfinite(self.outputs).any()
            if (undefined.any() and not far) or hopeless:
                self.model.raise_failure(states[undefined.argmax()])
        if self._caller is not None:
            self._caller.settle()
        return scores

    def _evaluated(self, model: Model, states: np.ndarray, active: np.ndarray) -> np.ndarray:
        if self.system is None:
            return np.array(scores_of(model, self.real.type(self.sign), states, active), float)
        outputs, broken = outputs_of(model, states, active)
        return np.where(np.array(broken)[:, None], np.nan, self._signed(np.array(outputs, float)))

    def _joined(self, outputs: np.ndarray) -> np.ndarray:
        if self.system is None:
            return outputs
        return self.system.score((self.system.sign * outputs).astype(self.real)).astype(float)

    def _columns(self, points: np.ndarray) -> tuple[list[str], np.ndarray]:
        return columns_of(variables_of(self.model, points), self.model.params)

    def _rows(self, points: np.ndarray) -> list[tuple[float, ...]]:
        return list(map(tuple, columns_of(variables_of(self.model, points), None)[1].tolist()))

    def _charge(self, calls: int) -> None:
        self.budget = max(self.budget - calls, self.plan.max_evaluations // 4, LEAST_FOR_SURROGATE)

    def _signed(self, scores: np.ndarray) -> np.ndarray:
        meaning = {"raise": np.nan, "safe": -np.inf, "failed": np.inf}[self.model.nan]
        return np.where(np.isnan(scores), meaning, (self.system or self).sign * scores)

    def _add(self, points: np.ndarray, scores: np.ndarray) -> None:
        self.points = np.vstack([self.points, points])
        self.outputs = np.concatenate([self.outputs, scores])


class _State(Scored):
    def __init__(self, calls: Calls, place: int) -> None:
        self._calls, self._place = calls, place

    @property
    def points(self) -> np.ndarray:  # type: ignore[override]
        return self._calls.points

    @property
    def scores(self) -> np.ndarray:  # type: ignore[override]
        return self._calls.outputs[:, self._place]
