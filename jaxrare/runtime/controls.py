"""The keyword arguments that every question shares."""

import dataclasses
import math
import numbers
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxrare.primitives.counter import LARGEST
from jaxrare.runtime import devices
from jaxrare.runtime.checkpoint import Checkpoint
from jaxrare.runtime.hardware import Hardware

# The generator of an old-style key whose shape is not that of the default generator.
_RAW_KEYS = {(2,): "threefry2x32", (4,): "rbg"}
# Hardly any proposal has weights as even as this.
_SLIGHT_VARIANCE = 1 / 256


class Controls(TypedDict, total=False):
    """How long a question runs, where, and what it leaves behind.

    Attributes:
        relative_error: Add independent replicas until the relative error is at most this.
        replicas: Average at least this many independent runs on each device.
        max_evaluations: Never make more score calls or chain steps than this.
        max_seconds: Stop after the chunk of work during which this much time has passed.
        checkpoint: A file that is written after each chunk, and resumed from if it exists.
        devices: A number of devices, a list of them, or a mesh, to share the work between.
        progress: Force the progress bar on or off. By default long runs show one, except in a pipe.
    """

    relative_error: float | None
    replicas: int
    max_evaluations: int | None
    max_seconds: float | None
    checkpoint: str | os.PathLike[str] | None
    devices: int | Sequence[Any] | Mesh | None
    progress: bool | None


@dataclasses.dataclass(frozen=True)
class Limits:
    """Checked controls.

    Attributes:
        deadline: On the clock of ``time.monotonic``.
        thrifty: The caller gave a budget or an error, which must cost what it costs on a CPU. It
            stays so in the plan of a stage, whatever that stage's own limits are.
    """

    relative_error: float | None = None
    replicas: int = 1
    max_evaluations: int = LARGEST
    deadline: float = math.inf
    checkpoint: Checkpoint | None = None
    mesh: Mesh | None = None
    progress: bool | None = None
    thrifty: bool = False

    @classmethod
    def of(cls, controls: Controls, besides: Sequence[str] = ()) -> "Limits":
        """Check the controls that a question was given. ``besides`` are its other options."""
        known = Controls.__annotations__
        if unknown := [name for name in controls if name not in known]:
            raise TypeError(
                f"Unexpected keyword argument {unknown[0]!r}. Besides its own arguments, "
                f"a question takes {', '.join([*besides, *known])}."
            )
        given: dict[str, Any] = {name: v for name, v in controls.items() if v is not None}
        if "relative_error" in given:
            given["relative_error"] = positive("relative_error", given["relative_error"])
        for name in given.keys() & {"replicas", "max_evaluations"}:
            given[name] = min(whole_number(name, given[name], least=1), LARGEST)
        if "max_seconds" in given:
            given["deadline"] = time.monotonic() + positive("max_seconds", given.pop("max_seconds"))
        if not isinstance(given.get("progress", False), bool):
            raise TypeError(f"progress must be True, False or None; got {given['progress']!r}.")
        if "devices" in given:
            given["mesh"] = devices.device_mesh(given.pop("devices"))
        if not isinstance(given.get("checkpoint"), Checkpoint | None):
            given["checkpoint"] = Checkpoint.open(given["checkpoint"], given.get("mesh"))
        return cls(**given, thrifty=bool(given.keys() & {"relative_error", "max_evaluations"}))

    @property
    def devices(self) -> int:
        """How many independent runs go side by side."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def each(self) -> int:
        """Each replica's part of the budget."""
        return max(self.max_evaluations // self.replicas, 1)

    def share(self, total: int) -> int:
        """Each device's part of ``total`` walks or particles, rounded up."""
        return -(-total // self.devices)

    def saved(self, name: str) -> Any:
        """A setting of the run in the checkpoint, or ``None`` if there is none yet."""
        return self.checkpoint and self.checkpoint.saved(name)

    @property
    def hardware(self) -> Hardware:
        """The device as default sizes follow it. A thrifty run does not grow."""
        found = devices.hardware(self.mesh)
        return dataclasses.replace(found, most_growth=1) if self.thrifty else found

    def size(
        self,
        name: str,
        usual: int,
        numbers: Callable[[], int],
        work: float = math.inf,
        shared: bool = True,
    ) -> int:
        """The size ``name`` of a run whose caller gave none. It grows on an accelerator.

        Args:
            usual: The size that suits a few cores.
            numbers: Returns how many numbers each member holds.
            work: As ``Hardware.growth`` takes it.
            shared: The size is a total over the devices, rather than that on each.
        """
        parts = self.devices if shared else 1
        # A resumed run keeps its size on any hardware.
        if (saved := self.saved(name)) is not None and saved * parts >= usual:
            return saved * parts
        hardware = self.hardware
        grows = hardware.most_growth > 1
        return usual * hardware.growth(usual * numbers(), work) if grows else usual

    def growth_for_error(self, batch: int, numbers: int) -> int:
        """By how much a batch of draws may grow, and stay a small part of what the error takes.

        An error ``e`` takes ``v / e^2`` draws of relative variance ``v``, and a run makes a few
        batches at least.
        """
        if self.relative_error is None or self.max_evaluations < LARGEST:
            return 1
        hardware = devices.hardware(self.mesh)
        most = min(hardware.most_growth, _SLIGHT_VARIANCE / self.relative_error**2 / batch)
        return dataclasses.replace(hardware, most_growth=int(most)).growth(batch * numbers)

    def lanes(self, usual: int, paths: int, work: float = math.inf) -> int:
        """The lanes for so many paths on each device, if the caller gave none."""
        return max(self.saved("lanes") or self.hardware.lanes(usual, paths, work), usual)

    def for_pilot(self) -> "Limits":
        """The same limits for a single run on one device, which a resumed run repeats."""
        return dataclasses.replace(
            self, relative_error=None, replicas=1, checkpoint=None, mesh=None
        )

    def after(self, evaluations: int) -> "Limits":
        """What is left once a pilot has spent some of the budget."""
        return dataclasses.replace(self, max_evaluations=max(self.max_evaluations - evaluations, 0))


def whole_number(name: str, value: Any, least: int) -> int:
    """Check an integer argument. A float such as ``1e6`` counts."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    """Check a positive real argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def as_key(key: Any) -> jax.Array:
    """A typed PRNG key from a key of either style or from an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        seed = int(key)
        if not -(2**63) <= seed < 2**64:
            raise ValueError(f"An integer seed must fit in 64 bits; got {seed}.")
        # jax.random.key would drop the upper half of the seed unless float64 is enabled.
        words = np.array([(seed >> 32) & 0xFFFFFFFF, seed & 0xFFFFFFFF], np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")  # type: ignore[arg-type]
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape in _RAW_KEYS:
            usual = jax.random.PRNGKey(0).shape == key.shape
            kind = None if usual else _RAW_KEYS[key.shape]
            return jax.random.wrap_key_data(jnp.asarray(key), impl=kind)
        if key.shape == () and np.issubdtype(key.dtype, np.integer):
            return jax.random.key(key)
    raise TypeError(
        f"key must be one JAX PRNG key or an integer seed; got {key!r}. "
        "For many keys, use jax.vmap."
    )
