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
from jaxrare.runtime.controls import Plan, as_key
from jaxrare.runtime.driver import Result
from jaxrare.runtime.engine import Engine


class PilotStopped(Exception):
    """A pilot fell short, so the question has no answer."""

    def __init__(self, status: int) -> None:
        self.status = int(status)


class Run:
    """A stage's result is stored with every later one, so that resuming never repeats it.

    Begin the next stage only after one that was not stopped by a limit: from then on the earlier
    result is final. A file that names no stage belongs to the stage with the empty name.

    Args:
        identity: Returns, by name, the settings and the model's fingerprint. It is called only
            for a checkpoint, which is refused if any of them differs.
        model: What the engines will hold. With a checkpoint it must not be traced.

    Attributes:
        spent: The evaluations of pilots, which the stages after them may not make again.
    """

    def __init__(
        self, key: Any, plan: Plan, identity: Callable[[], dict[str, Any]] = dict, model: Any = None
    ) -> None:
        self.key, self.plan, self.spent = as_key(key), plan, 0
        self._checkpoint: Checkpoint | None = None
        self._stored: dict[str, Any] = {}
        self._earlier: dict[str, Any] = {}
        if plan.checkpoint is None:
            return
        # Under jit even a constant is traced.
        if is_traced((self.key, model, jnp.zeros(()))):
            raise ValueError(driver.NEEDS_HOST.format("checkpoint"))
        with driver.watched(plan):
            self._checkpoint = plan.checkpoint.of_run(self.key, identity())
        stored = plan.checkpoint.content.get("earlier", {})
        # A host that died may be a stage behind. All then repeat that stage.
        shared = int(devices.from_all_hosts(plan.mesh, [len(stored)]).min())
        self._stored = dict(list(stored.items())[:shared])

    @property
    def left(self) -> Plan:
        """The plan, less what pilots have spent."""
        return self.plan.after(self.spent)

    def setting(self, name: str, value: Any) -> Any:
        """``value``, or what it was when the run first came this far. Limits may have changed."""
        self._earlier[name] = self._stored.get(name, value)
        return self._earlier[name]

    def stage(
        self, name: str, engine: Engine, key: Array | None = None, plan: Plan | None = None
    ) -> Result:
        """Run or resume a stage, or recall its result; by default with the run's key and plan."""
        key, plan = self.key if key is None else key, plan or self.left
        if self._checkpoint is None:
            return driver.run(engine, key, plan)
        checkpoint = dataclasses.replace(
            self._checkpoint, mesh=plan.mesh, stage=name, earlier=dict(self._earlier)
        )
        if name in self._stored:
            fused = compiled.Fused(engine, plan.mesh)
            outcome, details = jax.eval_shape(lambda: fused.report(fused.start(key, np.int32(0))))
            result = Result(*checkpoint.rebuild(self._stored[name], (outcome, outcome, details)))
        else:
            result = driver.run(engine, key, plan, checkpoint)
        self._earlier[name] = by_path((result.pooled, result.runs, result.details))
        return result

    def pilot(self, engine: Engine, key: Array, share: float = 1.0) -> Result:
        """One run on one device, which is charged, and repeated when resuming.

        A run that the question can do without gets only a ``share`` of what is left. With a
        checkpoint it gets all, since the limit can be raised later.
        """
        plan = self.left.for_pilot()
        if share < 1 and self._checkpoint is None:
            plan = dataclasses.replace(plan, max_evaluations=int(share * plan.max_evaluations))
        result = driver.run(engine, key, plan)
        self.spent += 0 if is_traced(result.pooled) else int(result.pooled.evaluations.exact())
        return result

    def charge(self, evaluations: int) -> None:
        """Count evaluations that a pilot on the host is about to make, or stop at a limit."""
        if self.spent + evaluations > self.plan.max_evaluations:
            raise PilotStopped(Status.EVALUATION_LIMIT)
        if time.monotonic() > self.plan.deadline:
            raise PilotStopped(Status.TIME_LIMIT)
        self.spent += evaluations

    def prepare(self, pilots: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], int]:
        """The dicts and arrays that pilots return, or once did, and a status: 0 if they ended."""
        found, status = {}, 0
        if "pilots" not in self._stored:
            try:
                found = pilots()
            except PilotStopped as stop:
                status = stop.status
            # Each host has its own clock, and none may go on alone.
            status = int(devices.from_all_hosts(self.plan.mesh, [status]).max())
        kept = self.setting("pilots", {"found": found, "evaluations": self.spent, "status": status})
        self.spent = kept["evaluations"]
        return kept["found"], kept["status"]
