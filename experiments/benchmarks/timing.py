"""Error times seconds, the measure that the benchmarks compare."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

# A run takes a seed, and returns its error against the truth and its number of evaluations.
Run = Callable[[int], tuple[float, float]]


@dataclasses.dataclass(frozen=True)
class Timing:
    """The errors, evaluations and warm wall seconds of repeated runs."""

    errors: np.ndarray
    evaluations: np.ndarray
    seconds: np.ndarray

    @classmethod
    def of(cls, run: Run, runs: int, warm: bool = True) -> "Timing":
        """Time the seeds 0, 1, ..., after one run that warms up."""
        if warm:
            run(runs)
        rows = []
        for seed in range(runs):
            began = time.perf_counter()
            rows.append((*run(seed), time.perf_counter() - began))
        return cls(*np.transpose(rows))

    @property
    def error_seconds(self) -> float:
        """The mean squared error times the mean seconds."""
        return np.mean(self.errors**2) * self.seconds.mean()

    @property
    def error_evaluations(self) -> float:
        """The mean squared error times the mean evaluations."""
        return np.mean(self.errors**2) * self.evaluations.mean()

    @property
    def uncertainty(self) -> float:
        """The relative standard error of the mean squared error."""
        squares = self.errors**2
        return squares.std(ddof=1) / squares.mean() / len(squares) ** 0.5

    def row(self) -> dict[str, float]:
        """The figures, to three digits."""
        figures = {
            "rms error": np.sqrt(np.mean(self.errors**2)),
            "seconds": self.seconds.mean(),
            "error² x evaluations": self.error_evaluations,
            "error² x seconds": self.error_seconds,
        }
        return {name: float(f"{figure:.3g}") for name, figure in figures.items()}

    def times_ours(self, ours: "Timing") -> str:
        """How many times larger this error x seconds is, with its standard error."""
        ratio = self.error_seconds / ours.error_seconds
        return f"{ratio:.1f} ± {ratio * np.hypot(self.uncertainty, ours.uncertainty):.1f}"
