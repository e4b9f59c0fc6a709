"""Every decision that follows from the kind of device: how a run is compiled, and how large it is.

Kernels that differ between devices are chosen later, by ``primitives/platforms.py``.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from jaxrare.primitives.platforms import pretended_growth
from jaxrare.runtime.settings import outside_transforms

# Any default size may grow by the first factor, which a card makes up for even at its busiest.
# A cheap step leaves it waiting for launches, so it grows until its work would be this much.
_GROWTH, _MOST_GROWTH, _IDLE_WORK = 32, 512, 2**18
# A step holds about this many arrays the size of the population, and may use half the memory.
_COPIES = 16
_UNKNOWN_MEMORY, _PRETENDED_MEMORY = 8 * 2**30, 60 * 2**30
# A card steps about this many paths of any kind in the time that it takes to launch the step.
_FULL_CARD = 2**15


@dataclasses.dataclass(frozen=True)
class Hardware:
    """A device, as far as a run cares.

    Attributes:
        memory: The bytes that JAX may use on it.
        most_growth: How many times larger than on a CPU a default size may be.
    """

    platform: str = "cpu"
    memory: int = _UNKNOWN_MEMORY
    most_growth: int = 1

    @classmethod
    def of(cls, device: Any) -> "Hardware":
        """That of a JAX device, or the accelerator that a CPU is told to stand in for."""
        if device.platform != "cpu":
            memory = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
            return cls(device.platform, memory, pretended_growth() or _MOST_GROWTH)
        return cls("gpu", _PRETENDED_MEMORY, pretended_growth()) if pretended_growth() else _CPU

    @property
    def is_accelerator(self) -> bool:
        """Whether it is a GPU or a TPU.

        There a chunk of steps is one program, and XLA's options for a CPU are left out.
        """
        return self.platform != "cpu"

    @property
    def has_float64(self) -> bool:
        """Whether it computes in float64 natively."""
        return self.platform != "tpu"

    def growth(self, numbers: int, work: float = math.inf) -> int:
        """The power of two by which to multiply a default population that holds so many numbers.

        It is 1 inside a transform, where ``vmap`` may be multiplying the memory already.

        Args:
            work: That of one call of the user's function, if it is known; see ``memory.work_of``.
        """
        if not outside_transforms():
            return 1
        room = self.memory // (2 * _COPIES * jnp.result_type(float).itemsize * max(numbers, 1))
        return 1 << max(min(room, self._most(work)).bit_length() - 1, 0)

    def lanes(self, usual: int, paths: int, work: float = math.inf) -> int:
        """How many of ``paths`` to step side by side, where a CPU steps the ``usual`` number.

        More lanes end the same paths in fewer ticks, but more of them idle behind the longest.
        """
        most = self._most(work)
        return max(usual, min(usual * most, paths, _FULL_CARD * max(most // _GROWTH, 1)))

    def _most(self, work: float) -> int:
        most = min(max(int(_IDLE_WORK / max(work, 1)), _GROWTH), self.most_growth)
        return 1 << max(most.bit_length() - 1, 0)


_CPU = Hardware()
