"""One case on one device, in a process of its own, so that a crash or a hang ends nothing else."""

import collections
import contextlib
import dataclasses
import functools
import multiprocessing
import os
import shutil
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from experiments.benchmarks.device_cases import Case, Reading
from jaxrare.integrals.draws import Draws
from jaxrare.primitives.platforms import as_accelerator
from jaxrare.runtime import driver
from jaxrare.walks.cooling import Rounds

_SIZES = "walks", "paths", "particles", "copies", "lanes"


@dataclasses.dataclass(frozen=True)
class Side:
    """Where a case runs.

    Attributes:
        on_cpu: JAX is kept from any accelerator.
        growth: As ``as_accelerator`` takes it.
        devices: As a question takes it.
    """

    on_cpu: bool = False
    growth: int = 0
    devices: int | None = None


@dataclasses.dataclass(frozen=True)
class Timed:
    """A reading, with its wall seconds and the sizes of its engines."""

    reading: Reading
    seconds: float
    sizes: str


class Lost(Exception):
    """The case raised, or its process died or fell silent."""


class Worker:
    """It answers one request at a time: the name of a method of ``_Server``, and its arguments."""

    def __init__(self, make: Callable[[], Case] | None, side: Side) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, make, side), daemon=True)
        self._process.start()
        theirs.close()

    def ask(self, limit: float, *request: Any) -> Any:
        """The answer, if it comes within ``limit`` seconds."""
        try:
            self._pipe.send(request)
            if not self._pipe.poll(limit):
                self.close()
                raise Lost(f"no answer in {limit:g} s")
            answer = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(5)
            raise Lost(f"crashed with exit code {self._process.exitcode}") from None
        if isinstance(answer, Lost):
            raise answer
        return answer

    def close(self) -> None:
        """End the process, whatever it is doing."""
        self._process.kill()
        self._process.join(30)


class _Server:
    def __init__(self, make: Callable[[], Case] | None, side: Side) -> None:
        self._case, self._devices = make and functools.cache(make), side.devices

    def device(self) -> tuple[str, str]:
        first = jax.devices()[0]
        return first.platform, first.device_kind

    def run(self, seed: int) -> Timed:
        case, sizes = self._case(), dict[str, int]()

        def noting(engine: Any, *arguments: Any, run: Any = driver.run) -> Any:
            sizes.update(_sizes(engine))
            return run(engine, *arguments)

        with mock.patch.object(driver, "run", noting):
            began = time.perf_counter()
            reading = case(seed, devices=self._devices)
            seconds = time.perf_counter() - began
        return Timed(reading, seconds, ", ".join(f"{n:,} {name}" for name, n in sizes.items()))

    def profile(self, seed: int, trace: Path) -> list[tuple[str, str, int, float]]:
        """Write a trace for Perfetto. Returns each kind of event's place, count and seconds."""
        counts, seconds = collections.Counter[Any](), collections.Counter[Any]()
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with tempfile.TemporaryDirectory() as folder:
            with jax.profiler.trace(folder, create_perfetto_trace=True, profiler_options=options):
                self.run(seed)
            shutil.move(next(Path(folder).rglob("perfetto_trace.json.gz")), trace)
            data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        for plane in data.planes:
            for event in (event for line in plane.lines for event in line.events):
                counts[plane.name, event.name] += 1
                seconds[plane.name, event.name] += event.duration_ns / 1e9
        return [(*kind, counts[kind], total) for kind, total in seconds.most_common()]


def _sizes(engine: Any) -> dict[str, int]:
    if isinstance(engine, Draws):
        return {"draws a batch": engine.drawing.size}
    if isinstance(engine, Rounds):
        return {"cooling chains": engine.starts}
    sizes = {name: getattr(getattr(engine, "population", engine), name, 0) for name in _SIZES}
    # An engine may hold the walks themselves, as a tuple of samples.
    sizes = {name: size for name, size in sizes.items() if not isinstance(size, tuple)}
    found = {name: total for name, size in sizes.items() if (total := int(np.sum(size)))}
    return {} if found.keys() == {"lanes"} else found


def _serve(pipe: Any, make: Callable[[], Case] | None, side: Side) -> None:
    # Several processes share the card, and each would otherwise take most of it at once.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if side.on_cpu:
        jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore")
    server = _Server(make, side)
    with as_accelerator(side.growth), contextlib.suppress(EOFError):
        for name, *arguments in iter(pipe.recv, None):
            try:
                pipe.send(getattr(server, name)(*arguments))
            except Exception as error:
                traceback.print_exc()
                pipe.send(Lost(f"{type(error).__name__}: {error}".splitlines()[0][:120]))
