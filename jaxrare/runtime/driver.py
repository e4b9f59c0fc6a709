"""Run an engine to its answer: in chunks from the host, or as one loop under a JAX transform."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_traced, pytree, take
from jaxrare.primitives.tangents import refused
from jaxrare.primitives.watch import WATCH
from jaxrare.results.outcome import Outcome, pool
from jaxrare.results.status import Status
from jaxrare.runtime import compiled, devices, outside
from jaxrare.runtime.checkpoint import Checkpoint
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.engine import Engine
from jaxrare.runtime.progress import ProgressBar
from jaxrare.runtime.settings import outside_transforms

CHUNK_SECONDS = 0.5
MOST_REPLICAS = 4096
# Curves and samples come from the first runs only, so that memory does not grow with accuracy.
MOST_DETAILS = 16
# The checkpoint to go on from, the stage's name there, and whether it may take further steps.
Stored = tuple[Checkpoint, str, bool]


@pytree
class Result:
    """Independent runs and their average.

    Attributes:
        pooled: The average of all runs.
        runs: Each run's outcome, stacked on the first axis.
        details: The details of the first runs, stacked likewise.
        failure: The details of a run in which the model failed, if there is one.
    """

    pooled: Outcome
    runs: Outcome
    details: Any
    failure: Any = None


def run(engine: Engine, key: Array, limits: Limits, stored: Stored | None = None) -> Result:
    """Run independent replicas of an engine, one on each device at a time."""
    _check_budget(limits, engine.first_cost * limits.devices)
    if not outside_transforms():
        _refuse_derivatives(engine, key, limits)
    if not is_traced((engine, key)):
        with watched(limits), contextlib.suppress(_Traced):
            return _HostRun(compiled.of(engine, limits.mesh), key, limits, stored).resume()
    return _run_traced(compiled.Fused(engine, limits.mesh), key, limits)


def _refuse_derivatives(engine: Engine, key: Array, limits: Limits) -> None:
    """A run is made of comparisons, so JAX's own derivative of it would be a silent zero."""

    def whole() -> Any:
        fused = compiled.Fused(engine, limits.mesh)
        return fused.report(fused.advance(fused.start(key, np.int32(0)), None, Counter.of())[0])

    # The constants hold whatever the user's functions close over.
    refused((engine, jax.make_jaxpr(whole)().consts), _NO_DERIVATIVE)


_NO_DERIVATIVE = (
    "This question has no derivative. Only probability, quantile, mean and evidence of a Model "
    "have one, and not with respect to levels= or with truncation=; and an SDE or a JumpProcess "
    "has one in its params. Take differences between runs, or pass its arguments through "
    "jax.lax.stop_gradient."
)


class _Traced(Exception):
    """A state came out traced: a tracer can hide in the closure of any function of the model."""


@contextlib.contextmanager
def watched(limits: Limits) -> Iterator[None]:
    """Mark work that the host drives, for an outside score and for Ctrl-C."""
    with WATCH.running():
        try:
            yield
        except KeyboardInterrupt:
            # Left alone, a chunk would go on calling an external score, and abort Python's exit.
            devices.wait_until_idle(limits.mesh)
            raise


def _check_budget(limits: Limits, first_cost: int) -> None:
    if first_cost > limits.max_evaluations:
        raise ValueError(
            f"max_evaluations leaves {limits.max_evaluations} evaluations, but the first draws "
            f"alone take {first_cost}. Raise it, or use fewer walks."
        )


NEEDS_HOST = (
    "{} acts between compiled chunks, so it cannot be used under jit, vmap or pmap. "
    "Call the question directly, or use replicas= and max_evaluations=."
)


def refuse_host_controls(limits: Limits) -> None:
    """Raise if a traced run is given a control that acts between chunks."""
    if limits.relative_error is not None or limits.deadline < math.inf:
        control = "relative_error" if limits.relative_error else "max_seconds"
        raise ValueError(NEEDS_HOST.format(control))


def _run_traced(program: compiled.Fused, key: Array, limits: Limits) -> Result:
    refuse_host_controls(limits)
    _check_budget(limits, program.engine.first_cost * limits.devices * limits.replicas)
    budget = Counter.of(limits.max_evaluations // (limits.devices * limits.replicas))

    def finish(replica: Any) -> Any:
        return program.report(program.advance(program.start(key, replica), None, budget)[0])

    if limits.replicas == 1:
        reports = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], finish(np.int32(0)))
    else:
        reports = jax.lax.map(finish, jnp.arange(limits.replicas, dtype=jnp.int32))
    if limits.mesh is not None:
        reports = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), reports)
    runs, details = reports
    return Result(pool(runs), runs, take(details, slice(max(MOST_DETAILS, limits.devices))))


@dataclasses.dataclass
class _HostRun:
    """The host's side of a run. Chunk sizes follow the clock, and never change the answer."""

    program: compiled.Fused
    key: Array
    limits: Limits
    stored: Stored | None = None
    runs: Any = None
    details: Any = None
    steps: int = 1
    late: bool = False

    @property
    def finished(self) -> int:
        """The number of replicas that have ended on every device."""
        return 0 if self.runs is None else len(self.runs.status) // self.limits.devices

    @property
    def spent(self) -> int:
        """The evaluations made by those replicas."""
        return 0 if self.runs is None else int(self.runs.evaluations.exact().sum())

    @property
    def _is_open(self) -> bool:
        return self.stored is None or self.stored[2]

    def resume(self) -> Result:
        """Carry on from the checkpoint, or begin if there is none."""
        if self.stored is None:
            return self.complete()
        checkpoint, stage, _ = self.stored
        saved = checkpoint.entry(stage)
        fused = compiled.Fused(self.program.engine, self.limits.mesh)
        like = saved and jax.eval_shape(fused.start, self.key, np.int32(0))
        if saved and saved["finished"]:
            shapes = jax.eval_shape(fused.report, like)
            self.runs, self.details = checkpoint.rebuild(saved["finished"], shapes)
        # A host that died may be a replica behind. All then repeat that replica.
        marks = devices.from_all_hosts(self.limits.mesh, [self.finished if saved else -1])
        if saved and marks.min() == marks.max() and saved["state"]:
            self.steps = 0  # A stage that cannot go on leaves the file as it is.
            return self.complete(checkpoint.restore(saved["state"], like))
        kept = slice(max(int(marks.min()), 0) * self.limits.devices)
        self.runs, self.details = take((self.runs, self.details), kept) if kept.stop else [None] * 2
        return self.complete()

    def complete(self, state: Any = None) -> Result:
        """Finish the replica in ``state``, if any, and add as many as the plan asks for."""
        with contextlib.closing(ProgressBar(self.limits.progress)) as bar:
            expected = float(self.limits.replicas)
            while True:
                if state is None:
                    state = self.program.start(self.key, np.int32(self.finished))
                    if self._is_cut(state):
                        return self._without_replica()
                state = self._finish_replica(state, bar, expected)
                failure = self._collect(state)
                pooled = pool(self.runs)
                expected = self._replicas_needed(pooled)
                if pooled.status > Status.EXTINCT or expected <= self.finished:
                    break
                if (obstacle := self._obstacle(pooled)) is not None:
                    pooled = dataclasses.replace(pooled, status=np.maximum(pooled.status, obstacle))
                    break
                state = None
        return Result(pooled, self.runs, self.details, failure)

    def _finish_replica(self, state: Any, bar: ProgressBar, expected: float) -> Any:
        spent, mesh = self.spent, self.limits.mesh
        going, saving = self._is_open, 0.0
        while going:
            left = self.limits.max_evaluations - spent - outside.repeats()
            began = time.monotonic()
            # The deadline may leave a batch of an outside score incomplete.
            timed = outside.callers() and self.limits.deadline < math.inf
            before = jax.tree.map(jnp.copy, state) if timed else None
            state, progress, can_step = self._chunk(
                state, Counter.of(max(left, 0) // self.limits.devices)
            )
            seconds = time.monotonic() - began
            if self._is_cut(state):
                self.late = True
                self._save(before)
                return before
            if progress.failed.any():
                break
            for caller in outside.callers().values():
                caller.settle()
            if self.stored is not None and self.steps:
                self._save(state)
                saving = time.monotonic() - began - seconds
            # A chunk lasts long enough that saving it takes a tenth of the time at most.
            pace = seconds / max(CHUNK_SECONDS, 10 * saving)
            late = time.monotonic() > self.limits.deadline and self.steps > 0
            pace, late = devices.from_all_hosts(mesh, [pace, late]).max(0)
            self.late = bool(late)
            going = can_step.any() and not self.late
            if going and self.steps:
                self.steps = int(np.clip(self.steps / max(pace, 1 / 16), 1, 2**24))
            self.steps = max(self.steps, 1)
            share = (self.finished + float(progress.fraction.mean())) / expected
            bar.show(share, spent + int(progress.evaluations.exact().sum()))
        return state

    def _is_cut(self, state: Any) -> bool:
        """Whether an outside score on any host has left out calls that this state needed."""
        if not outside.callers() or is_traced(state):
            return False
        jax.block_until_ready(state)
        return bool(devices.from_all_hosts(self.limits.mesh, [outside.is_cut()]).any())

    def _without_replica(self) -> Result:
        """The result if the time was up during the first draws of a replica."""
        self._save(None)
        if self.runs is None:
            raise outside.OutOfTime
        pooled = pool(self.runs)
        status = np.maximum(pooled.status, Status.TIME_LIMIT)
        return Result(dataclasses.replace(pooled, status=status), self.runs, self.details)

    def _save(self, state: Any) -> None:
        if self.stored is not None and self._is_open:
            self.stored[0].save(self.stored[1], (self.runs, self.details), state)

    def _chunk(self, state: Any, budget: Counter) -> tuple[Any, Any, Any]:
        """Advance, and wait for every device's progress."""
        if is_traced(state):
            raise _Traced
        state, *news = self.program.advance(state, np.int32(self.steps), budget)
        if is_traced((state, news)):
            raise _Traced
        return state, *devices.gather(self.limits.mesh, news)

    def _collect(self, state: Any) -> Any:
        """Add a replica's reports, and return the details of a failed run if there is one."""
        runs, details = devices.gather(self.limits.mesh, self.program.report(state))
        if self.late:
            stopped = runs.status == Status.EVALUATION_LIMIT
            status = np.where(stopped, Status.TIME_LIMIT, runs.status)
            runs = dataclasses.replace(runs, status=status)
        failed = np.flatnonzero(runs.status == Status.NAN_SCORE)
        room = max(MOST_DETAILS, self.limits.devices) - self.finished * self.limits.devices
        self.runs = _append(self.runs, runs)
        if room > 0:
            self.details = _append(self.details, take(details, slice(room)))
        return take(details, failed[0]) if len(failed) else None

    def _replicas_needed(self, pooled: Outcome) -> float:
        target = self.limits.relative_error
        if target is None or (pooled.error == 0 and pooled.status != Status.EXTINCT):
            return self.limits.replicas
        if pooled.mantissa == 0:
            return max(self.limits.replicas, self.finished + 1)
        excess = (pooled.error / pooled.mantissa / target) ** 2
        needed = self.finished * excess if np.isfinite(excess) else self.finished + 1
        return max(self.limits.replicas, needed)

    def _obstacle(self, pooled: Outcome) -> Status | None:
        """What, if anything, rules out another replica."""
        if self.late:
            return Status.TIME_LIMIT
        first_cost = self.program.engine.first_cost * self.limits.devices
        spent = self.spent + outside.repeats() + first_cost
        if spent > self.limits.max_evaluations or not self._is_open:
            return Status.EVALUATION_LIMIT
        # No number of further replicas brings down an error that is infinite or NaN.
        hopeless = not np.isfinite(pooled.error)
        if self.finished >= max(0 if hopeless else MOST_REPLICAS, self.limits.replicas):
            return Status.ACCURACY_NOT_REACHED
        return None


def _append(stack: Any, rows: Any) -> Any:
    if stack is None:
        return rows
    return jax.tree.map(lambda old, new: np.concatenate([old, new]), stack, rows)
