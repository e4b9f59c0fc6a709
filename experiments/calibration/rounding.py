"""Every question about one normal that is shifted, scaled, or cancelled inside the score."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import click
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.reporting import Calibration, print_table, quick_option

SIZES = {
    "offset": [1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e8, 1e10, 1e12],
    "cancellation": [1e2, 1e3, 1e4, 1e5, 1e6, 1e8, 1e12],
    "scale": [1e-30, 1e-20, 1e-10, 1e10, 1e20, 1e30],
}


def _normal(x: Any, data: Any) -> Any:
    """The standard normal again, by way of an area and of a large sum."""
    centre, scale, shift = data
    return (x[0] - centre) * x[1] / (scale * x[1]) + shift - shift


def _as_given(x: Any, data: Any) -> Any:
    return _normal(x, data) * data[1] + data[0]


def _log_likelihood(x: Any, data: Any) -> Any:
    return -50 * (_normal(x, data) - 1) ** 2


def rows(kind: str, size: float, runs: int, questions: tuple[str, ...]) -> Iterator[Any]:
    """A row for each question."""
    centre, scale = (size * (kind == "offset"), size if kind == "scale" else 1.0)
    data = np.array([centre, scale, size * (kind == "cancellation")])
    laws = [stats.norm(centre, scale), stats.norm(100 * scale, scale)]
    plain, likelihood = (rare.Model(f, laws, params=data) for f in (_as_given, _log_likelihood))
    asked = {
        "probability": (
            partial(rare.probability, model=plain, above=centre + 5.1 * scale),
            stats.norm.sf(5.1),
        ),
        "quantile": (
            partial(rare.quantile, model=plain, tail=stats.norm.sf(5.1)),
            centre + 5.1 * scale,
        ),
        "mean": (partial(rare.mean, model=likelihood), -100.0),
        "evidence": (partial(rare.evidence, model=likelihood), math.exp(-50 / 101) / 101**0.5),
    }
    for name in questions or asked:
        study = Calibration.of(*asked[name], runs)
        yield {
            "question": name,
            "kind": kind,
            "size": size,
            "ok": sum(estimate.ok for estimate in study.estimates),
            "ok and missed": study.cost()["ok and missed"],
            "in float64": sum(e.details["precision"] == "float64" for e in study.estimates),
        }


@click.command(help=__doc__)
@click.option("--runs", default=5, show_default=True)
@click.option("--question", "questions", multiple=True)
@quick_option
def main(runs: int, questions: tuple[str, ...], quick: bool) -> Any:
    if quick:
        return print_table(rows("cancellation", 1e8, 3, ("probability",)))
    cases = [(kind, size) for kind, sizes in SIZES.items() for size in sizes]
    return print_table(row for case in cases for row in rows(*case, runs, questions))


if __name__ == "__main__":
    main()
