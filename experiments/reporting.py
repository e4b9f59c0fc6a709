"""Tables, pictures and summary statistics that the experiments share."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxrare as rare

quick_option = click.option("--quick", is_flag=True, help="A small run, to check that it works.")


def print_table(rows: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Print rows as a Markdown table as they arrive, and return them."""
    seen: list[Mapping[str, Any]] = []
    for row in rows:
        if not seen:
            click.echo(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
        cells = (f"{v:.4g}" if isinstance(v, float | np.floating) else str(v) for v in row.values())
        click.echo(f"| {' | '.join(cells)} |")
        seen.append(row)
    return seen


def save_figure(figure: Any, name: str) -> None:
    """Write a picture under ``results/``."""
    path = Path("results") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130)
    click.echo(f"Wrote {path}", err=True)


@dataclasses.dataclass(frozen=True)
class Calibration:
    """Repeated estimates beside their truth."""

    truth: float
    estimates: list[rare.Estimate]

    @classmethod
    def of(cls, question: Callable[[int], rare.Estimate], truth: float, runs: int) -> "Calibration":
        """Ask a question with the seeds 0, 1, ..."""
        kept = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rare.UntrustedWarning)
            for seed in range(runs):
                kept.append(dataclasses.replace(question(seed), samples=None, weights=None))
        return cls(truth, kept)

    @property
    def ratios(self) -> np.ndarray:
        """Each estimate over the truth."""
        return np.array([estimate.value for estimate in self.estimates]) / self.truth

    def row(self) -> dict[str, Any]:
        """Bias, real and reported error, coverage and cost. Runs that warn count too."""
        ratios, spread = self.ratios, self.ratios.std(ddof=1)
        reported = np.array([estimate.relative_error for estimate in self.estimates])
        low, high = np.transpose([estimate.interval() for estimate in self.estimates])
        return {
            "truth": float(f"{self.truth:.4g}"),
            "mean / truth": round(ratios.mean(), 4),
            "bias, in s.e.": round((ratios.mean() - 1) / spread * len(ratios) ** 0.5, 1),
            "real error": float(f"{spread:.3g}"),
            "reported error": float(f"{np.sqrt(np.mean(reported**2)):.3g}"),
            "coverage": np.mean((low <= self.truth) & (self.truth <= high)),
            "warned": sum(not estimate.ok for estimate in self.estimates),
            "evaluations": float(f"{np.mean([e.evaluations for e in self.estimates]):.2g}"),
        }
