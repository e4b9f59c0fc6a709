"""The Gaussian walk in the ``particles`` package. It runs in that package's own environment.

Arguments: particles, runs, resampling, steps, level, strength. It prints JSON.
"""

import json
import sys
import time
from typing import Any

import numpy as np
import particles


class Walk(particles.FeynmanKac):
    """The increment potential. Its last weight is the observable over the earlier potentials."""

    def __init__(self, steps: int, level: float, strength: float) -> None:
        super().__init__(T=steps)
        self.level, self.strength, self.generator = level, strength, np.random.default_rng(0)

    def M0(self, N: int) -> np.ndarray:
        return self.generator.standard_normal(N)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return xp + self.generator.standard_normal(len(xp))

    def logG(self, t: int, xp: Any, x: np.ndarray) -> np.ndarray:
        if t == self.T - 1:
            return np.where(x >= self.level, -self.strength * xp, -np.inf)
        return self.strength * (x if t == 0 else x - xp)


def main() -> None:
    """Time the runs, after one that lets Numba compile."""
    size, runs, resampling, steps, level, strength = sys.argv[1:]
    walk = Walk(int(steps), float(level), float(strength))

    def once() -> float:
        system = particles.SMC(walk, int(size), resampling=resampling, ESSrmin=1, collect="off")
        system.run()
        return float(system.logLt)

    once()
    began = time.perf_counter()
    logs = [once() for _ in range(int(runs))]
    json.dump({"seconds": time.perf_counter() - began, "logs": logs}, sys.stdout)


if __name__ == "__main__":
    main()
