"""Several engines in turn behind one checkpoint, such as a pilot and the run that it prepares."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxrare.runtime import compiled, devices, driver
from jaxrare.runtime.checkpoint import by_path
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.engine import Engine


class Stages:
    """A stage's result is stored with every later one, so that resuming never repeats it.

    Begin the next stage only after one that was not stopped by a limit: from then on the earlier
    result is final. A file that names no stage belongs to the stage with the empty name.

    Args:
        identity: What the whole run depends on, as for ``driver.run``.
        model: What the engines will hold. With a checkpoint it must not be traced.
    """

    def __init__(
        self, key: Array, plan: Plan, identity: Callable[[], dict[str, Any]], model: Any
    ) -> None:
        self._checkpoint = driver.checkpoint_of(plan, key, identity, model)
        self._stored: dict[str, Any] = {}
        self._earlier: dict[str, Any] = {}
        if self._checkpoint is not None:
            stored = (self._checkpoint.load() or {}).get("earlier", {})
            # A host that died may be a stage behind. All then repeat that stage.
            shared = int(devices.from_all_hosts(plan.mesh, [len(stored)]).min())
            self._stored = dict(list(stored.items())[:shared])

    def setting(self, name: str, value: Any) -> Any:
        """``value``, or what it was when the run first came this far. Limits may have changed."""
        self._earlier[name] = self._stored.get(name, value)
        return self._earlier[name]

    def recall(self, name: str, learn: Callable[[], Any]) -> Any:
        """The same for a value that takes work on the host, done only if none is stored."""
        return self.setting(name, None if name in self._stored else learn())

    def run(self, name: str, engine: Engine, key: Array, plan: Plan) -> driver.Result:
        """Run or resume a stage, or recall its result. ``plan`` may be that of a pilot."""
        if self._checkpoint is None:
            return driver.run(engine, key, plan)
        checkpoint = dataclasses.replace(
            self._checkpoint, mesh=plan.mesh, stage=name, earlier=dict(self._earlier)
        )
        if name in self._stored:
            program = compiled.Program.of(engine, plan.mesh)
            state = jax.eval_shape(compiled.start, program, key, np.int32(0))
            outcome, details = jax.eval_shape(compiled.report, program, state)
            like = outcome, outcome, details
            result = driver.Result(*checkpoint.rebuild(self._stored[name], like))
        else:
            result = driver.resume(engine, key, plan, checkpoint)
        self._earlier[name] = by_path((result.pooled, result.runs, result.details))
        return result
