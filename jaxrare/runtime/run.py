"""The runner of every question: its key, its budget, its checkpoint, and its stages in turn."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.status import Status
from jaxrare.runtime import compiled, devices, driver
from jaxrare.runtime.checkpoint import Checkpoint, by_path
from jaxrare.runtime.controls import Limits, as_key
from jaxrare.runtime.driver import Result
from jaxrare.runtime.engine import Engine

Identity = Callable[[], dict[str, Any]]


class PilotStopped(Exception):
    """A pilot fell short, so the question has no answer."""

    def __init__(self, status: int) -> None:
        self.status = int(status)


class Run:
    """The attempts at one question, which share a budget, a deadline and a checkpoint.

    An attempt is a row of stages, and has its own section of the checkpoint. A stage's result is
    stored with every later one, so that resuming never repeats it. A stage that a limit has
    stopped keeps its state instead, and if it later goes on, the stages after it begin anew.

    Args:
        identity: For a question of one attempt, as in ``begin``.

    Attributes:
        spent: The evaluations of pilots and earlier attempts, which may not be made again.
        made: Those of this attempt's stages, on the host.
    """

    def __init__(
        self, key: Any, limits: Limits, identity: Identity | None = None, model: Any = None
    ) -> None:
        self.key, self.limits, self._file = as_key(key), limits, limits.checkpoint
        self.attempts = self.spent = self.made = 0
        self._latest: tuple[int, str, Result] | None = None
        if identity is not None:
            self.begin(identity, model)

    def begin(self, identity: Identity, model: Any, plan: dict[str, Any] | None = None) -> None:
        """Claim this attempt's section of the checkpoint, if there is one.

        Args:
            identity: Returns, by name, the settings and the model's fingerprint. A checkpoint is
                refused if any of them differs.
            model: What the engines will hold. With a checkpoint it must not be traced.
        """
        if self.limits.checkpoint is None:
            return
        # Under jit even a constant is traced.
        if is_traced((self.key, model, jnp.zeros(()))):
            raise ValueError(driver.NEEDS_HOST.format("checkpoint"))
        with driver.watched(self.limits):
            self.limits.checkpoint.claim(self.key, identity(), plan)

    def stored_plan(self, ahead: int = 0) -> dict[str, Any] | None:
        """That of this attempt or a later one, if the checkpoint shows that it has begun."""
        return self._section(self.attempts + ahead).plan if self._file else None

    def ask_again(self, evaluations: int) -> None:
        """End an attempt that made so many evaluations."""
        self.attempts, self.spent, self.made = self.attempts + 1, self.spent + evaluations, 0
        if self._file:
            self.limits = dataclasses.replace(self.limits, checkpoint=self._section(self.attempts))

    @property
    def left(self) -> Limits:
        """The limits, less what has been spent."""
        return self.limits.after(self.spent)

    def setting(self, name: str, value: Any) -> Any:
        """``value``, or what it was when the run first came this far. Limits may have changed."""
        if checkpoint := self.limits.checkpoint:
            value = checkpoint.entry(name).get("kept", value)
            checkpoint.keep(name, value)
        return value

    def stage(
        self, name: str, engine: Engine, key: Array | None = None, limits: Limits | None = None
    ) -> Result:
        """Run or resume a stage, or recall its result; by default with the run's key and limits."""
        key, limits = self.key if key is None else key, limits or self.left
        checkpoint = self.limits.checkpoint
        if checkpoint is not None:
            checkpoint = dataclasses.replace(checkpoint, mesh=limits.mesh)
            self._settle()
        if checkpoint is not None and (kept := checkpoint.entry(name).get("kept")):
            fused = compiled.Fused(engine, limits.mesh)
            outcome, details = jax.eval_shape(lambda: fused.report(fused.start(key, np.int32(0))))
            result = Result(*checkpoint.rebuild(kept, (outcome, outcome, details)))
        else:
            # An attempt that another has followed is only read.
            stored = (checkpoint, name, self.stored_plan(1) is None) if checkpoint else None
            result = driver.run(engine, key, limits, stored)
        if not is_traced(result.pooled):
            self.made += int(result.pooled.evaluations.exact())
            self._latest = self.attempts, name, result
        return result

    def pilot(self, engine: Engine, key: Array, share: float = 1.0) -> Result:
        """One run on one device, which is charged, and repeated when resuming.

        A run that the question can do without gets only a ``share`` of what is left. With a
        checkpoint it gets all, since the limit can be raised later.
        """
        limits = self.left.for_pilot()
        if share < 1 and self._file is None:
            limits = dataclasses.replace(
                limits, max_evaluations=int(share * limits.max_evaluations)
            )
        result = driver.run(engine, key, limits)
        self.spent += 0 if is_traced(result.pooled) else int(result.pooled.evaluations.exact())
        return result

    def charge(self, evaluations: int) -> None:
        """Count evaluations that a pilot on the host is about to make, or stop at a limit."""
        if self.spent + evaluations > self.limits.max_evaluations:
            raise PilotStopped(Status.EVALUATION_LIMIT)
        if time.monotonic() > self.limits.deadline:
            raise PilotStopped(Status.TIME_LIMIT)
        self.spent += evaluations

    def prepare(self, pilots: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], int]:
        """The dicts and arrays that pilots return, or once did, and a status: 0 if they ended."""
        found, status = {}, 0
        if not (self.limits.checkpoint and self.limits.checkpoint.entry("pilots")):
            try:
                found = pilots()
            except PilotStopped as stop:
                status = stop.status
            # Each host has its own clock, and none may go on alone.
            status = int(devices.from_all_hosts(self.limits.mesh, [status]).max())
        kept = self.setting("pilots", {"found": found, "evaluations": self.spent, "status": status})
        self.spent = kept["evaluations"]
        return kept["found"], kept["status"]

    def _section(self, attempt: int) -> Checkpoint:
        assert self._file is not None
        return self._file.section(str(attempt or ""))

    def _settle(self) -> None:
        """Once the next stage begins, the result of one that had ended replaces its state."""
        if self._latest is not None:
            (attempt, name, result), self._latest = self._latest, None
            if attempt == self.attempts and result.pooled.status < Status.EVALUATION_LIMIT:
                leaves = by_path((result.pooled, result.runs, result.details))
                self._section(attempt).keep(name, leaves)
