"""One question's use of an outside score: its stored calls, its deadline and its failures."""

import contextlib
import dataclasses
import functools
import math
import operator
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.models import dispatch
from jaxrare.models.call_log import CallLog
from jaxrare.models.log_columns import columns_of, output_names, samples_of
from jaxrare.models.outputs import Form
from jaxrare.models.recheck import Focus, Witness
from jaxrare.models.systems import System
from jaxrare.primitives.pytrees import take
from jaxrare.primitives.watch import WATCH
from jaxrare.results.status import StorageError

GAVE_NAN = "gave NaN"


@dataclasses.dataclass(frozen=True)
class Batch:
    """The samples that a program wants scored, as the host has them.

    Attributes:
        shape: That of one sample's score.
        lenient: An exception counts as NaN.
        nan_ends: A NaN ends the run, so one from the log is tried again.
    """

    variables: Any
    active: np.ndarray
    params: tuple[Any, ...]
    shape: tuple[int, ...]
    lenient: bool
    nan_ends: bool

    @functools.cached_property
    def columns(self) -> tuple[list[str], np.ndarray]:
        """The names and rows for a log."""
        return columns_of(self.variables, self.params[0] if self.params else None)

    @functools.cached_property
    def inputs(self) -> np.ndarray:
        """Each sample's numbers in a row."""
        return _rows(jax.tree.leaves(self.variables))


@dataclasses.dataclass(eq=False)
class Caller:
    """It answers a batch from the stored calls where it can, once a repeat has confirmed them.

    Attributes:
        settings: The ``External``.
        is_kept: The question has a checkpoint.
        tag: What its rows get in the log's column ``run``.
        watcher: It is called after each call.
        poke: It has the model send an empty batch, which is enough to confirm stored calls.
        made: The calls that it has made, and ``failures`` those without a score that ended nothing.
        first_failure: The sample of one of those, and what happened.
        latest: The last large batch, with its scores.
        noise: What repeats have shown of it, as ``noisiness`` has it.
        system: That of a score with several limit states. ``make_system`` gives it, from their
            form and their values at the first sample that is sent.
    """

    settings: Any
    focus: Focus = dataclasses.field(default_factory=Focus)
    deadline: float = math.inf
    is_kept: bool = False
    tag: str = "-"
    watcher: Callable[[], None] | None = None
    poke: Callable[..., Any] = int
    made: int = 0
    repeats: int = 0
    failures: int = 0
    first_failure: tuple[Any, str] | None = None
    is_cut: bool = False
    latest: tuple[Batch, np.ndarray] | None = None
    noise: list[float] | None = None
    system: System | None = None
    make_system: Callable[[Form, np.ndarray], System] | None = None
    # An exception cannot cross compiled code, so it waits here for the end of the chunk.
    error: BaseException | None = None

    def __post_init__(self) -> None:
        self._error_period: int | None = None
        # Each device calls from a thread of its own.
        self._confirming, self._log_is_trusted = threading.Lock(), False
        self._witnesses: list[Witness] = []
        self._claimant: Path | None = None
        # Calls of a chunk that the deadline may cut, and those of one that it cut earlier.
        self._unsettled: dict[tuple[float, ...], Any] = {}
        self._spare: dict[tuple[float, ...], Any] = {}
        # The call that showed a system's form. It is kept once it is asked for.
        self._first: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def log(self) -> CallLog | None:
        """That of the score."""
        return self.settings.log

    def outputs(self, names: list[str]) -> list[str] | None:
        """The log's columns for a system's limit states, beside those of these names."""
        return self.system and output_names(self.system.form.example, names)  # type: ignore[return-value]

    def scores(self, batch: Batch) -> tuple[np.ndarray, bool]:
        """The scores of the active lanes, and whether the batch was given up."""
        scores = np.full((len(batch.active), *batch.shape), np.nan)
        if WATCH.period not in (None, self._error_period):
            self.error = None  # It was left by a run under jit, or by one that was interrupted.
        try:
            if not self._is_lost():
                with self._confirming:
                    self._confirm(batch)
                if batch.active.any():
                    self._call(batch, self._recall(batch, scores), scores)
            if WATCH.interrupted:
                raise KeyboardInterrupt
        except BaseException as error:
            if not self._has_failed:
                self._error_period, self.error = WATCH.period, error
            return scores, True
        # A batch with few lanes is the part of a draw that lies far out.
        usual = 0 if self.latest is None else min(self.latest[0].active.sum(), len(batch.active))
        if batch.active.sum() > usual / 4 and not self._is_lost():
            self.latest = batch, scores
        if batch.active.any() and self.is_kept:
            self._note(batch, scores)
        return scores, self._is_lost()

    def kept(self) -> Any:
        """The calls to repeat, and those that are not yet part of the run's state."""
        calls = self._spare | self._unsettled
        rows, scores = np.array([*calls]), np.array([*calls.values()])
        kept = {"witnesses": [*map(vars, self._witnesses)], "inputs": rows, "scores": scores}
        return kept | {"noise": self.noise, "scales": self.system and self.system.scales}

    def resume(self, kept: Any, path: Path) -> None:
        """Take up what a checkpoint has kept, or raise if the score has changed since."""
        rows, scores = map(tuple, kept["inputs"].tolist()), kept["scores"].tolist()
        self._spare |= zip(rows, scores, strict=True)
        self.noise = self.noise or kept.get("noise")
        self._claim([Witness(**fields) for fields in kept["witnesses"]], path)

    def resume_probed(self, inputs: list[Any], scores: Any, path: Path) -> None:
        """The same from the leaves of some samples and their scores, in the run's precision."""
        found = self.focus.witnesses(_rows(inputs), scores.astype(float))
        share = np.finfo(scores.dtype).eps
        slacks = (w.slack + np.nan_to_num(share * abs(w.score), posinf=0) for w in found)
        self._claim([replace(w, slack=float(s)) for w, s in zip(found, slacks, strict=True)], path)

    def spare_latest(self) -> None:
        """Have a checkpoint keep the last batch, which no run's state holds."""
        if self.latest is not None:
            batch, scores = self.latest
            rows = map(tuple, batch.inputs[batch.active].tolist())
            self._spare |= zip(rows, scores[batch.active].tolist(), strict=True)

    def again(self, batch: Batch, row: np.ndarray, lenient: bool = False) -> np.ndarray | None:
        """Make a call once more, as a check that is not logged; ``None`` if it gave nothing."""
        made, result = self.made, self._one(batch, row, self._read, lenient)
        self.repeats += self.made - made
        return result

    def settle(self) -> None:
        """The calls so far are part of the run's state."""
        self._unsettled = {}

    def _claim(self, witnesses: list[Witness], path: Path) -> None:
        if [w.score for w in witnesses] != [w.score for w in self._witnesses] and witnesses:
            self._witnesses, self._claimant = witnesses, path
            self.poke()

    @property
    def _has_failed(self) -> bool:
        return self.error is not None and self._error_period == WATCH.period is not None

    def _is_lost(self) -> bool:
        """The rest of a lost run's chunk could take a slow score hours."""
        return self._has_failed or self.is_cut or WATCH.interrupted

    def _note(self, batch: Batch, scores: np.ndarray) -> None:
        """Choose the witnesses anew, from the batch and those so far."""
        old, inputs, focus = self._witnesses, batch.inputs, self.focus
        if old and focus.level is not None:
            inputs = np.vstack([*(w.inputs for w in old), inputs])
            scores = np.concatenate([[w.score for w in old], scores])
        elif old and (batch.lenient or (focus.on_bulk and old[0].score)):
            return
        self._witnesses = focus.witnesses(inputs, scores, len(old) > 1) or old

    def _confirm(self, batch: Batch) -> None:
        if self.make_system and not self.system and not self._read_form(batch):
            return
        claimant, self._claimant = self._claimant, None
        claims = self._witnesses if claimant else []
        if self.log is not None and (claims or not self._log_is_trusted):
            names, rows = batch.columns
            inputs, scores, _ = self.log.table(names, rows[0], self.outputs(names))
            for witness in [] if self._log_is_trusted else self.focus.witnesses(inputs, scores):
                self._repeat(batch, witness.as_printed(inputs, scores), f"log {self.log.path}")
            self._log_is_trusted = True
            claims = [
                w for w in claims if w.score not in scores[(inputs == w.inputs).all(1)].tolist()
            ]
        for witness in claims:
            self._repeat(batch, witness, f"checkpoint {claimant}")

    def _read_form(self, batch: Batch) -> bool:
        """Make a first call, since only that tells what a score returns. False if time is up."""
        assert self.make_system is not None
        if (found := self._one(batch, batch.inputs[0], _with_form)) is None:
            return False
        self.system = system = self.make_system(*found)
        self.focus = Focus(0.0, operator.gt if system.strict else operator.ge, joined=system.score)
        self._first = batch.inputs[0], found[1]
        return True

    def _one(self, batch: Batch, row: np.ndarray, read: Any, lenient: bool = False) -> Any:
        """One call that no program has asked for; ``None`` if the time is up."""
        settings, sample = self.settings, samples_of(row[None], batch.variables)
        task = self._task(batch, lenient, read)
        job = (sample, (1,)) if settings.batched else (take(sample, 0), ())
        ((_, fetch),) = dispatch.results(task, [job], settings.executor, bool)
        if isinstance(result := _fetched(fetch, job[0]), dispatch.Skipped) and not result.cause:
            self.is_cut = True
        else:
            self.made += 1
        return None if isinstance(result, dispatch.Skipped) else result

    def _task(self, batch: Batch, lenient: bool, read: Any) -> dispatch.Task:
        has_seeds = any(leaf.dtype.kind == "u" for leaf in jax.tree.leaves(batch.variables))
        function = self.settings.function
        return dispatch.Task(function, batch.params, self.deadline, lenient, read, has_seeds)

    @property
    def _read(self) -> Any:
        return self.system and self.system.form.flat

    def _repeat(self, batch: Batch, witness: Witness, source: str) -> None:
        def call(row: np.ndarray) -> Any:
            if (result := self.again(batch, row)) is None:
                return witness.score
            return result.astype(float).reshape(np.shape(witness.score)).tolist()

        repeats, news = self.repeats, witness.refuted_by(call)
        if self.repeats == repeats + 1 and not witness.has_ties:
            self.noise = self.noise or [0, 0]
        if news:
            sample = take(samples_of(witness.inputs[None], batch.variables), 0)
            raise StorageError(
                f"The score has changed since the {source} was written. At the input {sample!r} "
                f"the file has {witness.score!r}, but new calls gave {', '.join(map(repr, news))}. "
                "Restore the score, or name a new file."
            )

    def _recall(self, batch: Batch, scores: np.ndarray) -> np.ndarray:
        """Fill in the stored scores, and return the lanes that have none."""
        wanted = np.flatnonzero(batch.active)
        if self.log is not None or self._spare:
            wanted = self._recall_stored(batch, wanted, scores)
        if self._first is not None:
            row, outputs = self._first
            for lane in wanted[(batch.inputs[wanted] == row).all(1)][:1]:
                scores[lane], self._first, wanted = outputs, None, wanted[wanted != lane]
                self._keep(batch, lane, scores)
        return wanted

    def _recall_stored(self, batch: Batch, wanted: np.ndarray, scores: np.ndarray) -> np.ndarray:
        known = [self._spare.get(tuple(row)) for row in batch.inputs[wanted].tolist()]
        if self.log is not None:
            names, rows = batch.columns
            logged = self.log.find(names, rows[wanted], self.outputs(names))
            known = [old if new is None else new for old, new in zip(known, logged, strict=True)]
        found = np.array([score is not None for score in known], bool)
        scores[wanted[found]] = np.reshape([x for x in known if x is not None], (-1, *batch.shape))
        undefined = _undefined(scores[wanted])
        found &= ~(undefined & batch.nan_ends)
        self._count(batch, wanted[found & undefined], GAVE_NAN)
        return wanted[~found]

    def _call(self, batch: Batch, lanes: np.ndarray, scores: np.ndarray) -> None:
        settings, groups = self.settings, list[Any](lanes)
        if settings.batched:
            size = max(len(lanes), 1) if settings.executor is None else settings.chunk
            groups = [lanes[start : start + size] for start in range(0, len(lanes), size)]
        task = self._task(batch, batch.lenient, self._read)
        jobs = [(take(batch.variables, group), group.shape) for group in groups]
        ends: Any = dispatch.results(task, jobs, settings.executor, self._is_lost)
        ended = np.zeros(len(scores), bool)
        with contextlib.closing(ends):
            for number, fetch in ends:
                group, result = groups[number], _fetched(fetch, jobs[number][0])
                if not isinstance(result, dispatch.Skipped):
                    scores[group], ended[group] = result, True
                    self._keep(batch, group, scores)
                elif result.cause is None:
                    self.is_cut = True
                    continue
                else:
                    self._count(batch, np.atleast_1d(group), f"raised {result.cause}")
                self.made += group.size
                for _ in range(group.size if self.watcher else 0):
                    self.watcher()  # type: ignore[misc]
        self._count(batch, np.flatnonzero(ended & _undefined(scores)), GAVE_NAN)

    def _keep(self, batch: Batch, group: Any, scores: np.ndarray) -> None:
        if self.log is not None:
            (names, rows), group = batch.columns, np.atleast_1d(group)
            self.log.append(names, rows[group], scores[group], self.tag, self.outputs(names))
        if self.is_kept and self.deadline < math.inf:
            group = np.atleast_1d(group)
            inputs = map(tuple, batch.inputs[group].tolist())
            self._unsettled |= zip(inputs, scores[group].tolist(), strict=True)

    def _count(self, batch: Batch, lanes: np.ndarray, what: str) -> None:
        self.failures += len(lanes)
        if len(lanes) and (self.first_failure is None or self.first_failure[1] == GAVE_NAN):
            self.first_failure = take(batch.variables, lanes[0]), what


def _undefined(scores: np.ndarray) -> np.ndarray:
    return np.isnan(scores).any(tuple(range(1, scores.ndim)))


def _with_form(result: Any, batch: tuple[int, ...]) -> tuple[Form, np.ndarray]:
    form = Form.of(result, len(batch))
    if any(np.shape(leaf)[: len(batch)] != batch for leaf in jax.tree.leaves(result)):
        raise ValueError(
            "A batched score must return its samples along the first axis of each array, and any "
            f"limit states along the others. For one sample it returned {result!r}."
        )
    outputs = form.flat(result, batch).ravel()
    if form.is_single and np.isnan(outputs).all():
        raise ValueError("At the inputs' medians, the score must return its limit states; got NaN.")
    return form, outputs


def _rows(leaves: list[Any]) -> np.ndarray:
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves], dtype=float)


def _fetched(fetch: Callable[[], Any], sample: Any) -> Any:
    try:
        return fetch()
    except Exception as error:
        error.add_note(f"The external score was given {sample!r}.")
        raise
