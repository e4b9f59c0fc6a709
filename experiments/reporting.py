"""Tables, pictures and summary statistics that the experiments share."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxrare as rare

quick_option = click.option("--quick", is_flag=True, help="A small run, to check that it works.")


class Percent(float):
    """A share that a table shows as a percentage."""


def cell(value: Any, header: str = "") -> str:
    """A value as a table shows it: three digits, and three decimals under a ratio's header.

    >>> [cell(v) for v in (Percent(0.0528), Percent(0.935), 9.775e-4, 0.05911, 250_000.0, np.nan)]
    ['5.3%', '93.5%', '9.78e-4', '0.0591', '250,000', '']
    >>> cell(1.00213, "mean / truth")
    '1.002'
    """
    if isinstance(value, bool | rare.Status) or not isinstance(value, int | float | np.number):
        return str(value)
    if np.isnan(value):
        return ""
    if isinstance(value, Percent):
        return f"{value:.1%}".replace(".0%", "%") if value >= 0.1 else f"{100 * value:.2g}%"
    if " / " in header and 0.5 < value < 2:
        return f"{value:.3f}"
    if 100 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    if value == 0 or 0.01 <= abs(value) < 100:
        return f"{value + 0:.3g}"
    return re.sub(r"\.?0*e\+?(-?)0*", r"e\1", f"{value:.2e}")


def _header(name: str) -> str:
    words = name.replace("s.e.", "standard errors")
    return words if words.startswith("jaxrare") else words[:1].upper() + words[1:]


def print_table(
    rows: Iterable[Mapping[str, Any]], echo: Callable[[str], Any] = click.echo
) -> list[Mapping[str, Any]]:
    """Print rows as a Markdown table as they arrive, and return them."""
    seen: list[Mapping[str, Any]] = []
    for row in rows:
        if not seen:
            echo(f"| {' | '.join(map(_header, row))} |\n|{'---|' * len(row)}")
        echo(f"| {' | '.join(cell(value, name) for name, value in row.items())} |")
        seen.append(row)
    return seen


def save_figure(figure: Any, name: str) -> None:
    """Write a picture under ``results/``."""
    path = Path("results") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130)
    click.echo(f"Wrote {path}", err=True)


def _light(estimate: rare.Estimate) -> rare.Estimate:
    """Without the large arrays, of which hundreds of runs would fill the memory."""
    details = {k: v for k, v in estimate.details.items() if k not in ("draws", "level_samples")}
    return dataclasses.replace(estimate, samples=None, weights=None, details=details)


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
                kept.append(_light(question(seed)))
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
            "truth": self.truth,
            "mean / truth": ratios.mean(),
            "bias, in s.e.": round((ratios.mean() - 1) / spread * len(ratios) ** 0.5, 1),
            "real error": Percent(spread),
            "reported error": Percent(np.sqrt(np.mean(reported**2))),
            "coverage": Percent(np.mean((low <= self.truth) & (self.truth <= high))),
            "warned": sum(not estimate.ok for estimate in self.estimates),
            "evaluations": float(f"{np.mean([e.evaluations for e in self.estimates]):.2g}"),
        }

    def cost(self) -> dict[str, Any]:
        """The runs that were ``ok`` and missed the truth, and the error² x evaluations of all."""
        ends = [estimate.interval() for estimate in self.estimates if estimate.ok]
        calls = np.mean([estimate.evaluations for estimate in self.estimates])
        return {
            "ok and missed": sum(not low <= self.truth <= high for low, high in ends),
            "error² x evaluations": float(f"{np.mean((self.ratios - 1) ** 2) * calls:.2g}"),
        }
