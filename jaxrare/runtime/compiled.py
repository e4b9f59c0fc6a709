"""An engine's start, chunks and report: fused into a program each, or piece by piece."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxrare.primitives.counter import Counter
from jaxrare.runtime import pieces
from jaxrare.runtime.devices import hardware, on_each
from jaxrare.runtime.engine import Engine, Progress, can_step, steps_within
from jaxrare.runtime.pieces import Compiled, Program, piece
from jaxrare.runtime.settings import outside_transforms


class Fused:
    """A chunk is one ``while_loop``, with a run on each device."""

    def __init__(self, engine: Engine, mesh: Mesh | None) -> None:
        self.engine, self._program = engine, Program.of(engine, mesh)
        self._brief = getattr(engine, "brief", False)
        self._options = pieces.QUICK if self._brief else {}

    def start(self, key: Array, replica: Any) -> Any:
        """The first state of a replica, with its own key on each device."""
        return _start(self._options, self._program, key, replica)

    def advance(self, state: Any, steps: Any, budget: Counter) -> tuple[Any, Progress, Array]:
        """Take up to ``steps`` steps within a budget for each device; ``None`` runs to the end.

        Returns the state, its progress, and whether another step is both needed and affordable.
        """
        return _advance(self._options, self._program, state, steps, budget)

    def report(self, state: Any) -> Any:
        """Each device's outcome and details."""
        return _report(pieces.LIGHT if self._brief else {}, self._program, state)


class Split(Fused):
    """The host calls the pieces of each step in turn, and the arrays stay on the device."""

    def __init__(self, engine: Any, mesh: None) -> None:
        self.engine: Any = engine

    def start(self, key: Array, replica: Any) -> Any:
        """The first state of a replica."""
        return self.engine.init(_own_key(None, key, replica))

    def advance(self, state: Any, steps: Any, budget: Counter) -> tuple[Any, Progress, Array]:
        """As a fused chunk."""
        progress, going = _standing(self.engine, state, budget)
        for _ in range(steps):
            if steps <= 0 or not going:
                break
            if hasattr(self.engine, "stride"):
                state, steps = self.engine.stride(state, np.int32(steps), budget)
            else:
                state, steps = self.engine.step(state), steps - 1
            progress, going = _standing(self.engine, state, budget)
            steps = pieces.peek(steps)
        return state, progress, going

    def report(self, state: Any) -> Any:
        """The outcome and details."""
        return _shared_report(self.engine, state)


def of(engine: Engine, mesh: Mesh | None) -> Fused:
    """The way to run an engine here."""
    splits = getattr(engine, "splits", False) and mesh is None and outside_transforms()
    if splits and (getattr(engine, "few_steps", False) or not hardware().is_accelerator):
        return Split(engine, None)
    return Fused(engine, mesh)


@piece(light=True)
def _own_key(_: None, key: Array, replica: Array) -> Array:
    return jax.random.fold_in(key, replica)


@piece(light=True)
def _standing(engine: Engine, state: Any, budget: Counter) -> tuple[Progress, Array]:
    return engine.progress(state), can_step(engine, state, budget)


@piece(light=True)
def _shared_report(engine: Engine, state: Any) -> Any:
    return engine.report(state)


@Compiled
def _start(program: Program, key: Array, replica: Array) -> Any:
    def run(device: Array, shared: Any, _: None) -> Any:
        program, key, replica = shared
        devices = 1 if program.mesh is None else program.mesh.size
        return program.engine.init(jax.random.fold_in(key, replica * devices + device))

    return on_each(program.mesh, run, (program, key, replica), None)


def _chunk(program: Program, state: Any, steps: Array | None, budget: Counter) -> Any:
    def run(_: Array, shared: Any, state: Any) -> Any:
        program, steps, budget = shared
        engine = program.engine
        state, _ = steps_within(engine.step, lambda s: can_step(engine, s, budget), state, steps)
        return state, engine.progress(state), can_step(engine, state, budget)

    return on_each(program.mesh, run, (program, steps, budget), state)


_advance = Compiled(_chunk, donates=True)


@Compiled
def _report(program: Program, state: Any) -> Any:
    return on_each(program.mesh, lambda _, shared, own: shared.engine.report(own), program, state)
